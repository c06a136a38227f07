use std::borrow::Borrow;
use std::fmt;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::text;

/// `kind:name`, the same on every run.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(transparent)]
pub struct Id(Arc<str>);

impl Id {
    pub fn new(kind: &str, name: &str) -> Self {
        Self([kind, ":", name].concat().into())
    }

    /// Text whose prefix is no known kind is a profile name, which may itself hold `:`.
    pub fn parse(text: &str, is_kind: impl Fn(&str) -> bool) -> Self {
        match text.split_once(':') {
            Some((kind, _)) if is_kind(kind) => Self(text.into()),
            _ => Self::new("profile", text),
        }
    }

    /// A pattern with `*` or `?` matches in any case. One that names no kind goes by the short name.
    pub fn matches(&self, pattern: &str) -> bool {
        let name = if pattern.contains(':') { self.as_str() } else { self.short() };
        match Self::is_pattern(pattern) {
            true => wildmatch::WildMatch::new_case_insensitive(pattern).matches(name),
            false => pattern == name || pattern == self.short(),
        }
    }

    pub fn is_pattern(text: &str) -> bool {
        text.contains(['*', '?'])
    }

    pub fn as_str(&self) -> &str {
        &self.0
    }

    pub fn kind(&self) -> &str {
        self.0.split_once(':').map_or("", |(kind, _)| kind)
    }

    pub fn name(&self) -> &str {
        self.0.split_once(':').map_or(&self.0, |(_, name)| name)
    }

    /// Without `profile:`, unless the rest could then pass for another kind's id.
    pub fn short(&self) -> &str {
        self.0.strip_prefix("profile:").filter(|name| !name.contains(':')).unwrap_or(&self.0)
    }

    /// The id as one word of a command that the user may paste.
    pub fn quoted(&self) -> String {
        text::shell_word(&self.0)
    }
}

impl Borrow<str> for Id {
    fn borrow(&self) -> &str {
        &self.0
    }
}

/// Safe for a terminal or a log; `as_str` has the exact text.
impl fmt::Display for Id {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&text::printable(&self.0))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_prefix_is_part_of_a_profile_name() {
        let parse = |text| Id::parse(text, |kind| ["profile", "env"].contains(&kind));
        assert_eq!(parse("dev").as_str(), "profile:dev");
        assert_eq!(parse("org:dev").as_str(), "profile:org:dev");
        assert_eq!(parse("env:default").kind(), "env");
        assert_eq!(parse("profile:env:default").name(), "env:default");
    }
}
