//! Carries a save over one setting at a time, where the lines cannot be merged: for a summary, for
//! the made-up profile, and where both files have changed. Anything but a setting is left in doubt.

use std::collections::{BTreeMap, BTreeSet};

use super::Doubt;
use crate::profile::outline::{self, Block, Setting};
use crate::profile::view::{Front, MADE_UP, ORIGINAL};
use crate::profile::{File, edit, keys, line, parse, profile_header, secrets};

const UNSEEN: Doubt = "it changes lines that it could not see";

/// The lines to take out of the user's file, and the text to put after some of its lines.
#[derive(Default)]
struct Patch {
    removed: BTreeSet<usize>,
    added: BTreeMap<usize, String>,
    appended: String,
}

fn sections(text: &str) -> Vec<Block> {
    outline::merged(parse::outline(text.as_bytes(), File::Config))
}

fn comments(text: &str) -> Vec<&str> {
    text.lines().map(str::trim).filter(|line| line.starts_with(['#', ';'])).collect()
}

/// Tools that rewrite the whole file change its spacing, which is no change to carry over.
pub fn same(one: Option<&Setting>, other: Option<&Setting>) -> bool {
    let words = |setting: &Setting| {
        let value = line::split_pair(&setting.text).map_or("", |(_, value)| value);
        value.split_whitespace().map(String::from).collect::<Vec<_>>()
    };
    one.map(words) == other.map(words)
}

/// The user's file `real`, with each setting that differs between `before` and `after` changed.
pub fn patch(before: &str, after: &str, real: &[u8], front: &Front) -> Result<Vec<u8>, Doubt> {
    if comments(before) != comments(after) {
        return Err("it changes comments, and credkeep cannot tell where they belong");
    }
    let before: BTreeMap<_, _> = sections(before).into_iter().map(|it| (it.name(), it)).collect();
    let after = sections(after);
    let is_front = |block: &Block| {
        block.profile().is_some_and(|it| it == front.name || Some(it) == front.alias.as_deref())
    };
    let names: BTreeSet<_> = after.iter().map(Block::name).collect();
    if before.iter().any(|(name, block)| !names.contains(name) && !is_front(block)) {
        return Err(
            "it removes or renames a section, and the user's lines cannot be matched to that",
        );
    }

    let (own, mut patch) = (parse::outline(real, File::Config), Patch::default());
    for block in &after {
        let old = before.get(&block.name());
        if old.is_none() && block.profile().is_some_and(|name| name.contains(MADE_UP)) {
            continue;
        }
        let mut seen = BTreeSet::new();
        let all = block.settings.iter().chain(old.iter().flat_map(|old| &old.settings));
        let changed = all.map(|it| &*it.key).filter(|key| seen.insert(*key));
        let changed: Vec<_> =
            changed.filter(|key| !same(old.and_then(|it| it.get(key)), block.get(key))).collect();
        if changed.is_empty() && old.is_some() {
            continue;
        }
        let (name, heading) = match &front.settings_of {
            _ if !is_front(block) => (block.name(), block.heading.clone()),
            Some(name) => (outline::profile_name(name), profile_header(name, File::Config)),
            None => return Err("the id has no profile to hold the settings"),
        };
        let targets: Vec<_> = own.iter().filter(|it| it.is_whole && it.name() == name).collect();
        match (old, targets.is_empty()) {
            (None, false) => return Err("it adds a section that is there already"),
            (_, true) => patch.appended.extend(["\n", &heading, "\n"]),
            _ => {}
        }
        let has_source = |it: &Block| keys::SOURCES.iter().any(|key| it.get(key).is_some());
        let is_source_unseen =
            targets.iter().any(|it| has_source(it)) && !old.is_some_and(has_source);
        for key in changed {
            if key == ORIGINAL || (is_source_unseen && keys::is_about_credentials(key)) {
                return Err(UNSEEN);
            }
            patch.change(&targets, key, old.and_then(|it| it.get(key)), block.get(key))?;
        }
    }
    let spliced = edit::splice(real, |line| patch.removed.contains(&line), &patch.added);
    let appended = if spliced.is_empty() { patch.appended.trim_start() } else { &patch.appended };
    Ok(if appended.is_empty() { spliced } else { edit::append(&spliced, appended) })
}

/// The credentials file, with what a tool saved under the made-up name `from` moved to the profile
/// `to`. `None` while there is nothing to move, or only half of a pair of keys.
pub fn move_keys(credentials: &[u8], from: &str, to: &str) -> Option<Vec<u8>> {
    let blocks = parse::outline(credentials, File::Credentials);
    let named = |name| {
        blocks.iter().filter(|it| it.is_whole && it.profile() == Some(name)).collect::<Vec<_>>()
    };
    let (&[saved], &[own]) = (&*named(from), &*named(to)) else { return None };
    let has = |key| saved.get(key).is_some();
    if saved.settings.is_empty() || has(keys::ACCESS_KEY_ID) != has(keys::SECRET_ACCESS_KEY) {
        return None;
    }
    let mut patch = Patch { removed: [saved.line].into(), ..Patch::default() };
    for setting in &saved.settings {
        patch.removed.extend(setting.lines.clone());
        patch.change(&[own], &setting.key, own.get(&setting.key), Some(setting)).ok()?;
    }
    Some(edit::splice(credentials, |line| patch.removed.contains(&line), &patch.added))
}

impl Patch {
    /// `targets` are the parts of one section in the user's file.
    fn change(
        &mut self,
        targets: &[&Block],
        key: &str,
        from: Option<&Setting>,
        to: Option<&Setting>,
    ) -> Result<(), Doubt> {
        let present: Vec<_> =
            targets.iter().flat_map(|it| &it.settings).filter(|it| it.key == key).collect();
        let last = present.last().copied();
        if same(last, to) {
            return Ok(());
        }
        if [from, to].into_iter().flatten().any(|it| it.text.contains(secrets::REFERENCE)) {
            return Err(UNSEEN);
        }
        if last.is_some() && !same(last, from) {
            return Err("one setting was changed in both files");
        }
        self.removed.extend(present.iter().flat_map(|setting| setting.lines.clone()));
        let Some(to) = to else { return Ok(()) };
        let Some(block) = targets.last() else {
            self.appended.push_str(&to.text);
            return Ok(());
        };
        let beside = last.or(block.settings.last());
        let (line, indent) = beside.map_or((block.line, 0), |it| (*it.lines.end(), it.indent));
        let indent = " ".repeat(indent);
        let text = to.text.split_inclusive('\n').flat_map(|line| [&*indent, line]);
        self.added.entry(line).or_default().extend(text);
        Ok(())
    }
}
