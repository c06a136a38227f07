//! Versions of the user's config file from before a save changed it. They may hold secrets.

use std::path::PathBuf;
use std::time::Duration;

use crate::model::{Result, Time};
use crate::platform::{Paths, file};

pub const KEPT_DAYS: u32 = 7;
const KEPT: Duration = Duration::from_secs(KEPT_DAYS as u64 * 86_400);
const MOST: usize = 100;

fn dir(paths: &Paths) -> PathBuf {
    paths.state.join("earlier")
}

/// Newest first, each with when it is to go.
fn versions(paths: &Paths) -> Vec<(Time, PathBuf)> {
    let with_end = |path: PathBuf| {
        let millis = path.file_name()?.to_str()?.strip_prefix("config-")?.parse().ok()?;
        Some((Time::from_millis(millis) + KEPT, path))
    };
    let mut versions: Vec<_> = file::list(&dir(paths)).into_iter().filter_map(with_end).collect();
    versions.sort_by(|a, b| b.cmp(a));
    versions
}

pub fn keep(paths: &Paths, bytes: &[u8], now: Time) -> Result<PathBuf> {
    let names = (now.millis()..).map(|millis| dir(paths).join(format!("config-{millis}")));
    let path = { names }.find(|path| !file::exists(path)).unwrap_or_default();
    file::write(&path, bytes, 0o600).map(|()| path)
}

pub fn read_all(paths: &Paths) -> Vec<Vec<u8>> {
    versions(paths).iter().filter_map(|(_, path)| Some(file::read(path).ok()??.to_vec())).collect()
}

/// Returns when the next one is to go.
pub fn prune(paths: &Paths, now: Time) -> Time {
    let mut next = Time::NEVER;
    for (place, (end, path)) in versions(paths).into_iter().enumerate() {
        if end <= now || place >= MOST {
            let _ = file::remove(&path);
        } else {
            next = end;
        }
    }
    next
}
