//! Keeps users' text as text in terminals, shells and URLs.

use std::borrow::Cow;
use std::time::Duration;

use percent_encoding::{AsciiSet, NON_ALPHANUMERIC, utf8_percent_encode};

/// Escapes what could move the cursor, start a line or reverse the text.
pub fn printable(text: &str) -> Cow<'_, str> {
    let acts =
        |c: char| c.is_control() || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    if !text.contains(acts) {
        return text.into();
    }
    let mut out = String::new();
    for c in text.chars() {
        if acts(c) { out.extend(c.escape_default()) } else { out.push(c) }
    }
    out.into()
}

/// At most `limit` characters of someone else's message, on one line.
pub fn excerpt(text: &str, limit: usize) -> String {
    let line = text.split_whitespace().collect::<Vec<_>>().join(" ");
    match line.char_indices().nth(limit) {
        Some((end, _)) => format!("{}…", &line[..end]),
        None => line,
    }
}

/// Takes known secrets out of someone else's message, which may echo a request.
pub fn redact<'a>(text: &str, secrets: impl IntoIterator<Item = &'a str>) -> String {
    let mut text = text.to_owned();
    for secret in secrets.into_iter().filter(|secret| secret.len() >= 4) {
        text = text.replace(secret, "[secret]").replace(&url_segment(secret), "[secret]");
    }
    text
}

fn is_plain_word(text: &str) -> bool {
    let plain = |c: char| c.is_ascii_alphanumeric() || "_-./:@+,=".contains(c);
    !text.is_empty() && !text.starts_with('=') && text.chars().all(plain)
}

/// One word of a line for a person's shell, bare where that is safe.
pub fn shell_word(text: &str) -> String {
    if is_plain_word(text) { text.into() } else { super::words::quoted(text) }
}

/// The same for sh, on any system.
pub fn sh_word(text: &str) -> String {
    if is_plain_word(text) { text.into() } else { super::words::sh_string(text) }
}

pub fn url_segment(text: &str) -> String {
    const RESERVED: &AsciiSet =
        &NON_ALPHANUMERIC.remove(b'-').remove(b'_').remove(b'.').remove(b'~');
    utf8_percent_encode(text, RESERVED).to_string()
}

pub fn is_loopback(url: &url::Url) -> bool {
    match url.host() {
        Some(url::Host::Ipv4(address)) => address.is_loopback(),
        Some(url::Host::Ipv6(address)) => address.is_loopback(),
        Some(url::Host::Domain(name)) => name == "localhost",
        None => false,
    }
}

/// The candidate that `text` is most likely a slip for.
pub fn nearest<'a>(text: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let text = text.to_lowercase();
    let reach = (text.chars().count() / 3).clamp(1, 4);
    candidates
        .into_iter()
        .filter(|candidate| text.len() <= 256 && candidate.len().abs_diff(text.len()) <= reach * 4)
        .map(|candidate| (strsim::osa_distance(&text, &candidate.to_lowercase()), candidate))
        .filter(|(distance, _)| *distance <= reach)
        .min()
        .map(|(_, candidate)| candidate)
}

/// `45s`, `12m`, `3h 5m`, `2d 4h`.
pub fn span(duration: Duration) -> String {
    match duration.as_secs() {
        s @ ..60 => format!("{s}s"),
        s @ ..3600 => format!("{}m", s / 60),
        s @ ..86400 => format!("{}h {}m", s / 3600, s % 3600 / 60),
        s => format!("{}d {}h", s / 86400, s % 86400 / 3600),
    }
}

/// `90`, `90s`, `20m` or `1h 30m`.
pub fn parse_duration(text: &str) -> Option<Duration> {
    text.parse().map(Duration::from_secs).ok().or_else(|| humantime::parse_duration(text).ok())
}

pub fn parse_bool(text: &str) -> Option<bool> {
    text.to_ascii_lowercase().parse().ok()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_and_newlines_become_visible() {
        assert_eq!(printable("a\x1b[2J\nb\u{202e}é"), "a\\u{1b}[2J\\nb\\u{202e}é");
    }

    #[test]
    #[cfg(unix)]
    fn a_shell_reads_a_word_back_whole() {
        for text in ["", "a b", "it's", "$(x)`y`", "a\nb", "~", "=ls", "profile:dev"] {
            assert_eq!(shlex::split(&shell_word(text)).unwrap(), [text]);
        }
    }

    #[test]
    fn only_a_close_name_is_suggested() {
        assert_eq!(nearest("bsae", ["prod", "base"]), Some("base"));
        assert_eq!(nearest("staging", ["prod", "base"]), None);
    }

    #[test]
    fn a_secret_is_redacted_in_its_url_form_too() {
        assert_eq!(redact("a/b+c a%2Fb%2Bc", ["a/b+c"]), "[secret] [secret]");
    }
}
