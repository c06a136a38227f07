//! Takes the secrets out of a config file's text, and puts them back.
//!
//! A reference is a keyed hash of the value that it stands for. So it still resolves after its
//! section has been renamed, copied, or removed and put back.

use std::collections::{HashMap, HashSet};

use zeroize::Zeroizing;

use super::{File, keys, parse};

pub const REFERENCE: &str = "credkeep-secret-";
const REFERENCE_LENGTH: usize = REFERENCE.len() + 16;

/// Random, and the same for all generated files.
pub type Salt = [u8; 16];

pub struct Masked {
    /// Line for line, each with a newline.
    pub text: String,
    pub values: HashMap<String, Zeroizing<String>>,
}

/// Where a line's own text starts, after its indent and any marks of a comment.
pub fn start_of(line: &str) -> usize {
    line.len() - line.trim_start_matches([' ', '\t', '#', ';']).len()
}

/// The first reference in the line, and where it starts.
pub fn reference_in(line: &str) -> Option<(usize, &str)> {
    let at = line.find(REFERENCE)?;
    Some((at, line.get(at..at + REFERENCE_LENGTH)?))
}

/// A command's arguments may be secrets, and an external id is meant to be one.
fn has_secret_value(key: &str) -> bool {
    keys::is_secret(key) || keys::COMMANDS.contains(&key) || key == "external_id"
}

/// As a secret key or a session token looks, in a comment with no name before it.
fn looks_like_a_key(word: &str) -> bool {
    let kinds = [char::is_ascii_uppercase, char::is_ascii_lowercase, char::is_ascii_digit];
    word.len() >= 40 && kinds.iter().filter(|is_kind| word.chars().any(|c| is_kind(&c))).count() > 1
}

/// Where the text of a comment starts that follows something else on its line.
fn trailing_comment(line: &str) -> Option<usize> {
    let is_mark = |at: &usize| *at > start_of(line) && line[..*at].ends_with([' ', '\t']);
    let at = line.match_indices(['#', ';']).map(|(at, _)| at).find(is_mark)?;
    Some(at + start_of(&line[at..]))
}

/// Whether the line has a reference, other than in a comment at its end.
pub fn has_masked_value(line: &str) -> bool {
    line[..trailing_comment(line).unwrap_or(line.len())].contains(REFERENCE)
}

/// Where the secret starts, in a setting, a sub-property or a comment.
fn secret_in(line: &str) -> Option<usize> {
    let start = start_of(line);
    let value_after = |mark: usize| line.len() - line[mark + 1..].trim_start().len();
    let comment =
        if line[..start].contains(['#', ';']) { Some(start) } else { trailing_comment(line) };
    if let Some((key, value)) = super::line::split_pair(&line[start..comment.unwrap_or(line.len())])
        && has_secret_value(&key.to_ascii_lowercase())
        && !key.starts_with('[')
    {
        return Some(value_after(comment.unwrap_or(line.len()) - value.len() - 1));
    }
    // In a comment, any word may be a key.
    let comment = comment?;
    let follows_key = |mark: &usize| {
        let mut words =
            line[comment..*mark].rsplit(|c: char| !c.is_ascii_alphanumeric() && c != '_');
        let mut last = || words.find(|it| !it.is_empty()).unwrap_or_default().to_ascii_lowercase();
        let (key, before) = (last(), last());
        has_secret_value(&key) || has_secret_value(&format!("{before} {key}"))
    };
    let mark =
        line[comment..].match_indices(['=', ':']).map(|(at, _)| comment + at).find(follows_key);
    let rest = &line[comment..mark.unwrap_or(line.len())];
    let mut words = rest.split(|c: char| !c.is_ascii_alphanumeric() && !"+/".contains(c));
    if words.any(looks_like_a_key) { Some(comment) } else { mark.map(value_after) }
}

/// `text` has only LF at its lines' ends.
pub fn mask(text: &str, salt: &Salt) -> Masked {
    let blocks = parse::outline(text.as_bytes(), File::Config);
    let settings = blocks.iter().flat_map(|block| &block.settings);
    let secret_settings = settings.filter(|setting| has_secret_value(&setting.key));
    let more_lines: HashSet<_> = secret_settings.flat_map(|it| it.lines.clone().skip(1)).collect();

    let mut masked = Masked { text: String::with_capacity(text.len()), values: HashMap::new() };
    for (number, line) in (1..).zip(text.lines()) {
        let goes_on = more_lines.contains(&number) && start_of(line) < line.len();
        let Some(at) = (if goes_on { Some(start_of(line)) } else { secret_in(line) }) else {
            masked.text.extend([line, "\n"]);
            continue;
        };
        let value = Zeroizing::new(line[at..].to_owned());
        let hash = siphasher::sip::SipHasher24::new_with_key(salt).hash(value.as_bytes());
        let reference = format!("{REFERENCE}{hash:016x}");
        masked.text.extend([&line[..at], &reference, "\n"]);
        masked.values.insert(reference, value);
    }
    masked
}

/// `None` where a reference is not known, or has been changed.
pub fn unmask(
    text: &str,
    value_of: impl Fn(&str) -> Option<Zeroizing<String>>,
) -> Option<Zeroizing<String>> {
    let mut out = Zeroizing::new(String::with_capacity(text.len() * 2));
    for line in text.lines() {
        match reference_in(line) {
            Some((at, reference)) if line[at..].trim_end() == reference => {
                out.extend([&line[..at], &value_of(reference)?]);
            }
            _ if line.contains(REFERENCE) => return None,
            _ => out.push_str(line),
        }
        out.push('\n');
    }
    Some(out)
}
