//! Contexts on disk, so that running programs outlive a restart. Each is encrypted with a key that
//! is not stored with it.

use std::collections::HashSet;
use std::path::PathBuf;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::model::{Kind, Problem, Result, Secret, Time};
use crate::platform::context::digest_of;
use crate::platform::file::{self, Bytes, Draft};
use crate::platform::{Paths, cipher, os};

const VERSION: u32 = 1;
const DAY: Duration = Duration::from_secs(86_400);
pub const LONGEST_UNUSED: Duration = DAY.saturating_mul(90);
/// Past this many, the less recently used go sooner.
const MANY: usize = 8192;
const LONGEST_AMONG_MANY: Duration = DAY.saturating_mul(14);

#[derive(Serialize, Deserialize)]
struct File {
    version: u32,
    /// The packed context.
    sealed: String,
}

fn dir(paths: &Paths) -> PathBuf {
    paths.state.join("contexts")
}

fn path(paths: &Paths, key: &str) -> PathBuf {
    dir(paths).join(hex::encode(&digest_of([b"name", key.as_bytes()])[..16]))
}

fn changed(path: &std::path::Path) -> Option<Time> {
    Some(file::metadata(path)?.modified().ok()?.into())
}

/// Whether the context is there. If so, it counts as used.
pub fn touch(paths: &Paths, key: &str, now: Time) -> bool {
    let path = path(paths, key);
    let Some(changed) = changed(&path) else { return false };
    if now.since(changed) > DAY {
        file::open(&path).ok().flatten().inspect(|file| drop(file.set_modified(now.into())));
    }
    true
}

pub fn store(paths: &Paths, key: &str, context: Bytes) -> Result<()> {
    let sealed = cipher::seal(key, context)?;
    let text = serde_json::to_vec(&File { version: VERSION, sealed }).unwrap_or_default();
    // A draft that a killed write leaves is sealed too, and is pruned like the rest.
    let (draft, path) =
        (Draft::in_dir(&dir(paths), &text, |it| os::set_mode(it, 0o600)), path(paths, key));
    draft.and_then(|it| it.rename_to(&path)).map_err(|error| file::problem("write", &path, &error))
}

/// A damaged file is removed, so that the same shell can store it again.
pub fn open(paths: &Paths, key: &str, now: Time) -> Result<Bytes> {
    let path = path(paths, key);
    let stored = serde_json::from_slice::<File>(&file::read(&path)?.unwrap_or_default()).ok();
    let known = stored.as_ref().filter(|it| it.version == VERSION);
    let context = known.and_then(|it| cipher::open(key, &it.sealed));
    let context = context.filter(|_| touch(paths, key, now));
    if context.is_none() && stored.is_none_or(|it| it.version <= VERSION) {
        file::unlink(&path);
    }
    context.ok_or_else(|| {
        let message =
            "the files and variables that this program was started with are no longer known";
        Problem::new(Kind::Mismatch, message, "run the `credkeep` command that set it up again")
    })
}

pub fn remove(paths: &Paths, key: &str) {
    file::unlink(&path(paths, key));
}

/// `place` counts from the most recently used.
fn is_stale(place: usize, unused: Duration) -> bool {
    unused > if place < MANY { LONGEST_UNUSED } else { LONGEST_AMONG_MANY }
}

/// Counts those with the keys `in_use` as used now, and deletes the stale ones.
pub fn prune(paths: &Paths, in_use: &[Secret], now: Time) {
    for key in in_use {
        touch(paths, key.expose(), now);
    }
    let kept: HashSet<_> = in_use.iter().map(|key| path(paths, key.expose())).collect();
    let files = file::list(&dir(paths)).into_iter();
    let mut files: Vec<_> = files.filter_map(|it| Some((now.since(changed(&it)?), it))).collect();
    files.sort();
    for (place, (_, path)) in
        files.into_iter().enumerate().filter(|(place, it)| is_stale(*place, it.0))
    {
        // A request may have used it since the listing.
        if !kept.contains(&path) && changed(&path).is_some_and(|it| is_stale(place, now.since(it)))
        {
            file::unlink(&path);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_number_of_newer_contexts_ends_one_that_was_used_lately() {
        assert!(!is_stale(1_000_000, 13 * DAY) && is_stale(1_000_000, 15 * DAY));
        assert!(!is_stale(1000, 89 * DAY) && is_stale(0, 91 * DAY));
    }
}
