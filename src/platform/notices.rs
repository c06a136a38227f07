//! What became of a tool's save, kept on disk until a person's next command says it.

use std::path::PathBuf;
use std::time::Duration;

use super::{Paths, file, random};
use crate::model::{Result, Time};

const RESCUED: &str = "rescued-";
/// After this the prompt stops mentioning a rescued file, and only `doctor` does.
const FRESH: Duration = Duration::from_secs(86_400);

fn dir(paths: &Paths) -> PathBuf {
    paths.state.join("notices")
}

pub fn add(paths: &Paths, text: &str, now: Time) -> Result<()> {
    tracing::warn!("{text}");
    let name = format!("{:016}-{}.txt", now.millis(), random::hex(2)?);
    file::write(&dir(paths).join(name), text.as_bytes(), 0o600)
}

/// Oldest first. Of two commands that run at once, one gets each.
pub fn take(paths: &Paths) -> Vec<String> {
    let take = |path: PathBuf| {
        let text = file::read(&path).ok()??;
        file::unlink(&path).then(|| String::from_utf8_lossy(&text).into_owned())
    };
    let whole = file::list(&dir(paths))
        .into_iter()
        .filter(|it| it.extension().is_some_and(|end| end == "txt"));
    whole.filter_map(take).collect()
}

/// Where to keep what a tool saved in a generated file of this `kind`, if it cannot be applied.
pub fn rescue_path(paths: &Paths, kind: &str, grant: &str, now: Time) -> PathBuf {
    let paths = (now.millis()..)
        .map(|millis| paths.state.join(format!("{RESCUED}{kind}-{grant}-{millis}")));
    { paths }.find(|path| !file::exists(path)).unwrap_or_default()
}

/// Each such file, with when it was made.
pub fn rescued(paths: &Paths) -> Vec<(PathBuf, Time)> {
    let with_time = |path: PathBuf| {
        let millis =
            path.file_name()?.to_str()?.strip_prefix(RESCUED)?.rsplit('-').next()?.parse().ok()?;
        Some((path, Time::from_millis(millis)))
    };
    file::list(&paths.state).into_iter().filter_map(with_time).collect()
}

pub fn has_fresh_rescue(paths: &Paths, now: Time) -> bool {
    rescued(paths).iter().any(|(_, made)| now.since(*made) < FRESH)
}
