//! Files, with the access that a mode gives.

use std::fs::{self, DirBuilder, File, Metadata, OpenOptions, Permissions};
use std::io;
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt, PermissionsExt};
use std::path::{Path, PathBuf};

use crate::model::{Time, text};
use crate::platform::file::may_wait;
use crate::platform::os::FileFacts;

/// Whether a file that is open can be renamed or replaced with no harm to any reader.
pub const RENAMES_OPEN_FILES: bool = true;

/// Each folder that this makes is private.
pub fn create_dirs(path: &Path) -> io::Result<()> {
    may_wait();
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

pub fn narrow_dir(path: &Path) -> io::Result<()> {
    let metadata = fs::metadata(path)?;
    if metadata.uid() != rustix::process::geteuid().as_raw() {
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, "another user owns it"));
    }
    if metadata.mode() & 0o077 == 0 { Ok(()) } else { set_mode(path, 0o700) }
}

/// Fails if the file is there.
pub fn create_private(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).write(true).create_new(true).mode(0o600).open(path)
}

/// Makes the file, private, if it is not there.
pub fn open_private(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    options.create(true).mode(0o600).open(path)
}

/// Opens without waiting, so that a FIFO in a file's place cannot stall the daemon.
pub fn open(path: &Path) -> io::Result<File> {
    OpenOptions::new().read(true).custom_flags(libc::O_NONBLOCK).open(path)
}

/// Whether a read that failed so can work later with no event, as after a lack of descriptors.
pub fn may_pass(error: &io::Error) -> bool {
    let lasting = [libc::EACCES, libc::EISDIR, libc::ENOTDIR, libc::ELOOP];
    error.raw_os_error().is_some_and(|code| !lasting.contains(&code))
}

pub fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    fs::set_permissions(path, Permissions::from_mode(mode))
}

pub fn has_mode(path: &Path, mode: u32) -> bool {
    may_wait();
    fs::metadata(path).is_ok_and(|metadata| metadata.mode() & 0o777 == mode)
}

pub fn copy_access(from: &Path, to: &Path) -> io::Result<()> {
    let Ok(wanted) = fs::metadata(from) else { return Ok(()) };
    let present = fs::metadata(to)?;
    if (present.uid(), present.gid()) != (wanted.uid(), wanted.gid()) {
        std::os::unix::fs::chown(to, Some(wanted.uid()), Some(wanted.gid()))?;
    }
    set_mode(to, wanted.mode() & 0o777)
}

pub fn may_write(path: &Path) -> bool {
    rustix::fs::access(path, rustix::fs::Access::WRITE_OK).is_ok()
}

pub fn others_can_read(path: &Path) -> bool {
    may_wait();
    fs::metadata(path).is_ok_and(|metadata| metadata.is_file() && metadata.mode() & 0o044 != 0)
}

/// The command that makes a file private.
pub fn narrowing_command(path: &Path) -> String {
    format!("chmod 600 {}", text::shell_word(&path.to_string_lossy()))
}

pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    may_wait();
    fs::rename(from, to)
}

/// Gives each file the other's name, at once. Not every file system can.
pub fn swap(one: &Path, other: &Path) -> io::Result<()> {
    use rustix::fs::{CWD, RenameFlags, renameat_with};
    Ok(renameat_with(CWD, one, CWD, other, RenameFlags::EXCHANGE)?)
}

/// Makes a rename in `dir` outlast a power cut.
pub fn sync_dir(dir: &Path) -> io::Result<()> {
    File::open(dir)?.sync_all()
}

/// Lifts whatever would keep its owner from deleting a file or a tree.
pub fn make_removable(_: &Path) {}

fn facts(m: Metadata) -> FileFacts {
    let exact = |seconds: i64, rest: i64| seconds.wrapping_mul(1_000_000_000).wrapping_add(rest);
    FileFacts {
        identity: (m.dev(), m.ino()),
        links: m.nlink(),
        changed: Time::from_seconds(m.ctime()),
        version: [
            m.size() as i64,
            exact(m.mtime(), m.mtime_nsec()),
            exact(m.ctime(), m.ctime_nsec()),
        ],
    }
}

pub fn facts_at(path: &Path) -> io::Result<FileFacts> {
    may_wait();
    path.metadata().map(facts)
}

pub fn facts_of(file: &File) -> io::Result<FileFacts> {
    file.metadata().map(facts)
}

/// The file that runs when `path` is given as a program.
pub fn program_at(path: PathBuf) -> Option<PathBuf> {
    fs::metadata(&path).is_ok_and(|it| it.is_file() && it.mode() & 0o111 != 0).then_some(path)
}

/// Makes `name` run `program`, which tells by that name what is meant. Only a link is replaced.
pub fn link_program(program: &Path, name: &Path, _command: &str) -> io::Result<PathBuf> {
    if name.is_symlink() {
        std::fs::remove_file(name)?;
    }
    std::os::unix::fs::symlink(program, name).map(|()| name.into())
}
