//! Carries what a tool saved in a generated config file over to the user's own.
//!
//! The user's file then means what it would have, had the tool run on it. Where that is not sure,
//! this gives the reason and no text.

mod by_setting;
#[cfg(test)]
mod tests;
mod turn_back;

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};

use super::outline::{self, Block};
use super::secrets::{self, Salt};
use super::view::{self, COPIED, Front, MADE_UP, SUMMARY};
use super::{File, edit, encoding, line, parse, regular};
pub use by_setting::move_keys;
use turn_back::TurnedBack;

pub struct Save<'a> {
    /// The file as credkeep wrote it, and as the tool left it.
    pub generated: &'a [u8],
    pub saved: &'a [u8],
    pub front: &'a Front,
    pub salt: &'a Salt,
}

/// Why a save is not carried over.
pub type Doubt = &'static str;

/// The user's file `real`, with the save in it. `earlier` gives versions of that file from before
/// other saves, for a secret that has been removed and is now put back.
pub fn carry_over(
    save: &Save,
    real: &[u8],
    earlier: impl FnOnce() -> Vec<Vec<u8>>,
) -> Result<Vec<u8>, Doubt> {
    let [generated, saved, own] =
        [save.generated, save.saved, real].map(encoding::with_plain_newlines);
    check_is_whole(&generated, &saved)?;
    let turn_back = |text| turn_back::turn_back(text, &generated, save.front, &own);
    let (before, after) = (turn_back(&generated)?, turn_back(&saved)?);
    turn_back::check_sources(&generated, &saved)?;

    let by_setting =
        |real: &[u8], before: &str, after: &str| by_setting::patch(before, after, real, save.front);
    let carried = match generated.starts_with(SUMMARY) {
        true => None,
        false => by_line(&before, &after, real, save.salt, earlier)?,
    };
    let carried = carried.map_or_else(|| by_setting(real, &before.text, &after.text), Ok)?;
    let carried = match after.made_up.is_empty() {
        true => carried,
        false => {
            let rest = zeroize::Zeroizing::new(carried);
            let carried = by_setting(&rest, &before.made_up, &after.made_up)?;
            // The section below a made-up one joins it, once its header is gone.
            if carried != *rest && !removed_sections(real, &rest).is_empty() {
                return Err("it removes a section, whose lines may have joined the id's profile");
            }
            carried
        }
    };
    check_result(&own, &encoding::with_plain_newlines(&carried))?;
    Ok(carried)
}

/// An edit by pattern or by number may hit lines that the user's file does not have.
fn check_result(real: &str, carried: &str) -> Result<(), Doubt> {
    let is_ours = |line: &&str| {
        let marks = ["credkeep_", COPIED.trim_start(), MADE_UP];
        view::is_callback(line) || marks.iter().any(|mark| line.contains(mark))
    };
    // configparser changes the spacing of every line.
    let squeezed = |line: &str| line.replace([' ', '\t'], "");
    let known: Vec<_> = real.lines().filter(is_ours).map(squeezed).collect();
    if carried.lines().filter(is_ours).any(|line| !known.contains(&squeezed(line))) {
        return Err("it changes the lines that credkeep had added");
    }
    match [real, carried].map(regular::first_irregular_line) {
        [None, Some(_)] => Err("it repeats a key or a section, or leaves a line out of place"),
        _ => Ok(()),
    }
}

/// A tool that was killed, or met a full disk, leaves the start of a file.
fn check_is_whole(generated: &str, saved: &str) -> Result<(), Doubt> {
    let starts_section =
        |rest: &str| rest.trim_start().starts_with(['[', '#', ';']) || rest.trim().is_empty();
    if saved.trim().is_empty()
        || generated.strip_prefix(saved).is_some_and(|rest| !starts_section(rest))
    {
        return Err("it was cut short");
    }
    let faults = |text: &str| {
        let parsed = parse::parse(text.as_bytes(), b"");
        let all = parsed
            .profiles
            .values()
            .chain(parsed.sso_sessions.values())
            .chain(parsed.services.values());
        all.filter(|section| section.fault.is_some()).count()
    };
    if faults(saved) > faults(generated) {
        Err("it has a line that is not of the form key = value")
    } else {
        Ok(())
    }
}

/// `None` where the user's file has changed too, in or beside the same lines.
fn by_line(
    before: &TurnedBack,
    after: &TurnedBack,
    real: &[u8],
    salt: &Salt,
    earlier: impl FnOnce() -> Vec<Vec<u8>>,
) -> Result<Option<Vec<u8>>, Doubt> {
    let mask = |bytes: &[u8]| secrets::mask(&encoding::with_plain_newlines(bytes), salt);
    let own = mask(real);
    let is_regular = |text: &str| regular::first_irregular_line(text).is_none();
    let merged = if own.text == before.text {
        after.text.clone()
    } else {
        match diffy::merge(&before.text, &own.text, &after.text) {
            // Both may have added one key, each in another place.
            Ok(merged)
                if is_regular(&merged) || !is_regular(&own.text) || !is_regular(&after.text) =>
            {
                merged
            }
            _ => return Ok(None),
        }
    };
    let earlier = LazyCell::new(|| {
        let versions = earlier().into_iter().map(zeroize::Zeroizing::new);
        versions.flat_map(|bytes| mask(&bytes).values).collect::<HashMap<_, _>>()
    });
    let text = secrets::unmask(&merged, |reference| {
        own.values.get(reference).or_else(|| earlier.get(reference)).cloned()
    });
    let text = text.ok_or("it has a stand-in for a secret that credkeep does not know")?;
    Ok(Some(edit::rewrite(real, &text)))
}

/// The headers of the sections that are gone, and not just renamed.
pub fn removed_sections(before: &[u8], after: &[u8]) -> Vec<String> {
    let [before, after] =
        [before, after].map(|it| outline::merged(parse::outline(it, File::Config)));
    let only_in = |these: &[Block], others: &[Block]| {
        let names: HashSet<_> = others.iter().map(Block::name).collect();
        these.iter().filter(|it| !names.contains(&it.name())).cloned().collect::<Vec<_>>()
    };
    let (gone, mut new) = (only_in(&before, &after), only_in(&after, &before));
    let is_removed = |old: &Block| {
        let has_all = |new: &Block| {
            old.settings.iter().all(|it| by_setting::same(Some(it), new.get(&it.key)))
        };
        new.iter().position(has_all).map(|at| new.swap_remove(at)).is_none()
    };
    gone.into_iter().filter(is_removed).map(|block| block.heading).collect()
}

/// Whether a header, a key or a comment is gone, as opposed to a value that has changed.
pub fn removes_lines(before: &[u8], after: &[u8]) -> bool {
    let mut left = HashMap::<String, isize>::new();
    for (bytes, step) in [(before, 1), (after, -1)] {
        for line in
            encoding::with_plain_newlines(bytes).lines().map(str::trim).filter(|it| !it.is_empty())
        {
            let key = line::split_pair(line).filter(|_| !line.starts_with(['#', ';', '[']));
            *left
                .entry(key.map_or(line.into(), |(key, _)| key.to_ascii_lowercase()))
                .or_default() += step;
        }
    }
    left.values().any(|count| *count > 0)
}
