//! Wakes the loader when a file that it reads, or the way to that file, may have changed.

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, BTreeSet};
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use notify::event::{EventKind, ModifyKind};
use notify::{EventKindMask, RecommendedWatcher, RecursiveMode, Watcher as _, WatcherKind};
use tokio::sync::Notify;

use crate::platform::{file, os};

#[derive(Default)]
struct Shared {
    relevant: BTreeSet<PathBuf>,
    /// Created, removed or renamed since the watches were set: a watch on these may be dead.
    replaced: BTreeSet<PathBuf>,
    /// Events were dropped, so any watch may be dead.
    is_lost: bool,
}

pub struct Watcher {
    watches: Arc<Mutex<Watches>>,
    /// Why events cannot be relied on.
    pub polling: Option<String>,
    pub woken: Arc<Notify>,
}

struct Watches {
    backend: Result<RecommendedWatcher, String>,
    shared: Arc<Mutex<Shared>>,
    /// With the device and inode that each watch was set on.
    watched: BTreeMap<PathBuf, (u64, u64)>,
    polling: Option<String>,
}

fn lock<T>(shared: &Mutex<T>) -> MutexGuard<'_, T> {
    shared.lock().unwrap_or_else(PoisonError::into_inner)
}

/// On Windows and macOS, an event names a file in the case that it has on disk.
fn folded(path: &Path) -> PathBuf {
    path.as_os_str().to_ascii_lowercase().into()
}

impl Watcher {
    pub fn new() -> Self {
        let (shared, woken) = (Arc::<Mutex<Shared>>::default(), Arc::<Notify>::default());
        let (seen, wake) = (shared.clone(), woken.clone());
        let handle = move |event: notify::Result<notify::Event>| {
            let mut seen = lock(&seen);
            let Some(event) = event.ok().filter(|event| !event.need_rescan()) else {
                seen.is_lost = true;
                return wake.notify_one();
            };
            let replaces = matches!(
                event.kind,
                EventKind::Create(_)
                    | EventKind::Remove(_)
                    | EventKind::Modify(ModifyKind::Name(_))
            );
            for path in event.paths.iter().map(|path| folded(path)) {
                if seen.relevant.contains(&path) {
                    seen.replaced.extend(replaces.then_some(path));
                    wake.notify_one();
                }
            }
        };
        // Reads are left out, or every SDK that opens the files would wake the daemon.
        let config = notify::Config::default()
            .with_event_kinds(EventKindMask::CORE | EventKindMask::ACCESS_CLOSE);
        let backend = RecommendedWatcher::new(handle, config)
            .map_err(|error| format!("file events are not available: {error}"));
        let watches = Watches { backend, shared, watched: BTreeMap::new(), polling: None };
        Self { watches: Arc::new(watches.into()), polling: None, woken }
    }

    /// Watches for `files`. Returns whether a watch is new, in which case an edit may have slipped
    /// in before it.
    pub async fn arm(&mut self, files: Vec<PathBuf>, home: &Path) -> bool {
        let (watches, home) = (self.watches.clone(), home.to_owned());
        let arm = move || {
            let mut watches = lock(&watches);
            (watches.arm(&files, &home), watches.polling.clone())
        };
        let is_new;
        (is_new, self.polling) = file::ask_disk(arm).await;
        is_new
    }
}

impl Watches {
    #[expect(clippy::disallowed_methods, reason = "`Watcher::arm` takes it off the event loop")]
    fn arm(&mut self, files: &[PathBuf], home: &Path) -> bool {
        let backend = match &mut self.backend {
            Ok(backend) => backend,
            Err(why) => {
                self.polling = Some(why.clone());
                return false;
            }
        };
        let home = file::real_path(home);
        let relevant: BTreeSet<_> = files.iter().flat_map(|file| trail(file, &home)).collect();
        let (entries, unwatchable) = match RecommendedWatcher::kind() {
            WatcherKind::Fsevent => for_whole_trees(&relevant, &home),
            _ => (relevant.iter().collect(), None),
        };
        self.polling = unwatchable.map(|entry| {
            format!("events for {} would take a watch on the whole home folder", entry.display())
        });
        let mut wanted = BTreeMap::new();
        for entry in entries {
            let Some((dir, Ok(parent))) = entry.parent().map(|dir| (dir, os::facts_at(dir))) else {
                continue;
            };
            wanted.insert(dir.to_owned(), parent.identity);
            // A file that is mounted or hard-linked here is edited by way of another folder.
            if entry.symlink_metadata().is_ok_and(|it| it.is_file())
                && let Ok(own) = os::facts_at(entry)
                && (own.links > 1 || own.identity.0 != parent.identity.0)
            {
                wanted.insert(entry.clone(), own.identity);
            }
        }
        let relevant: BTreeSet<_> =
            relevant.iter().chain(wanted.keys()).map(|path| folded(path)).collect();
        let (widened, replaced, is_lost) = {
            let mut shared = lock(&self.shared);
            let widened = !relevant.is_subset(&shared.relevant);
            shared.relevant = relevant;
            (widened, std::mem::take(&mut shared.replaced), std::mem::take(&mut shared.is_lost))
        };
        self.watched.retain(|path, inode| {
            let alive = !is_lost
                && wanted.get(path) == Some(inode)
                && !folded(path).ancestors().any(|above| replaced.contains(above));
            if !alive {
                let _ = backend.unwatch(path);
            }
            alive
        });
        let kept = self.watched.len();
        for (path, inode) in wanted {
            if !os::gives_file_events(&path) {
                self.polling =
                    Some(format!("{} is on a file system that gives no events", path.display()));
            } else if let Entry::Vacant(unwatched) = self.watched.entry(path) {
                match backend.watch(unwatched.key(), RecursiveMode::NonRecursive) {
                    Ok(()) => drop(unwatched.insert(inode)),
                    Err(error) => {
                        self.polling = Some(format!("a folder cannot be watched: {error}"))
                    }
                }
            }
        }
        widened || self.watched.len() > kept
    }
}

/// FSEvents reports all that happens below a folder, and goes by its path. So a folder on the way
/// to another entry needs no watch from above, and nothing may watch `home`. Returns the entries
/// whose folders to watch, and one that is left to polling.
#[expect(clippy::disallowed_methods, reason = "`Watcher::arm` takes it off the event loop")]
fn for_whole_trees<'a>(
    entries: &'a BTreeSet<PathBuf>,
    home: &Path,
) -> (Vec<&'a PathBuf>, Option<&'a PathBuf>) {
    let is_on_the_way = |entry: &Path| entries.iter().any(|it| it.parent() == Some(entry));
    // The system's own links, such as /var and /tmp.
    let is_fixed = |entry: &Path| entry.parent() == Some(Path::new("/")) && entry.is_symlink();
    let (too_wide, narrow): (Vec<_>, Vec<_>) = entries
        .iter()
        .filter(|entry| !is_on_the_way(entry) && !is_fixed(entry))
        .partition(|entry| entry.parent().is_some_and(|dir| home.starts_with(dir)));
    (narrow, too_wide.first().copied())
}

/// The real entries that decide what `file` is: each symlink on the way, each folder below
/// `home`, and the file itself or else the first entry that is missing.
#[expect(clippy::disallowed_methods, reason = "`Watcher::arm` takes it off the event loop")]
fn trail(file: &Path, home: &Path) -> Vec<PathBuf> {
    let (mut entries, mut here, mut rest, mut links) =
        (Vec::new(), PathBuf::new(), file.to_owned(), 0);
    loop {
        let mut components = rest.components();
        let Some(next) = components.next() else { return entries };
        let after = components.as_path().to_owned();
        match next {
            Component::CurDir => {}
            Component::ParentDir => drop(here.pop()),
            next => here.push(next),
        }
        rest = after;
        let metadata = here.symlink_metadata();
        if let (Ok(target), ..40) = (here.read_link(), links) {
            entries.push(here.clone());
            here.pop();
            (rest, links) = (target.join(rest), links + 1);
        } else if !metadata.is_ok_and(|metadata| metadata.is_dir()) || rest.as_os_str().is_empty() {
            entries.push(here);
            return entries;
        } else if here.starts_with(home) && here != home {
            entries.push(here.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_watch_on_whole_trees_leaves_the_home_folder_out() {
        let home = Path::new("/Users/me");
        let mut entries: BTreeSet<_> =
            [".aws", ".aws/config", "work", "work/app", "work/app/config"]
                .map(|entry| home.join(entry))
                .into();
        let files = [home.join(".aws/config"), home.join("work/app/config")];
        assert_eq!(for_whole_trees(&entries, home), (files.iter().collect(), None));

        let missing = home.join(".config");
        entries.insert(missing.clone());
        assert_eq!(for_whole_trees(&entries, home), (files.iter().collect(), Some(&missing)));
    }
}
