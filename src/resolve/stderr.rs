//! What a failed helper said, without what it may have repeated.
//!
//! The user's own commands show it, and programs may log what those print. A person who
//! runs the helper on a terminal sees all of it there.

use std::path::Path;

use zeroize::Zeroizing;

use crate::model::step::Command;
use crate::model::text;
use crate::platform::{Env, file};

pub const KEPT_BYTES: usize = 4096;
const SHOWN_CHARACTERS: usize = 400;
/// Shorter words are everywhere. One is hidden only where it is a whole word.
const SHORTEST_PART: usize = 4;
/// Of the pieces that quoting or an encoding would leave of a value.
const SHORTEST_PIECE: usize = 8;

/// The start of stderr, less what it shares with stdout, the arguments and the variables.
pub fn shareable(stderr: &[u8], stdout: &[u8], command: &Command, env: &Env) -> String {
    let said = Zeroizing::new(String::from_utf8_lossy(stderr).into_owned());
    // The last word of a text that was cut may be half a secret, which nothing would match.
    let is_cut = stderr.len() > KEPT_BYTES;
    let said = if is_cut { said.trim_end_matches(|c: char| !c.is_whitespace()) } else { &said };
    // Under `set -x` a line has what the helper has read or worked out, too.
    let lines = said.lines().filter(|line| !line.starts_with('+'));
    let said = Zeroizing::new(lines.collect::<Vec<_>>().join("\n"));
    let said = without_variables(&without_output_and_arguments(&said, stdout, command), env);
    text::excerpt(&said, SHOWN_CHARACTERS)
}

/// Each value, and each piece of one, becomes `$NAME`.
fn without_variables(said: &str, env: &Env) -> String {
    let mut known = Vec::new();
    for (name, value) in env.iter() {
        let value = value.to_string_lossy();
        let words = value.split(|c: char| c.is_whitespace() || "'\"\\".contains(c));
        let pieces = value.split(|c: char| !c.is_alphanumeric());
        let parts = [value.trim()].into_iter().filter(|it| !it.is_empty());
        let parts = parts.chain(words.filter(|it| it.len() >= SHORTEST_PART)).chain(
            pieces.filter(|it| it.len() >= SHORTEST_PIECE && !Path::new(&*value).is_absolute()),
        );
        let forms = parts.flat_map(|part| [part.to_owned(), text::url_segment(part)]);
        known.extend(forms.filter(|it| said.contains(it)).map(|it| (Zeroizing::new(it), name)));
    }
    known.sort_by_key(|(part, _)| std::cmp::Reverse(part.len()));

    let (mut out, mut rest) = (String::new(), said);
    while let Some(next) = rest.chars().next() {
        let is_here = |part: &str| {
            let is_in_word = |after: &str| {
                out.ends_with(char::is_alphanumeric) || after.starts_with(char::is_alphanumeric)
            };
            rest.strip_prefix(part)
                .is_some_and(|after| part.len() >= SHORTEST_PART || !is_in_word(after))
        };
        let length = match known.iter().find(|(part, _)| is_here(part)) {
            Some((part, name)) => {
                out.extend(["$", name]);
                part.len()
            }
            None => {
                out.push(next);
                next.len_utf8()
            }
        };
        rest = &rest[length..];
    }
    out
}

fn without_output_and_arguments(said: &str, stdout: &[u8], command: &Command) -> String {
    let stdout = Zeroizing::new(String::from_utf8_lossy(stdout).into_owned());
    // A flag, or a path in a folder that exists, is what an error is most often about.
    let is_plain = |word: &str| {
        let is_in_folder = |dir: &Path| dir.parent().is_some() && file::is_dir(dir);
        (word.starts_with("--") && !word.contains('='))
            || (Path::new(word).is_absolute() && Path::new(word).parent().is_some_and(is_in_folder))
    };
    let arguments = command
        .arguments
        .iter()
        .map(|argument| argument.expose())
        .flat_map(|word| [word, word.split_once('=').map_or("", |(_, value)| value)])
        .filter(|word| !is_plain(word));
    let words = stdout.split(|c: char| c.is_whitespace() || c == '"').take(200);
    // An id is what a message from credkeep itself is about, and is no secret.
    let is_id = |word: &str| command.is_credkeep() && !stdout.contains(word);
    text::redact(said, words.chain(arguments).filter(|word| word.len() >= 12 && !is_id(word)))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shared(stderr: &str, value: &str) -> String {
        let command = Command { program: "helper".into(), arguments: Vec::new(), script: None };
        shareable(stderr.as_bytes(), b"", &command, &Env::of(&[("TOKEN", value)]))
    }

    #[test]
    fn a_value_becomes_its_name_in_each_form() {
        assert_eq!(shared("bad token hvs.abc123!", "hvs.abc123"), "bad token $TOKEN!");
        assert_eq!(shared("GET /?t=a%2Fb%2Bc", "a/b+c"), "GET /?t=$TOKEN");
        assert_eq!(shared(r"no: 'pass'\''word'", "pass'word"), r"no: '$TOKEN'\''$TOKEN'");
        assert_eq!(shared("line: second-line", "first-line\nsecond-line"), "line: $TOKEN");
    }

    #[test]
    fn a_short_value_is_hidden_only_as_a_whole_word() {
        assert_eq!(shared("pin 123 is not 51234", "123"), "pin $TOKEN is not 51234");
    }

    #[test]
    fn trace_lines_and_a_word_that_was_cut_are_left_out() {
        assert_eq!(shared("+ curl -u bWU6c2VjcmV0\n++ x\nsealed", "secret"), "sealed");
        assert_eq!(shared(&format!("{}half-a-sec", " ".repeat(KEPT_BYTES)), "half-a-secret"), "");
    }
}
