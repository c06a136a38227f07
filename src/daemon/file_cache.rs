//! The last whole version of each file that the daemon reads.
//!
//! A version counts once no writer has the file open. Where the system cannot tell, it counts
//! once it has stayed the same for a while.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use crate::model::{Problem, Result, Time};
use crate::platform::Clock;
use crate::platform::file::{self, Bytes, Stamp};
use crate::platform::os::{self, Writers};

/// Also how long a file may be gone or empty, as some editors leave it in mid-save.
const SETTLE: Duration = Duration::from_millis(200);
/// Timestamps are coarse, so a file this new could change again and keep its stamp.
const COARSE: Duration = Duration::from_secs(2);

#[derive(Default)]
struct Tracked {
    /// `None` until the file has been read once. A missing file is empty.
    content: Option<Arc<Bytes>>,
    /// Of `content`, where it is old enough to be trusted.
    stamp: Option<Stamp>,
    candidate: Option<(Stamp, Instant)>,
    being_written: bool,
    is_missing: bool,
    others_can_read: bool,
    /// The read failed for a reason that can pass with no event, as a lack of descriptors does.
    retry: bool,
    problem: Option<Problem>,
    /// Whether it was found changed, once it has been looked at in this round.
    looked: Option<bool>,
}

#[derive(Default)]
pub struct FileCache(BTreeMap<PathBuf, Tracked>);

impl FileCache {
    /// Whether `look_ahead` has found the file's content changed since the last round.
    pub fn has_changed(&self, path: &Path) -> bool {
        self.0.get(path).is_some_and(|it| it.looked == Some(true))
    }

    /// Each is read once a round.
    fn look(&mut self, path: &Path) -> bool {
        if !self.0.contains_key(path) {
            self.0.insert(path.into(), Tracked::default());
        }
        let Some(tracked) = self.0.get_mut(path) else { return false };
        if let Some(changed) = tracked.looked {
            return changed;
        }
        tracked.looked = Some(false);
        let present = match os::facts_at(path) {
            Err(error) if error.kind() != std::io::ErrorKind::NotFound => None,
            facts => Some(facts.ok()),
        };
        if present.is_some() && present == tracked.stamp {
            return false;
        }
        (tracked.is_missing, tracked.others_can_read) =
            (present == Some(None), os::others_can_read(path));
        let (before, problem) = (tracked.content.clone(), tracked.problem.take());
        (tracked.stamp, tracked.being_written, tracked.retry) = (None, false, false);
        if let Err(error) = tracked.read(path) {
            tracked.candidate = None;
            tracked.retry = os::may_pass(&error);
            tracked.problem = Some(file::problem("read", path, &error));
        }
        *tracked
            .looked
            .insert(tracked.content != before || (before.is_none() && tracked.problem != problem))
    }

    /// Looks at these, off the event loop.
    pub async fn look_ahead(&mut self, paths: impl IntoIterator<Item = PathBuf>) {
        let is_seen = |path: &PathBuf| self.0.get(path).is_some_and(|it| it.looked.is_some());
        let paths: BTreeSet<_> = paths.into_iter().filter(|it| !is_seen(it)).collect();
        if paths.is_empty() {
            return;
        }
        let mut files = std::mem::take(self);
        let look = move || {
            for path in &paths {
                files.look(path);
            }
            files
        };
        *self = file::ask_disk(look).await;
    }

    pub fn content(&self, path: &Path) -> Result<Arc<Bytes>> {
        let tracked = self.0.get(path);
        tracked.and_then(|tracked| tracked.content.clone()).ok_or_else(|| {
            tracked
                .and_then(|tracked| tracked.problem.clone())
                .unwrap_or_else(|| being_written(path))
        })
    }

    /// After a round in which every context looked, the files that none did are forgotten.
    pub fn end_round(&mut self, was_whole: bool) {
        self.0.retain(|_, tracked| tracked.looked.take().is_some() || !was_whole);
    }

    /// Makes the next look read every file.
    pub fn distrust(&mut self) {
        self.0.values_mut().for_each(|tracked| tracked.stamp = None);
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.0.keys().cloned().collect()
    }

    /// As it was at the last look.
    pub fn is_missing(&self, path: &Path) -> bool {
        self.0.get(path).is_some_and(|it| it.is_missing)
    }

    /// The same.
    pub fn others_can_read(&self, path: &Path) -> bool {
        self.0.get(path).is_some_and(|it| it.others_can_read)
    }

    /// When a version that is settling will count.
    pub fn settles_at(&self) -> Option<Instant> {
        self.0.values().filter_map(|tracked| Some(tracked.candidate?.1 + SETTLE)).min()
    }

    pub fn any_to_retry(&self) -> bool {
        self.0.values().any(|tracked| tracked.retry)
    }

    pub fn any_being_written(&self) -> bool {
        self.0.values().any(|tracked| tracked.being_written)
    }

    pub fn problems<'a>(&'a self, paths: &'a [PathBuf]) -> impl Iterator<Item = Problem> {
        paths.iter().filter_map(|path| self.0.get(path)).filter_map(|tracked| {
            let problem = tracked.problem.clone()?;
            Some(if tracked.content.is_some() {
                problem.within("the last good version is kept")
            } else {
                problem
            })
        })
    }

    pub fn open_for_writing<'a>(&'a self, paths: &'a [PathBuf]) -> impl Iterator<Item = Problem> {
        let is_open = |path: &&PathBuf| self.0.get(*path).is_some_and(|it| it.being_written);
        paths.iter().filter(is_open).map(|path| being_written(path))
    }
}

fn being_written(path: &Path) -> Problem {
    let message = format!("a program has {} open for writing", path.display());
    Problem::failed(message, "credkeep reads it once that program closes it")
}

impl Tracked {
    fn read(&mut self, path: &Path) -> std::io::Result<()> {
        let (writers, read) = match file::open(path)? {
            Some(file) => os::without_writers(&file, || {
                Ok((file::read_open(&file)?, Some(os::facts_of(&file)?)))
            }),
            None => (Writers::None, std::io::Result::Ok((Bytes::default(), None))),
        };
        if writers == Writers::Some {
            (self.being_written, self.candidate) = (true, None);
            return Ok(());
        }
        let (bytes, version) = read?;
        if self.content.as_deref() != Some(&bytes) {
            if self.content.is_some() && (bytes.is_empty() || writers == Writers::Unknown) {
                let since = self
                    .candidate
                    .filter(|(seen, _)| *seen == version)
                    .map_or_else(Instant::now, |c| c.1);
                if since.elapsed() < SETTLE {
                    self.candidate = Some((version, since));
                    return Ok(());
                }
            }
            self.content = Some(Arc::new(bytes));
        }
        let changed = version.map_or(Time::default(), |facts| facts.changed);
        self.stamp = (Clock::System.now().since(changed) > COARSE).then_some(version);
        self.candidate = None;
        Ok(())
    }
}
