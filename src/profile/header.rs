//! What a `[header]` line opens.

use super::File;
use crate::model::text;

#[derive(Clone, Debug, PartialEq)]
pub enum Header {
    Profile(String),
    /// `[default]` in the config file. Of it and `[profile default]`, the later counts.
    BareDefault,
    SsoSession(String),
    Services(String),
    /// No SDK reads it, but a profile was probably meant.
    Slip {
        name: String,
        message: &'static str,
        write: String,
    },
    /// Its first word is near this one.
    Misspelt(&'static str),
    /// A kind of section other than a profile, whose name has spaces and no quotes.
    Unquoted(&'static str),
    /// Another tool's section.
    Foreign,
}

/// A header, or what is left of one that lost its `[`.
pub fn is_header(line: &str) -> bool {
    line.starts_with('[') || (line.ends_with(']') && !line.contains(['=', '[']))
}

/// The header, and whether the line is whole. For a broken line it is the best guess, which
/// serves only to make that profile invalid.
pub fn read(line: &str, file: File) -> (Header, bool) {
    let inside = line.strip_prefix('[').unwrap_or(line);
    let ends_line = |index: &usize| {
        let rest = inside[index + 1..].trim_start();
        rest.is_empty() || rest.starts_with(['#', ';'])
    };
    let mut closers = inside.match_indices(']').map(|(index, _)| index);
    let (name, closed) = match (closers.find(ends_line), inside.split_once(']')) {
        (Some(end), _) => (&inside[..end], true),
        // The AWS CLI passes over words after the bracket. A key there would be lost.
        (None, Some((name, rest))) => (name, !rest.contains(['=', ':', '['])),
        (None, None) => return (classify(&guess_name(inside, file), file), false),
    };
    let name = name.trim();
    (classify(name, file), closed && line.starts_with('[') && !name.is_empty())
}

/// The words that would name the section. What follows them may be a key and its secret.
fn guess_name(inside: &str, file: File) -> String {
    let words =
        if file == File::Config && !inside.trim_start().starts_with("default") { 2 } else { 1 };
    let name = inside.split_whitespace().take(words).collect::<Vec<_>>().join(" ");
    if name.contains('=') { String::new() } else { name }
}

fn classify(name: &str, file: File) -> Header {
    let slip = |name: &str, message| Header::Slip {
        name: name.into(),
        message,
        write: profile_header(name, file),
    };
    let (word, rest) = name.split_once(char::is_whitespace).unwrap_or((name, ""));
    let rest = rest.trim();
    let argument = match shlex::split(rest).as_deref() {
        Some([one]) if !one.is_empty() => Some(one.clone()),
        // One word to the Rust SDK, though not to a shell.
        _ if !rest.is_empty() && !rest.contains(char::is_whitespace) => Some(rest.into()),
        _ => None,
    };
    match (file, word, argument) {
        (_, "", _) => Header::Foreign,
        (_, "DEFAULT", None) => slip("default", "[DEFAULT] is not the default profile"),
        (File::Credentials, "profile", Some(name)) => {
            slip(&name, "headers in the credentials file take no \"profile\"")
        }
        (File::Credentials, ..) => Header::Profile(name.into()),
        (_, "default", None) if rest.is_empty() => Header::BareDefault,
        (_, "profile", Some(name)) => Header::Profile(name),
        (_, "sso-session", Some(name)) => Header::SsoSession(name),
        (_, "services", Some(name)) => Header::Services(name),
        (_, "profile", None) if !rest.is_empty() => slip(rest, "a name with spaces needs quotes"),
        (_, "sso-session", None) if !rest.is_empty() => Header::Unquoted("sso-session"),
        (_, "services", None) if !rest.is_empty() => Header::Unquoted("services"),
        (_, _, Some(name)) if word.eq_ignore_ascii_case("profile") => {
            slip(&name, "\"profile\" must be in lower case")
        }
        (_, "plugins" | "preview" | "profile", _) => Header::Foreign,
        _ if rest.is_empty() => slip(name, "headers in the config file need \"profile\""),
        (_, _, argument) => {
            match (text::nearest(word, ["profile", "sso-session", "services"]), argument) {
                (Some("profile"), Some(name)) => slip(&name, "\"profile\" is misspelt"),
                (Some(meant), Some(_)) => Header::Misspelt(meant),
                _ => Header::Foreign,
            }
        }
    }
}

pub fn profile_header(name: &str, file: File) -> String {
    match file {
        File::Config if name.contains(' ') => format!("[profile \"{name}\"]"),
        File::Config if name != "default" => format!("[profile {name}]"),
        _ => format!("[{name}]"),
    }
}
