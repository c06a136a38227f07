//! The syntax of one line.

use std::borrow::Cow;

use super::keys;

/// Turns the spaces that word processors and web pages leave into plain ones.
pub fn normalize(line: &str) -> Cow<'_, str> {
    if line.is_ascii() {
        return line.into();
    }
    let visible = line.replace(['\u{feff}', '\u{200b}'], "");
    visible.replace(['\u{a0}', '\u{2007}', '\u{202f}'], " ").into()
}

/// Cuts `key = value` or `key: value`. The value keeps its leading space, which marks a comment.
pub fn split_pair(line: &str) -> Option<(&str, &str)> {
    let (key, value) = line.split_once(['=', ':'])?;
    Some((key.trim(), value))
}

pub fn is_key(text: &str) -> bool {
    !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "_-/.%@+".contains(c))
}

pub fn value<'a>(key: &str, raw: &'a str) -> &'a str {
    if keys::COMMANDS.contains(&key) { command_value(raw) } else { plain_value(raw) }
}

/// Without its comment, and without quotes around the whole of it.
pub fn plain_value(raw: &str) -> &str {
    for (open, close) in [('"', '"'), ('\'', '\''), ('“', '”'), ('‘', '’')] {
        if let Some((inner, rest)) = raw.trim().strip_prefix(open).and_then(|r| r.split_once(close))
            && before_comment(rest, false).is_empty()
        {
            return inner;
        }
    }
    before_comment(raw, false)
}

fn command_value(raw: &str) -> &str {
    before_comment(raw, true)
}

/// A comment starts at a `#` or `;` that follows white space.
fn before_comment(raw: &str, heed_quotes: bool) -> &str {
    let (mut quote, mut escaped, mut after_space) = (None, false, false);
    for (index, c) in raw.char_indices() {
        let literal = std::mem::take(&mut escaped);
        match c {
            _ if literal => {}
            '#' | ';' if after_space && quote.is_none() => return raw[..index].trim(),
            '\\' if heed_quotes && quote != Some('\'') => escaped = true,
            '"' | '\'' if heed_quotes && quote.is_none() => quote = Some(c),
            _ if quote == Some(c) => quote = None,
            _ => {}
        }
        after_space = c.is_whitespace() && !literal;
    }
    raw.trim()
}
