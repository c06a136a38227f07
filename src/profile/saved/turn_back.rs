//! Undoes `view`: drops the lines that credkeep added, and gives the others their keys back.

use std::collections::{BTreeSet, HashMap};

use super::Doubt;
use crate::profile::outline::Block;
use crate::profile::view::{self, COPIED, Front, HIDDEN, MADE_UP, ORIGINAL, SUMMARY};
use crate::profile::{File, keys, line, parse, secrets};

/// Its secrets are still references.
pub struct TurnedBack {
    pub text: String,
    /// The sections that credkeep made up for the program's own profile.
    pub made_up: String,
}

fn blocks(text: &str) -> Vec<Block> {
    parse::outline(text.as_bytes(), File::Config)
}

fn joined<'a>(lines: impl IntoIterator<Item = &'a str>) -> String {
    lines.into_iter().flat_map(|line| [line, "\n"]).collect()
}

/// Also where a tool has made a comment of it.
fn is_added(line: &str, next: Option<&&str>) -> bool {
    let pair = line::split_pair(&line[secrets::start_of(line)..]);
    match pair {
        _ if line.ends_with(COPIED) => true,
        // Release 0.2 did not mark the copies, so they stay, and a change to them shows.
        Some((ORIGINAL, _)) => {
            next.is_none_or(|next| next.ends_with(COPIED) || !is_deeper(next, line))
        }
        Some((key, command)) => key == "credential_process" && view::is_callback(command),
        None => line == SUMMARY.trim_end(),
    }
}

fn is_deeper(line: &str, above: &str) -> bool {
    let indent = |line: &str| line.len() - line.trim_start().len();
    indent(line) > indent(above) && !line.trim().is_empty()
}

/// `text` is `generated`, or what a tool has made of it. `real` is the user's file.
pub fn turn_back(
    text: &str,
    generated: &str,
    front: &Front,
    real: &str,
) -> Result<TurnedBack, Doubt> {
    let all: Vec<_> = text.lines().collect();
    let kept = all.iter().enumerate().filter(|(index, line)| !is_added(line, all.get(index + 1)));
    let text = joined(kept.map(|(_, line)| *line));
    let (text, made_up) = without_made_up_sections(&text, front, real);

    let shown: HashMap<_, _> = generated.lines().filter_map(secret_with_its_words).collect();
    let mut lines = Vec::new();
    for line in without_beaten_twins(&text) {
        let line = match secret_with_its_words(line) {
            Some((reference, words)) if shown.get(reference).is_some_and(|it| *it != words) => {
                return Err("it changes a command or a secret, whose text it could not see");
            }
            Some((_, words)) => line.trim_end().strip_suffix(words).unwrap_or(line),
            None => line,
        };
        lines.push(line.replacen(HIDDEN, "", 1));
    }
    Ok(TurnedBack { text: joined(lines.iter().map(String::as_str)), made_up })
}

fn secret_with_its_words(line: &str) -> Option<(&str, &str)> {
    let (at, reference) = secrets::reference_in(line)?;
    Some((reference, line[at + reference.len()..].trim_end()))
}

/// The rest, and those sections.
fn without_made_up_sections(text: &str, front: &Front, real: &str) -> (String, String) {
    let real = blocks(real);
    let is_made_up = |name: &str| {
        let is_real = real.iter().any(|block| block.profile() == Some(name));
        match name == front.name {
            true => !front.is_own() || !is_real,
            // A tool may have renamed it along with the profile.
            false => Some(name) == front.alias.as_deref() || (name.contains(MADE_UP) && !is_real),
        }
    };
    let (lines, mut numbers) = (text.lines().collect::<Vec<_>>(), BTreeSet::new());
    for block in blocks(text).iter().filter(|block| block.profile().is_some_and(is_made_up)) {
        let end = block.settings.last().map_or(block.line, |it| *it.lines.end());
        numbers.insert(block.line);
        numbers.extend(block.settings.iter().flat_map(|setting| setting.lines.clone()));
        numbers.extend(lines.get(end).is_some_and(|next| next.is_empty()).then_some(end + 1));
    }
    let part = |is_made_up| {
        joined(
            lines
                .iter()
                .zip(1..)
                .filter(|it| numbers.contains(&it.1) == is_made_up)
                .map(|it| *it.0),
        )
    };
    (part(false), part(true))
}

/// A key that the tool wrote beats its hidden twin, and takes its place.
fn without_beaten_twins(text: &str) -> Vec<&str> {
    let lines: Vec<_> = text.lines().collect();
    let mut at_each: Vec<Vec<&str>> = lines.iter().map(|line| vec![*line]).collect();
    for block in blocks(text) {
        for twin in &block.settings {
            let Some(written) = twin.key.strip_prefix(HIDDEN).and_then(|key| block.get(key)) else {
                continue;
            };
            twin.lines
                .clone()
                .chain(written.lines.clone())
                .for_each(|number| at_each[number - 1].clear());
            // Deeper than the line above, it would become the rest of that line's value.
            let place = if written.indent == twin.indent { &twin.lines } else { &written.lines };
            at_each[place.start() - 1] =
                written.lines.clone().map(|number| lines[number - 1]).collect();
        }
    }
    at_each.concat()
}

/// The kind of source that a key gives. `role_arn` goes with several.
fn kind_of(key: &str) -> Option<&str> {
    match key {
        "sso_account_id" | "sso_role_name" => Some("sso"),
        keys::ACCESS_KEY_ID | keys::SECRET_ACCESS_KEY => Some("keys"),
        "web_identity_token_file" | keys::TOKEN_PROCESS => Some("web identity"),
        "source_profile" | "credential_source" | "credential_process" | "login_session" => {
            Some(key)
        }
        _ => None,
    }
}

/// A tool that gives a profile another kind of source may have tried to remove the old one, and
/// not have found it under its hidden name.
pub fn check_sources(generated: &str, saved: &str) -> Result<(), Doubt> {
    let before: HashMap<_, _> = blocks(generated).into_iter().map(|it| (it.name(), it)).collect();
    for block in blocks(saved) {
        let is_written = |setting: &&crate::profile::outline::Setting| {
            let earlier = before.get(&block.name()).and_then(|it| it.get(&setting.key));
            !view::is_callback(&setting.text)
                && earlier.is_none_or(|it| view::is_callback(&it.text))
                && !setting.text.contains(COPIED)
        };
        let written: BTreeSet<_> =
            block.settings.iter().filter(is_written).filter_map(|it| kind_of(&it.key)).collect();
        let hidden = block.settings.iter().filter_map(|it| kind_of(it.key.strip_prefix(HIDDEN)?));
        let hidden: BTreeSet<_> = hidden.collect();
        if !written.is_subset(&hidden) && !hidden.is_subset(&written) {
            return Err("it gives a profile another kind of source, and could not see the old one");
        }
    }
    Ok(())
}
