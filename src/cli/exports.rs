//! The variables that point SDKs at the daemon, and their text in each shell.

use std::ffi::OsString;

use super::{Shell, output};
use crate::model::control::{self, Client};
use crate::model::{Problem, Result};
use crate::platform::env::*;

/// A value to set, or `None` to unset.
pub type Changes = Vec<(String, Option<OsString>)>;

#[derive(Clone, Copy, Default, PartialEq, clap::ValueEnum)]
pub enum Format {
    #[default]
    Sh,
    Fish,
    Powershell,
    Dotenv,
    Json,
}

const OWN: [&str; 6] =
    [CONTAINER_URI, CONTAINER_TOKEN, CONTAINER_TOKEN_FILE, SHELL_ID, SHELL_REGION, SHELL_DIR];

/// Those whose earlier values are remembered.
fn replaced() -> impl Iterator<Item = &'static str> {
    FILE_VARIABLES.into_iter().chain(REGION_VARIABLES).chain(NO_PROXY_VARIABLES)
}

pub fn to_use(shell: &Shell, client: &Client, following: bool) -> Changes {
    let file = |name| Some(client.dir.join(name).into_os_string());
    let text = |text: &str| Some(OsString::from(text));
    let mut changes: Changes = OVERRIDING_VARIABLES.map(|name| (name.into(), None)).into();
    let mut set = |name: &str, value| changes.push((name.into(), value));
    set(CONTAINER_URI, text(&client.url));
    set(CONTAINER_TOKEN, text(client.token.expose()));
    set(CONTAINER_TOKEN_FILE, file(control::TOKEN_FILE));
    for (name, generated) in FILE_VARIABLES.into_iter().zip([
        control::CONFIG_FILE,
        control::CREDENTIALS_FILE,
        control::BOTO_FILE,
    ]) {
        set(name, file(generated));
    }
    for name in REGION_VARIABLES.into_iter().chain([SHELL_REGION]) {
        set(name, text(&client.region));
    }
    for name in NO_PROXY_VARIABLES {
        let own = shell
            .env
            .get(name)
            .or_else(|| NO_PROXY_VARIABLES.iter().find_map(|other| shell.env.get(other)));
        let hosts = match own {
            None => LOOPBACK_HOSTS.into(),
            Some("*") => "*".into(),
            Some(hosts) => format!("{hosts},{LOOPBACK_HOSTS}"),
        };
        set(name, text(&hosts));
    }
    // A follower has no id of its own.
    set(SHELL_ID, text(client.id.as_str()).filter(|_| !following));
    set(SHELL_DIR, Some(client.dir.clone().into()));
    for name in replaced() {
        let previous = format!("{PREVIOUS}{name}");
        let value = shell.env.get_os(name);
        if value.is_some() || shell.actual.get_os(&previous).is_some() {
            set(&previous, value.map(Into::into));
        }
    }
    changes
}

/// Puts back what `to_use` replaced. The key and profile variables stay unset.
pub fn to_undo(shell: &Shell) -> Changes {
    // A real container's variables are the user's own, and stay.
    let own = OWN
        .into_iter()
        .filter(|name| !name.starts_with("AWS_") || shell.env.get_os(name).is_none())
        .map(|name| (name.into(), None));
    let remembered = replaced().map(|name| (format!("{PREVIOUS}{name}"), None));
    own.chain(remembered)
        .chain(replaced().map(|name| (name.into(), shell.env.get_os(name).map(Into::into))))
        .collect()
}

/// `undoing` makes the formats that cannot unset show an empty value instead.
pub fn print(changes: &Changes, format: Format, undoing: bool) -> Result<()> {
    let mut pairs = Vec::new();
    for (name, value) in changes {
        let not_text = || {
            Problem::invalid(
                format!("the value of {name} is not UTF-8"),
                "unset it, or use `credkeep exec`",
            )
        };
        pairs.push((
            name,
            value.as_ref().map(|value| value.to_str().ok_or_else(not_text)).transpose()?,
        ));
    }
    if matches!(format, Format::Dotenv | Format::Json) && !undoing {
        pairs.retain(|(_, value)| value.is_some());
    }
    if format == Format::Json {
        output::json(
            &pairs
                .iter()
                .map(|(name, value)| (name.to_string(), (*value).into()))
                .collect::<serde_json::Map<_, _>>(),
        );
        return Ok(());
    }
    pairs.sort_by_key(|(_, value)| value.is_some());
    let lines: String =
        pairs.into_iter().map(|(name, value)| line(format, name, value) + "\n").collect();
    output::raw(lines.as_bytes());
    Ok(())
}

fn escaped(value: &str, special: &[char], escape: impl Fn(char) -> char) -> String {
    value
        .chars()
        .flat_map(|c| special.contains(&c).then(|| escape(c)).into_iter().chain([c]))
        .collect()
}

fn line(format: Format, name: &str, value: Option<&str>) -> String {
    match (format, value) {
        (Format::Sh, Some(value)) => format!("export {name}='{}';", value.replace('\'', r"'\''")),
        (Format::Sh, None) => format!("unset {name};"),
        (Format::Fish, Some(value)) => {
            format!("set -gx {name} '{}';", escaped(value, &['\\', '\''], |_| '\\'))
        }
        // fish counts erasing what was not set as a failure.
        (Format::Fish, None) => format!("set -e -g {name}; or true;"),
        // PowerShell ends a string at a typographic quote too.
        (Format::Powershell, Some(value)) => {
            format!("$env:{name} = '{}'", escaped(value, &['\'', '‘', '’', '‚', '‛'], |c| c))
        }
        (Format::Powershell, None) => {
            format!("Remove-Item Env:{name} -ErrorAction SilentlyContinue")
        }
        (Format::Dotenv | Format::Json, value) => match value.unwrap_or_default() {
            // Bare where possible, because `docker --env-file` keeps quotes as text.
            value
                if value
                    .chars()
                    .all(|c| c.is_ascii_alphanumeric() || "_-./:@+,=%?".contains(c)) =>
            {
                format!("{name}={value}")
            }
            value if !value.contains(['\'', '\\']) => format!("{name}='{value}'"),
            value => format!("{name}=\"{}\"", escaped(value, &['\\', '"', '$', '`'], |_| '\\')),
        },
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn powershell_doubles_every_kind_of_single_quote() {
        assert_eq!(line(Format::Powershell, "A", Some("it's ’$(x)")), "$env:A = 'it''s ’’$(x)'");
    }
}
