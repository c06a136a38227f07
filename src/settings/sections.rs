//! The settings file's sections, with line numbers.
//!
//! rust-ini reads each line by itself. Given the whole file it would join a line that lacks `=`,
//! or ends in `\`, to the next one, and it keeps no line numbers.

use std::path::Path;
use std::sync::Arc;

use ini::{Ini, ParseOption};

use crate::model::plan::Place;
use crate::model::step::Command;
use crate::model::{Problem, Result, Secret, text};
use crate::profile::encoding;

#[derive(Debug)]
pub struct Field {
    pub key: String,
    /// All that follows the `=`, less outer white space.
    pub value: Secret,
    pub place: Place,
}

#[derive(Debug)]
pub struct Section {
    /// In lower case; empty above the first header.
    pub kind: String,
    pub name: String,
    pub place: Place,
    pub fields: Vec<Field>,
    pub faults: Vec<Problem>,
}

fn read_line(line: &str) -> Option<Ini> {
    let options = ParseOption { enabled_quote: false, enabled_escape: false, ..Default::default() };
    // The space keeps a final backslash from asking for another line.
    Ini::load_from_str_opt(&format!("{line} "), options).ok()
}

pub fn read(bytes: &[u8], file: &Arc<str>) -> Vec<Section> {
    let place = |line| Place { file: file.clone(), line };
    let mut sections = Vec::new();
    let mut section = Section::new("", place(1));
    for (number, line) in encoding::lines(&encoding::decode(bytes).text) {
        let line = line.trim_start_matches('\u{feff}').trim();
        if line.is_empty() || line.starts_with(['#', ';']) {
            continue;
        }
        let is_comment = |rest: &str| rest.trim_start().starts_with(['#', ';']);
        let line = match line.split_once(']') {
            Some((header, rest)) if line.starts_with('[') && is_comment(rest) => {
                &line[..=header.len()]
            }
            _ => line,
        };
        let ini = read_line(line).unwrap_or_default();
        let (fault, hint) = if line.starts_with('[') {
            let header =
                ini.sections().flatten().next().filter(|_| ini.iter().all(|s| s.1.is_empty()));
            let next = Section::new(header.unwrap_or("?"), place(number));
            sections.push(std::mem::replace(&mut section, next));
            if header.is_some() {
                continue;
            }
            ("a header is broken, so its section is ignored", "write it as [kind name]")
        } else if let Some((key, value)) = ini.section(None::<&str>).and_then(|s| s.iter().next()) {
            let (key, value) = (key.trim().into(), Secret::new(value.trim()));
            section.fields.push(Field { key, value, place: place(number) });
            continue;
        } else {
            ("a line is not of the form key = value", "mend it, or start it with #")
        };
        if section.faults.len() < 10 {
            section.faults.push(Problem::invalid(fault, hint).at(place(number)));
        }
    }
    sections.push(section);
    sections
}

impl Section {
    pub fn new(header: &str, place: Place) -> Self {
        let header = header.trim();
        let (kind, name) = header.split_once(char::is_whitespace).unwrap_or((header, ""));
        let (kind, name) = (kind.to_ascii_lowercase(), unquote(name.trim()).into());
        Self { kind, name, place, fields: Vec::new(), faults: Vec::new() }
    }

    pub fn is_connection(&self, name: &str) -> bool {
        self.kind == "connection" && self.name == name
    }

    /// The last field of that name, in any letter case, unless it is empty.
    pub fn get(&self, key: &str) -> Option<&Field> {
        let field = self.fields.iter().rfind(|field| field.is(key));
        field.filter(|field| !field.value.expose().is_empty())
    }

    /// Refuses a bad line, or a field that is not one of `keys`.
    pub fn check(&self, keys: &[&str]) -> Result<()> {
        if let Some(fault) = self.faults.first() {
            return Err(fault.clone());
        }
        match self.fields.iter().find(|field| !keys.iter().any(|key| field.is(key))) {
            Some(field) => Err(field.unknown(keys).at(&field.place)),
            None => Ok(()),
        }
    }
}

fn unquote(text: &str) -> &str {
    let within = |quote| text.strip_prefix(quote)?.strip_suffix(quote);
    within('"').or_else(|| within('\'')).unwrap_or(text)
}

impl Field {
    pub fn is(&self, key: &str) -> bool {
        self.key.eq_ignore_ascii_case(key)
    }

    /// The value without a comment or quotes. Secrets are never read this way.
    pub fn plain(&self) -> &str {
        let value = self.value.expose();
        let starts_comment = |index: &usize| value[..*index].ends_with(char::is_whitespace);
        let comment = value.match_indices(['#', ';']).map(|(index, _)| index).find(starts_comment);
        unquote(value[..comment.unwrap_or(value.len())].trim())
    }

    pub fn boolean(&self, name: &str) -> Result<bool> {
        text::parse_bool(self.plain()).ok_or_else(|| {
            Problem::invalid(format!("{name} is neither true nor false"), "write one of them")
                .at(&self.place)
        })
    }

    /// Words apart by spaces or commas; quotes keep either in a word.
    pub fn list(&self) -> Option<Vec<String>> {
        let mut quote = None;
        let spaced = self.value.expose().chars().map(|c| {
            match c {
                ',' if quote.is_none() => return ' ',
                '"' | '\'' if quote.is_none() => quote = Some(c),
                _ if quote == Some(c) => quote = None,
                _ => {}
            }
            c
        });
        shlex::split(&spaced.collect::<String>())
    }

    pub fn command(&self, home: &Path) -> Result<Command> {
        Command::parse(&self.key, self.value.expose(), home)
    }

    /// The key is repeated only when it is near a real one: it could be a stray secret.
    pub fn unknown(&self, keys: &[&str]) -> Problem {
        match text::nearest(&self.key, keys.iter().copied()) {
            Some(key) => Problem::invalid(
                format!("\"{}\" is not a known field", self.key),
                format!("did you mean {key}?"),
            ),
            None => Problem::invalid(
                "a field is not known",
                format!("the fields here are {}", keys.join(", ")),
            ),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_secret_keeps_every_character() {
        for secret in
            [r"a\n\\b\", "#a ; b # c", "a=b:c==", "\"quoted\"", "'a' \"b", ";", "[x]", "é\\u00e9"]
        {
            let text = format!("[connection a]\nKey = {secret}\nNext = 1\n");
            let sections = read(text.as_bytes(), &"f".into());
            assert_eq!(sections[1].get("key").unwrap().value.expose(), secret);
            assert_eq!(sections[1].get("next").unwrap().place.line, 3);
        }
    }

    #[test]
    fn keys_under_a_broken_header_join_no_section() {
        let sections = read(b"[connection a] # note\nx = 1\n[connection b\ny = 2\n", &"f".into());
        assert_eq!((&*sections[1].name, sections[1].fields.len()), ("a", 1));
        assert!(sections[1].faults.is_empty() && sections[2].faults[0].message.contains("f:3"));
    }
}
