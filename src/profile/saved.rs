//! Carries what a tool saved in a generated config file over to the user's own.

use std::collections::{BTreeMap, BTreeSet};

use super::outline::{self, Block, Setting};
use super::view::{self, Front};
use super::{File, edit, keys, parse, profile_header};

/// The lines to take out of the user's file, and the text to put after some of its lines.
#[derive(Default)]
struct Patch {
    removed: BTreeSet<usize>,
    added: BTreeMap<usize, String>,
    appended: String,
}

fn sections(bytes: &[u8]) -> Vec<Block> {
    let mut blocks = outline::merged(parse::outline(bytes, File::Config));
    blocks.iter_mut().for_each(|block| block.settings.retain(|it| !view::is_generated(it)));
    blocks
}

/// Tools that rewrite the whole file change its spacing, which is no change to carry over.
fn same(one: Option<&Setting>, other: Option<&Setting>) -> bool {
    let words = |setting: &Setting| {
        let value = super::line::split_pair(&setting.text).map_or("", |(_, value)| value);
        value.split_whitespace().map(String::from).collect::<Vec<_>>()
    };
    one.map(words) == other.map(words)
}

/// The user's file `real`, changed as `generated` was changed into `saved`. The error says why
/// that cannot be done.
pub fn carry_over(
    generated: &[u8],
    saved: &[u8],
    real: &[u8],
    front: &Front,
) -> Result<Vec<u8>, &'static str> {
    if generated.starts_with(saved) {
        return Err("it was cut short");
    }
    let parsed = parse::parse(saved, b"");
    let all = parsed.profiles.values().chain(parsed.sso_sessions.values());
    if all.chain(parsed.services.values()).any(|section| section.fault.is_some()) {
        return Err("it has a line that is not of the form key = value");
    }
    let (before, after) = (sections(generated), sections(saved));
    let by_name = |blocks: &[Block]| -> BTreeMap<_, _> {
        blocks.iter().enumerate().map(|(index, block)| (block.name(), index)).collect()
    };
    let (was, is) = (by_name(&before), by_name(&after));
    let (own, mut patch) = (parse::outline(real, File::Config), Patch::default());
    let gone = before.iter().filter(|block| !is.contains_key(&block.name()));
    for block in gone.filter(|block| block.profile() != Some(&front.name)) {
        for block in own.iter().filter(|own| own.name() == block.name()) {
            if block.settings.iter().any(|setting| keys::is_secret(&setting.key)) {
                return Err("it drops a section that holds a secret");
            }
            patch.removed.insert(block.line);
            patch.removed.extend(block.settings.iter().flat_map(|it| it.lines.clone()));
        }
    }
    for block in &after {
        let old = was.get(&block.name()).map(|&index| &before[index]);
        let all = block.settings.iter().chain(old.iter().flat_map(|old| &old.settings));
        let mut changed: Vec<(&str, _, _)> = Vec::new();
        for key in all.map(|setting| setting.key.as_str()) {
            let (from, to) = (old.and_then(|old| old.get(key)), block.get(key));
            if !same(from, to) && !changed.iter().any(|(seen, ..)| *seen == key) {
                changed.push((key, from, to));
            }
        }
        if changed.is_empty() && old.is_some() {
            continue;
        }
        let (name, heading) = match &front.settings_of {
            _ if block.profile() != Some(&front.name) => (block.name(), block.heading.clone()),
            Some(name) => (outline::profile_name(name), profile_header(name, File::Config)),
            None => return Err("the id has no profile to hold the settings"),
        };
        let targets: Vec<_> = own.iter().filter(|it| it.is_whole && it.name() == name).collect();
        if targets.is_empty() {
            patch.appended.extend(["\n", &heading, "\n"]);
        }
        for (key, from, to) in changed {
            patch.change(&targets, key, from, to)?;
        }
    }
    let spliced = edit::splice(real, |line| patch.removed.contains(&line), &patch.added);
    let appended = if spliced.is_empty() { patch.appended.trim_start() } else { &patch.appended };
    Ok(if appended.is_empty() { spliced } else { edit::append(&spliced, appended) })
}

impl Patch {
    /// `targets` are the parts of one section in the user's file.
    fn change(
        &mut self,
        targets: &[&Block],
        key: &str,
        from: Option<&Setting>,
        to: Option<&Setting>,
    ) -> Result<(), &'static str> {
        let present: Vec<_> =
            targets.iter().flat_map(|it| &it.settings).filter(|it| it.key == key).collect();
        let last = present.last().copied();
        if same(last, to) {
            return Ok(());
        }
        if from.is_some() && last.is_some() && !same(last, from) {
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::profile::view::{Files, Source};

    const REAL: &str = "# mine\r\n[profile a]\r\nrole_arn = r\r\nsource_profile = b\r\n\
        output=text\r\n\r\n[profile b]\r\naws_secret_access_key = s\r\nregion = one";

    fn saving(edit: impl Fn(&str) -> String) -> Result<String, &'static str> {
        let front = Front {
            is_alone: false,
            alias: None,
            name: "made-up".into(),
            settings_of: Some("b".into()),
            source: Source::Process,
            grant: "0".into(),
            hides_credentials: false,
        };
        let generated = Files::new(REAL.as_bytes(), b"").render(&front);
        let saved = edit(&generated);
        carry_over(generated.as_bytes(), saved.as_bytes(), REAL.as_bytes(), &front)
            .map(|bytes| String::from_utf8(bytes).unwrap())
    }

    #[test]
    fn only_the_changed_lines_change() {
        let changed = saving(|text| text.replace("output=text", "output = json"));
        assert_eq!(changed.unwrap(), REAL.replace("output=text", "output = json"));
        let removed = saving(|text| text.replace("output=text\n", ""));
        assert_eq!(removed.unwrap(), REAL.replace("output=text\r\n", ""));
        assert_eq!(saving(|text| text.replace("output=text", "output = text")).unwrap(), REAL);
    }

    #[test]
    fn the_made_up_profile_saves_into_the_real_one() {
        let saved =
            saving(|text| text.replace("[profile made-up]\n", "[profile made-up]\nx = 1\n"));
        assert_eq!(saved.unwrap(), format!("{REAL}\r\nx = 1\r\n"));
    }

    #[test]
    fn a_new_section_is_appended() {
        let saved = saving(|text| format!("{text}[profile c]\ns3 =\n  a = 1\n"));
        assert_eq!(saved.unwrap(), format!("{REAL}\r\n\r\n[profile c]\r\ns3 =\r\n  a = 1\r\n"));
    }

    #[test]
    fn nothing_is_deleted_for_a_file_that_is_cut_short_or_never_showed_it() {
        assert_eq!(saving(|text| text[..text.len() / 2].into()), Err("it was cut short"));
        assert!(saving(|_| "[profile new]\n".into()).unwrap_err().contains("secret"));
    }
}
