//! Private folders, atomic writes, bounded reads and locks.

use std::fs::{self, DirBuilder, File, OpenOptions, Permissions};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, FileExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::SystemTime;

use zeroize::Zeroizing;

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
    Problem::failed(format!("cannot {verb} {}: {error}", path.display()), hint)
}

/// Creates the folder with mode 0700, or narrows it to that.
pub fn private_dir(path: &Path) -> Result<()> {
    let make = || {
        DirBuilder::new().recursive(true).mode(0o700).create(path)?;
        let metadata = fs::metadata(path)?;
        if metadata.uid() != rustix::process::geteuid().as_raw() {
            return Err(io::Error::new(io::ErrorKind::PermissionDenied, "another user owns it"));
        }
        if metadata.mode() & 0o077 != 0 {
            fs::set_permissions(path, Permissions::from_mode(0o700))?;
        }
        Ok(())
    };
    make().map_err(|error| problem("use the folder", path, &error))
}

pub fn set_mode(path: &Path, mode: u32) -> Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
        .map_err(|error| problem("set the mode of", path, &error))
}

/// Replaces the file whole: a reader or a crash sees the old content or the new.
pub fn write(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    let replace = || {
        let dir = path.parent().unwrap_or(Path::new("."));
        DirBuilder::new().recursive(true).mode(0o700).create(dir)?;
        sweep(dir);
        let mut file = tempfile::Builder::new().prefix(TEMPORARY_PREFIX).tempfile_in(dir)?;
        // Tells `sweep` that the writer is alive.
        let _ = file.as_file().lock();
        file.as_file_mut().write_all(bytes)?;
        file.as_file().set_permissions(Permissions::from_mode(mode))?;
        file.as_file().sync_all()?;
        file.persist(path)?;
        File::open(dir)?.sync_all()
    };
    replace().map_err(|error| problem("write", path, &error))
}

pub fn write_if_changed(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    match read(path) {
        Ok(Some(present)) if *present == bytes => Ok(()),
        _ => write(path, bytes, mode),
    }
}

/// Rewrites a file of the user's, through symlinks and keeping its mode. `change` returns `None`
/// to leave it alone. An edit that someone else makes meanwhile is not overwritten.
pub fn edit(path: &Path, change: impl FnOnce(&[u8]) -> Result<Option<Vec<u8>>>) -> Result<()> {
    let target = follow_links(path);
    let before = read(&target)?;
    let Some(after) = change(before.as_deref().map_or(&[], Vec::as_slice))? else { return Ok(()) };
    let after = Zeroizing::new(after);
    if read(&target)? != before {
        let message = format!("{} changed while credkeep was editing it", path.display());
        return Err(Problem::failed(message, "run the command again"));
    }
    write(&target, &after, fs::metadata(&target).map_or(0o600, |meta| meta.mode() & 0o777))
}

/// Unlike `canonicalize`, this works when the target is still to be made.
fn follow_links(path: &Path) -> PathBuf {
    let next = |path: &PathBuf| Some(path.parent()?.join(fs::read_link(path).ok()?));
    std::iter::successors(Some(path.to_owned()), next).take(40).last().unwrap_or_default()
}

/// Opens without waiting, so that a FIFO in a file's place cannot stall the daemon.
pub fn open(path: &Path) -> io::Result<Option<File>> {
    match OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(path) {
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
pub fn read(path: &Path) -> Result<Option<Bytes>> {
    open(path)
        .and_then(|file| file.as_ref().map(read_open).transpose())
        .map_err(|error| problem("read", path, &error))
}

/// Removes a file or a folder; one that is not there is fine.
pub fn remove(path: &Path) -> Result<()> {
    path.parent().inspect(|dir| sweep(dir));
    let is_dir = fs::symlink_metadata(path).is_ok_and(|metadata| metadata.is_dir());
    match if is_dir { fs::remove_dir_all(path) } else { fs::remove_file(path) } {
        Err(error) if error.kind() != io::ErrorKind::NotFound => {
            Err(problem("remove", path, &error))
        }
        _ => Ok(()),
    }
}

/// Removes the drafts that killed writes left in `dir`, since they may hold secrets.
pub fn sweep(dir: &Path) {
    // An empty draft may be one that its writer has not locked yet.
    let is_abandoned = |draft: File| {
        let is_old = |time: SystemTime| time.elapsed().is_ok_and(|age| age.as_secs() > 60);
        draft.metadata().is_ok_and(|it| it.len() > 0 || it.modified().is_ok_and(is_old))
            && draft.try_lock().is_ok()
    };
    for entry in fs::read_dir(dir).into_iter().flatten().flatten() {
        if entry.file_name().to_string_lossy().starts_with(TEMPORARY_PREFIX)
            && open(&entry.path()).ok().flatten().is_some_and(is_abandoned)
        {
            let _ = fs::remove_file(entry.path());
        }
    }
}

/// Differs when a file has changed. `None` for a file that is not there.
pub type Stamp = Option<[i64; 7]>;

pub fn stamp(metadata: Option<&fs::Metadata>) -> Stamp {
    metadata.map(|m| {
        [
            m.dev() as i64,
            m.ino() as i64,
            m.size() as i64,
            m.mtime(),
            m.mtime_nsec(),
            m.ctime(),
            m.ctime_nsec(),
        ]
    })
}

pub fn stamp_of(path: &Path) -> Stamp {
    stamp(path.metadata().ok().as_ref())
}

pub fn has_mode(path: &Path, mode: u32) -> bool {
    fs::metadata(path).is_ok_and(|metadata| metadata.mode() & 0o777 == mode)
}

/// Whether a file is there that is not meant to be written, even by root.
pub fn is_read_only(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|metadata| {
        metadata.permissions().readonly()
            || rustix::fs::access(path, rustix::fs::Access::WRITE_OK).is_err()
    })
}

pub fn others_can_read(path: &Path) -> bool {
    fs::metadata(path).is_ok_and(|metadata| metadata.is_file() && metadata.mode() & 0o044 != 0)
}

/// Opens a file to take a lock on. The kernel releases the lock when its holder ends.
pub fn lock_file(path: &Path) -> Result<File> {
    private_dir(path.parent().unwrap_or(path))?;
    let mut options = OpenOptions::new();
    options.read(true).write(true).create(true).mode(0o600);
    options.open(path).map_err(|error| problem("open", path, &error))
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
pub fn append_bounded(path: &Path, bytes: &[u8], limit: u64) -> io::Result<()> {
    if fs::metadata(path).is_ok_and(|metadata| metadata.len() + bytes.len() as u64 > limit) {
        fs::rename(path, rotated(path))?;
    }
    let mut file =
        OpenOptions::new().read(true).append(true).create(true).mode(0o600).open(path)?;
    // A line that a crash or a full disk tore must not swallow the next one.
    let mut last = [b'\n'];
    file.read_at(&mut last, file.metadata()?.len().saturating_sub(1))?;
    if last != [b'\n'] {
        file.write_all(b"\n")?;
    }
    file.write_all(bytes)
}

/// Where a program would be found by a process with this `PATH` and working folder.
pub fn find_program(program: &str, path: &std::ffi::OsStr, cwd: &Path) -> Option<PathBuf> {
    let runs = |file: &PathBuf| {
        fs::metadata(file).is_ok_and(|metadata| metadata.is_file() && metadata.mode() & 0o111 != 0)
    };
    if program.contains('/') {
        return Some(cwd.join(program)).filter(runs);
    }
    std::env::split_paths(path).map(|dir| cwd.join(dir).join(program)).find(runs)
}
