//! The path by which a program asks the endpoint for credentials.
//!
//! It has no percent-encoding and no query, since some SDKs encode a path twice or drop the rest:
//! `/v1/id/profile.dev/region.eu-west-1/lease.43200/context.KEY`.

use std::borrow::Cow;
use std::fmt;
use std::time::Duration;

use percent_encoding::percent_decode_str;

use super::Id;

const BY_ID: &str = "/v1/id/";
const BY_ENCODED_ID: &str = "/v1/credentials/";
const WORKSPACE: &str = "/v1/workspace";

/// In seconds.
pub const LEASES: std::ops::RangeInclusive<u64> = 2..=129_600;

#[derive(Clone, Default, PartialEq)]
pub struct Route<'a> {
    /// As the client wrote it. `None` asks for the selection of a follower's workspace.
    pub id: Option<Cow<'a, str>>,
    /// Where to call STS.
    pub region: Option<Cow<'a, str>>,
    pub lease: Option<Duration>,
    /// The key to the context of the shell that the URL was made in.
    pub context: Option<&'a str>,
}

impl<'a> Route<'a> {
    /// For a router: each path that `parse` takes matches one of these.
    pub const PATTERNS: [&'static str; 6] = [
        "/v1/id/{*rest}",
        "/v1/credentials/{*id}",
        BY_ENCODED_ID,
        WORKSPACE,
        "/v1/workspace/",
        "/v1/workspace/{*options}",
    ];

    pub fn is_for_credentials(path: &str) -> bool {
        [BY_ID, BY_ENCODED_ID, WORKSPACE].iter().any(|start| path.starts_with(start))
    }

    pub fn to(id: &'a Id, region: Option<&'a str>) -> Self {
        Self { id: Some(id.as_str().into()), region: region.map(Into::into), ..Self::default() }
    }

    /// `None` for a path that is no route to credentials.
    pub fn parse(path: &'a str, query: &'a str) -> Option<Self> {
        let mut route = Self::default();
        let options = if let Some(encoded) = path.strip_prefix(BY_ENCODED_ID) {
            route.id = Some(decode(encoded));
            ""
        } else if let Some(rest) = path.strip_prefix(BY_ID) {
            let (id, options) = rest.split_at(rest.find('/').unwrap_or(rest.len()));
            route.id = Some(unescape(id)?.into());
            options
        } else {
            path.strip_prefix(WORKSPACE).filter(|rest| rest.is_empty() || rest.starts_with('/'))?
        };
        for option in options.split('/').filter(|option| !option.is_empty()) {
            match option.split_once('.')? {
                ("region", name) => route.region = Some(name.into()),
                ("context", key) if key.len() == 32 => route.context = Some(key),
                ("lease", seconds) => {
                    let seconds = seconds.parse().ok().filter(|seconds| LEASES.contains(seconds));
                    route.lease = Some(Duration::from_secs(seconds?));
                }
                _ => return None,
            }
        }
        if query.is_empty() {
            return Some(route);
        }
        let region = url::form_urlencoded::parse(query.as_bytes()).find(|(key, _)| key == "region");
        Some(Self { region: region.map(|(_, name)| name).or(route.region), ..route })
    }
}

impl fmt::Display for Route<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.id {
            Some(id) => write!(f, "{BY_ID}{}", escape(id))?,
            None => f.write_str(WORKSPACE)?,
        }
        self.region.iter().try_for_each(|region| write!(f, "/region.{region}"))?;
        self.lease.iter().try_for_each(|lease| write!(f, "/lease.{}", lease.as_secs()))?;
        self.context.iter().try_for_each(|key| write!(f, "/context.{key}"))
    }
}

/// The C++ SDK encodes the path again, which shows in the colon after the id's kind.
fn decode(encoded: &str) -> Cow<'_, str> {
    let once = percent_decode_str(encoded).decode_utf8_lossy();
    match once.split_once('%') {
        Some((kind, rest)) if rest.starts_with("3A") && !kind.contains(':') => {
            percent_decode_str(&once).decode_utf8_lossy().into_owned().into()
        }
        _ => once,
    }
}

/// An id as one word that no URL, shell or INI parser acts on: `profile.my_20team`.
pub fn escape(id: &str) -> String {
    let (kind, name) = id.split_once(':').unwrap_or_default();
    let name =
        name.bytes().map(|byte| match byte.is_ascii_alphanumeric() || b"-.".contains(&byte) {
            true => char::from(byte).to_string(),
            false => format!("_{byte:02X}"),
        });
    [kind.into(), ".".into()].into_iter().chain(name).collect()
}

pub fn unescape(word: &str) -> Option<String> {
    let (kind, name) = word.split_once('.')?;
    if !name.contains('_') {
        let mut id = String::with_capacity(word.len());
        id.extend([kind, ":", name]);
        return Some(id);
    }
    Some([kind, ":", &percent_decode_str(&name.replace('_', "%")).decode_utf8().ok()?].concat())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_id_comes_back_from_a_path_that_needs_no_encoding() {
        for name in ["dev", "a b/c", "a%2Fb", "a_20b", "..", "é😀", "x:y?z#"] {
            let id = Id::new("my_kind", name);
            let lease = Some(Duration::from_secs(43_200));
            let route = Route { lease, ..Route::to(&id, Some("eu-west-1")) };
            let path = route.to_string();
            assert!(path.bytes().all(|b| b.is_ascii_alphanumeric() || b"/._-".contains(&b)));
            assert!(Route::parse(&path, "") == Some(route));
        }
    }

    #[test]
    fn an_encoded_id_may_be_encoded_twice() {
        let id = |path| Route::parse(path, "").unwrap().id.unwrap();
        assert_eq!(id("/v1/credentials/profile%3Aa%252Fb"), "profile:a%2Fb");
        assert_eq!(id("/v1/credentials/profile%253Aa%252Fb"), "profile:a/b");
    }

    #[test]
    fn an_unknown_option_is_no_route() {
        for path in ["/v1/id/profile.a/lease.1", "/v1/id/profile.a/x.y", "/v1/workspaces"] {
            assert!(Route::parse(path, "").is_none(), "{path}");
        }
    }
}
