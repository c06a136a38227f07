//! Private folders, atomic writes, bounded reads and locks.

#![allow(clippy::disallowed_methods, reason = "the way to the disk, with `may_wait` before it")]

use std::cell::Cell;
use std::fs::{self, File, OpenOptions};
use std::io::{self, Read, Seek, SeekFrom, Write};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use zeroize::Zeroizing;

use super::{os, privacy};
use crate::model::{Problem, Result};

pub const SIZE_LIMIT: u64 = 16 << 20;
const TEMPORARY_PREFIX: &str = ".credkeep-tmp-";

pub type Bytes = Zeroizing<Vec<u8>>;

/// Names the file, the cause and the remedy that fits the cause.
pub fn problem(verb: &str, path: &Path, error: &io::Error) -> Problem {
    let hint = match error.kind() {
        io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => "free some disk space",
        io::ErrorKind::PermissionDenied => "check its owner and mode, and its folder's",
        io::ErrorKind::ReadOnlyFilesystem => "make it writable, or set CREDKEEP_HOME elsewhere",
        io::ErrorKind::FileTooLarge => "make the file smaller",
        _ => "check the path",
    };
    let hint = privacy::hint(path, error).unwrap_or(hint.into());
    Problem::failed(format!("cannot {verb} {}: {error}", path.display()), hint)
}

thread_local! {
    #[allow(clippy::missing_const_for_thread_local, reason = "it is const, but MinGW hides that")]
    static IS_SERVING: Cell<bool> = const { Cell::new(false) };
}

/// While it is set, a debug build stops where this thread would wait for a disk, so every test looks for that.
pub fn set_serving(is_serving: bool) {
    IS_SERVING.set(is_serving);
}

#[track_caller]
pub fn may_wait() {
    debug_assert!(!IS_SERVING.get(), "this would stop the event loop: use off_the_loop");
}

/// For all that may wait for a disk, in the daemon: each request shares the event loop's one thread.
pub async fn off_the_loop<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let stopped = |_| Problem::failed("the daemon stopped while it used a file", "try again");
    tokio::task::spawn_blocking(work).await.map_err(stopped)?
}

/// The same, for work that cannot fail.
pub async fn ask_disk<T: Default + Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> T {
    off_the_loop(|| Ok(work())).await.unwrap_or_default()
}

/// `None` for a file that is not there, or cannot be seen.
#[track_caller]
pub fn metadata(path: &Path) -> Option<fs::Metadata> {
    may_wait();
    path.metadata().ok()
}

#[track_caller]
pub fn exists(path: &Path) -> bool {
    metadata(path).is_some()
}

#[track_caller]
pub fn is_dir(path: &Path) -> bool {
    metadata(path).is_some_and(|it| it.is_dir())
}

/// True also where macOS will not say, so that no other file is taken in its place.
#[track_caller]
pub fn may_exist(path: &Path) -> bool {
    may_wait();
    path.try_exists().unwrap_or_else(|error| privacy::hint(path, &error).is_some())
}

/// What to do, if macOS keeps this process out of the folder.
pub fn hint_if_guarded(dir: &Path) -> Option<String> {
    may_wait();
    privacy::hint(dir, &dir.read_dir().err()?)
}

/// The first that is there, or else the last.
pub fn first_of(places: &[PathBuf]) -> PathBuf {
    places.iter().find(|it| may_exist(it)).or(places.last()).cloned().unwrap_or_default()
}

/// Only where the system says so, and not for a folder that cannot be read.
pub fn is_missing(path: &Path) -> bool {
    may_wait();
    matches!(path.try_exists(), Ok(false))
}

/// In order. A folder that cannot be read has none.
pub fn list(dir: &Path) -> Vec<PathBuf> {
    may_wait();
    let mut paths: Vec<_> =
        dir.read_dir().into_iter().flatten().flatten().map(|it| it.path()).collect();
    paths.sort();
    paths
}

/// The names in a folder, if it can be read and has no more than `most`.
pub fn few_names(dir: &Path, most: usize) -> Option<Vec<std::ffi::OsString>> {
    may_wait();
    let names = dir.read_dir().ok()?.take(most + 1).map(|it| Some(it.ok()?.file_name()));
    names.collect::<Option<Vec<_>>>().filter(|names| names.len() <= most)
}

/// With no link in it, or as it is where that cannot be told.
pub fn real_path(path: &Path) -> PathBuf {
    may_wait();
    dunce::canonicalize(path).unwrap_or_else(|_| path.into())
}

/// Creates the folder with mode 0700, or narrows it to that.
#[track_caller]
pub fn private_dir(path: &Path) -> Result<()> {
    may_wait();
    let made = os::create_dirs(path).and_then(|()| os::narrow_dir(path));
    made.map_err(|error| problem("use the folder", path, &error))
}

#[track_caller]
pub fn set_mode(path: &Path, mode: u32) -> Result<()> {
    may_wait();
    os::set_mode(path, mode).map_err(|error| problem("set the mode of", path, &error))
}

/// Replaces the file whole: a reader or a crash sees the old content or the new.
pub fn write(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    let draft = Draft::beside(path, bytes, |draft| os::set_mode(draft, mode));
    draft.and_then(|it| it.rename_to(path)).map_err(|error| problem("write", path, &error))
}

/// A whole file under a temporary name. It is removed when dropped.
pub struct Draft {
    path: tempfile::TempPath,
    /// Its lock tells `sweep` that the writer is alive.
    _open: Option<File>,
}

impl Draft {
    /// `allow` gives it the access that the file is to have.
    pub fn beside(
        path: &Path,
        bytes: &[u8],
        allow: impl FnOnce(&Path) -> io::Result<()>,
    ) -> io::Result<Self> {
        let dir = path.parent().unwrap_or(Path::new("."));
        sweep(dir);
        Self::in_dir(dir, bytes, allow)
    }

    /// It leaves the drafts of killed writes, which takes no time in a large folder.
    pub fn in_dir(
        dir: &Path,
        bytes: &[u8],
        allow: impl FnOnce(&Path) -> io::Result<()>,
    ) -> io::Result<Self> {
        may_wait();
        os::create_dirs(dir)?;
        let draft =
            tempfile::Builder::new().prefix(TEMPORARY_PREFIX).make_in(dir, os::create_private);
        let (mut file, path) = draft?.into_parts();
        let _ = file.lock();
        file.write_all(bytes)?;
        allow(&path)?;
        file.sync_all()?;
        Ok(Self { path, _open: os::RENAMES_OPEN_FILES.then_some(file) })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    pub fn rename_to(mut self, path: &Path) -> io::Result<()> {
        os::rename(&self.path, path).inspect_err(|_| os::make_removable(&self.path))?;
        self.path.disable_cleanup(true);
        os::sync_dir(path.parent().unwrap_or(Path::new(".")))
    }
}

pub fn write_if_changed(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    match read(path) {
        Ok(Some(present)) if *present == bytes => Ok(()),
        _ => write(path, bytes, mode),
    }
}

#[track_caller]
pub fn open(path: &Path) -> io::Result<Option<File>> {
    may_wait();
    match os::open(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        opened => opened.map(Some),
    }
}

pub fn read_open(file: &File) -> io::Result<Bytes> {
    let too_large = || io::Error::new(io::ErrorKind::FileTooLarge, "it is larger than 16 MiB");
    let size = file.metadata()?.len();
    if size > SIZE_LIMIT {
        return Err(too_large());
    }
    let mut bytes = Zeroizing::new(Vec::with_capacity(size as usize + 1));
    file.take(SIZE_LIMIT + 1).read_to_end(&mut bytes)?;
    if bytes.len() as u64 > SIZE_LIMIT { Err(too_large()) } else { Ok(bytes) }
}

/// `None` when there is no such file.
#[track_caller]
pub fn read(path: &Path) -> Result<Option<Bytes>> {
    may_wait();
    open(path)
        .and_then(|file| file.as_ref().map(read_open).transpose())
        .map_err(|error| problem("read", path, &error))
}

/// Removes a file or a folder; one that is not there is fine.
#[track_caller]
pub fn remove(path: &Path) -> Result<()> {
    may_wait();
    path.parent().inspect(|dir| sweep(dir));
    os::make_removable(path);
    let is_dir = fs::symlink_metadata(path).is_ok_and(|metadata| metadata.is_dir());
    match if is_dir { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(problem("remove", path, &error))
        }
        _ => Ok(()),
    }
}

/// The same, and then its folder if nothing else is there.
pub fn remove_with_parent(path: &Path) -> Result<()> {
    remove(path)?;
    path.parent().map(fs::remove_dir);
    Ok(())
}

/// Returns whether it removed the file. Unlike `remove`, it takes no time in a large folder.
pub fn unlink(path: &Path) -> bool {
    may_wait();
    fs::remove_file(path).is_ok()
}

/// Removes the drafts that killed writes left in `dir`, since they may hold secrets.
#[track_caller]
pub fn sweep(dir: &Path) {
    may_wait();
    // An empty draft may be one that its writer has not locked yet, and on Windows a whole one is
    // closed before its rename.
    let is_abandoned = |draft: File| {
        let is_old = |time: SystemTime| time.elapsed().is_ok_and(|age| age.as_secs() > 60);
        draft.metadata().is_ok_and(|it| {
            (it.len() > 0 && os::RENAMES_OPEN_FILES) || it.modified().is_ok_and(is_old)
        }) && draft.try_lock().is_ok()
    };
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        if entry.file_name().to_string_lossy().starts_with(TEMPORARY_PREFIX)
            && open(&entry.path()).ok().flatten().is_some_and(is_abandoned)
        {
            os::make_removable(&entry.path());
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// Differs when a file has changed. `None` for a file that is not there.
pub type Stamp = Option<os::FileFacts>;

#[track_caller]
pub fn stamp_of(path: &Path) -> Stamp {
    may_wait();
    os::facts_at(path).ok()
}

/// Whether a file is there that is not meant to be written, even by root.
#[track_caller]
pub fn is_read_only(path: &Path) -> bool {
    may_wait();
    fs::metadata(path)
        .is_ok_and(|metadata| metadata.permissions().readonly() || !os::may_write(path))
}

/// Opens a file to take a lock on. The kernel releases the lock when its holder ends.
pub fn lock_file(path: &Path) -> Result<File> {
    private_dir(path.parent().unwrap_or(path))?;
    os::open_private(path, OpenOptions::new().read(true).write(true))
        .map_err(|error| problem("open", path, &error))
}

pub fn wait_for_lock(path: &Path) -> Result<File> {
    let file = lock_file(path)?;
    file.lock().map_err(|error| problem("lock", path, &error))?;
    Ok(file)
}

/// Where a log goes when it is full.
pub fn rotated(path: &Path) -> PathBuf {
    path.with_added_extension("1")
}

/// Appends to a log that is kept, with the one before it, to about twice `limit` bytes.
#[track_caller]
pub fn append_bounded(path: &Path, bytes: &[u8], limit: u64) -> io::Result<()> {
    may_wait();
    if fs::metadata(path).is_ok_and(|metadata| metadata.len() + bytes.len() as u64 > limit) {
        os::rename(path, &rotated(path))?;
    }
    let mut file = os::open_private(path, OpenOptions::new().read(true).append(true))?;
    // A line that a crash or a full disk tore must not swallow the next one.
    let mut last = [b'\n'];
    if file.seek(SeekFrom::End(-1)).is_ok() {
        file.read_exact(&mut last)?;
    }
    if last != [b'\n'] {
        file.write_all(b"\n")?;
    }
    file.write_all(bytes)
}

/// Where a program would be found by a process with this `PATH` and working folder.
#[track_caller]
pub fn find_program(program: &str, path: &std::ffi::OsStr, cwd: &Path) -> Option<PathBuf> {
    may_wait();
    if program.contains(std::path::is_separator) {
        return os::program_at(cwd.join(program));
    }
    std::env::split_paths(path).find_map(|dir| os::program_at(cwd.join(dir).join(program)))
}

#[cfg(test)]
mod tests {
    #[test]
    #[cfg(debug_assertions)]
    #[should_panic(expected = "would stop the event loop")]
    fn a_debug_build_stops_at_a_look_at_the_disk_on_the_loop() {
        super::set_serving(true);
        super::exists("a".as_ref());
    }
}
