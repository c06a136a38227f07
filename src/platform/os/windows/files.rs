//! Files. Of a mode, the owner's write bit is the read-only attribute, and the rest is always an
//! access list for the owner alone.

use std::fs::{self, File, OpenOptions};
use std::io;
use std::os::windows::fs::OpenOptionsExt;
use std::os::windows::io::AsRawHandle;
use std::path::{Component, Path, PathBuf, Prefix};
use std::time::Duration;

use windows_sys::Win32::Foundation::{ERROR_SHARING_VIOLATION, GENERIC_READ, GENERIC_WRITE};
use windows_sys::Win32::Storage::FileSystem::*;

use super::security::{Descriptor, user_id};
use super::win32::{self, check, owned, wide};
use crate::model::{Time, text};
use crate::platform::file::may_wait;
use crate::platform::os::{FileFacts, Writers};

/// A reader that shares no write access could not open it under its new name.
pub const RENAMES_OPEN_FILES: bool = false;
const ADMINISTRATORS: &str = "S-1-5-32-544";
/// Everyone, users, authenticated users, interactive users and domain users.
const CROWDS: [&str; 5] = ["WD", "BU", "AU", "IU", "DU"];
/// What CreateProcess can run, in the order of the usual `PATHEXT`.
const PROGRAM_ENDINGS: [&str; 4] = ["com", "exe", "bat", "cmd"];
/// From 1601, in seconds.
const UNIX_EPOCH: i64 = 11_644_473_600;
const DRIVE_REMOTE: u32 = 4;

/// In the form that may be longer than 260 characters, where it has to be.
fn long(path: &Path) -> io::Result<PathBuf> {
    let path = std::path::absolute(path)?;
    let is_on_disk = matches!(path.components().next(), Some(Component::Prefix(it)) if matches!(it.kind(), Prefix::Disk(_)));
    let prefix = if is_on_disk && path.as_os_str().len() > 240 { r"\\?\" } else { "" };
    Ok([prefix.as_ref(), path.as_os_str()].into_iter().collect::<std::ffi::OsString>().into())
}

pub fn create_dirs(path: &Path) -> io::Result<()> {
    may_wait();
    let descriptor = Descriptor::private("OICI", "")?;
    let is_missing = |dir: &&Path| !dir.as_os_str().is_empty() && !dir.is_dir();
    for dir in path.ancestors().take_while(is_missing).collect::<Vec<_>>().into_iter().rev() {
        // SAFETY: the path ends with a NUL, and `descriptor` outlives the call.
        let made = unsafe { CreateDirectoryW(wide(long(dir)?).as_ptr(), &descriptor.attributes()) };
        check(made).or_else(|error| if dir.is_dir() { Ok(()) } else { Err(error) })?;
    }
    Ok(())
}

pub fn narrow_dir(path: &Path) -> io::Result<()> {
    let (path, user) = (long(path)?, user_id());
    let present = Descriptor::at(&path)?;
    // What an administrator makes belongs to the group.
    if ![&*user, ADMINISTRATORS].contains(&&*present.owner()?) {
        return Err(io::Error::new(io::ErrorKind::PermissionDenied, "another user owns it"));
    }
    let private = Descriptor::private("OICI", "")?;
    if present.trustees()? == private.trustees()? { Ok(()) } else { private.apply(&path) }
}

pub fn create_private(path: &Path) -> io::Result<File> {
    let (path, descriptor) = (wide(long(path)?), Descriptor::private("", "")?);
    // SAFETY: `path` ends with a NUL, and `descriptor` outlives the call.
    let handle = unsafe {
        owned(CreateFileW(
            path.as_ptr(),
            GENERIC_READ | GENERIC_WRITE,
            FILE_SHARE_READ | FILE_SHARE_WRITE | FILE_SHARE_DELETE,
            &descriptor.attributes(),
            CREATE_NEW,
            FILE_ATTRIBUTE_NORMAL,
            std::ptr::null_mut(),
        ))
    };
    handle.map(File::from)
}

pub fn open_private(path: &Path, options: &mut OpenOptions) -> io::Result<File> {
    match create_private(path) {
        Err(error) if error.kind() != io::ErrorKind::AlreadyExists => Err(error),
        _ => options.open(path),
    }
}

/// Shares every kind of access, so that no editor is kept from saving.
pub fn open(path: &Path) -> io::Result<File> {
    File::open(path)
}

/// Another program's hold on a file ends with no event, and a file on its way out is "denied".
pub fn may_pass(error: &io::Error) -> bool {
    error.raw_os_error().is_some()
}

/// Keeping writers out would fail their `open`, where Linux makes it wait.
pub fn without_writers<T>(_: &File, read: impl FnOnce() -> T) -> (Writers, T) {
    (Writers::Unknown, read())
}

pub fn gives_file_events(path: &Path) -> bool {
    let Some(Component::Prefix(prefix)) = path.components().next() else { return true };
    let (Prefix::Disk(letter) | Prefix::VerbatimDisk(letter)) = prefix.kind() else { return false };
    // SAFETY: the path ends with a NUL.
    unsafe { GetDriveTypeW(wide(format!(r"{}:\", char::from(letter))).as_ptr()) != DRIVE_REMOTE }
}

pub fn set_mode(path: &Path, mode: u32) -> io::Result<()> {
    let mut permissions = fs::metadata(path)?.permissions();
    if permissions.readonly() == (mode & 0o200 == 0) {
        return Ok(());
    }
    permissions.set_readonly(mode & 0o200 == 0);
    fs::set_permissions(path, permissions)
}

pub fn has_mode(path: &Path, mode: u32) -> bool {
    may_wait();
    fs::metadata(path).is_ok_and(|it| it.permissions().readonly() == (mode & 0o200 == 0))
}

pub fn copy_access(from: &Path, to: &Path) -> io::Result<()> {
    let Ok(metadata) = fs::metadata(from) else { return Ok(()) };
    Descriptor::at(&long(from)?)?.apply(&long(to)?)?;
    set_mode(to, if metadata.permissions().readonly() { 0o400 } else { 0o600 })
}

pub fn may_write(path: &Path) -> bool {
    // This asks for no right that another program's sharing could refuse, or be refused by.
    OpenOptions::new().access_mode(FILE_WRITE_ATTRIBUTES).open(path).is_ok()
}

pub fn others_can_read(path: &Path) -> bool {
    may_wait();
    let trustees = Descriptor::at(path).and_then(|it| it.trustees()).unwrap_or_default();
    path.is_file() && trustees.iter().any(|it| CROWDS.contains(&&**it))
}

pub fn narrowing_command(path: &Path) -> String {
    let (path, crowds) =
        (text::shell_word(&path.to_string_lossy()), "*S-1-1-0 *S-1-5-11 *S-1-5-32-545");
    format!("icacls {path} /inheritance:r /remove:g {crowds} /grant:r *{}:F", user_id())
}

/// A reader or a virus scanner that has either file open is waited for, for half a second.
pub fn rename(from: &Path, to: &Path) -> io::Result<()> {
    may_wait();
    let was_read_only = has_mode(to, 0o400) && set_mode(to, 0o600).is_ok();
    let is_held = |error: &io::Error| {
        error.kind() == io::ErrorKind::PermissionDenied || win32::is(error, ERROR_SHARING_VIOLATION)
    };
    let mut renamed = fs::rename(from, to);
    for pause in [1, 4, 15, 30, 50, 100, 100, 200] {
        if renamed.as_ref().is_err_and(is_held) {
            std::thread::sleep(Duration::from_millis(pause));
            renamed = fs::rename(from, to);
        }
    }
    renamed.inspect_err(|_| drop(was_read_only.then(|| set_mode(to, 0o400))))
}

pub fn swap(_: &Path, _: &Path) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// NTFS journals a rename.
pub fn sync_dir(_: &Path) -> io::Result<()> {
    Ok(())
}

pub fn make_removable(path: &Path) {
    match fs::symlink_metadata(path) {
        Ok(it) if it.is_file() => drop(set_mode(path, 0o600)),
        Ok(it) if it.is_dir() => {
            fs::read_dir(path)
                .into_iter()
                .flatten()
                .flatten()
                .for_each(|it| make_removable(&it.path()));
        }
        _ => {}
    }
}

pub fn facts_at(path: &Path) -> io::Result<FileFacts> {
    may_wait();
    let mut options = OpenOptions::new();
    options.access_mode(FILE_READ_ATTRIBUTES).custom_flags(FILE_FLAG_BACKUP_SEMANTICS);
    facts_of(&options.open(path)?)
}

pub fn facts_of(file: &File) -> io::Result<FileFacts> {
    let (mut it, mut times) = (BY_HANDLE_FILE_INFORMATION::default(), FILE_BASIC_INFO::default());
    let (handle, size) = (file.as_raw_handle(), size_of_val(&times) as u32);
    // SAFETY: `file` is open, and each buffer has the type that its call fills.
    unsafe {
        check(GetFileInformationByHandle(handle, &mut it))?;
        check(GetFileInformationByHandleEx(handle, FileBasicInfo, (&raw mut times).cast(), size))?;
    }
    let join = |high: u32, low: u32| u64::from(high) << 32 | u64::from(low);
    let changed = times.ChangeTime.max(times.LastWriteTime);
    Ok(FileFacts {
        identity: (it.dwVolumeSerialNumber.into(), join(it.nFileIndexHigh, it.nFileIndexLow)),
        links: it.nNumberOfLinks.into(),
        changed: Time::from_seconds(changed / 10_000_000 - UNIX_EPOCH),
        version: [join(it.nFileSizeHigh, it.nFileSizeLow) as i64, times.LastWriteTime, changed],
    })
}

/// npm puts a script for sh beside `npm.cmd`, so a file with no such ending is passed over.
pub fn program_at(path: PathBuf) -> Option<PathBuf> {
    let is_whole = path
        .extension()
        .is_some_and(|own| PROGRAM_ENDINGS.iter().any(|it| own.eq_ignore_ascii_case(it)));
    let completed = PROGRAM_ENDINGS.map(|ending| path.with_added_extension(ending));
    // An app's alias, such as the Store's python.exe, cannot be followed.
    let exists = |file: &PathBuf| file.symlink_metadata().is_ok_and(|it| !it.is_dir());
    is_whole.then_some(path).into_iter().chain(completed).find(exists)
}

/// Makes `name` run a command of `program`. A symlink needs a privilege, and a hard link would stay
/// behind at an upgrade, so this is a batch file.
pub fn link_program(program: &Path, name: &Path, command: &str) -> io::Result<PathBuf> {
    let (path, program) = (name.with_added_extension("cmd"), program.to_string_lossy());
    let line = format!("@\"{}\" {command} %*\r\n", program.replace('%', "%%"));
    let line = super::in_console_encoding(&line).ok_or(io::ErrorKind::InvalidFilename)?;
    fs::write(&path, line).map(|()| path)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_crowd_has_access_to_what_is_made_private() {
        let temporary = tempfile::tempdir().unwrap();
        let (dir, file) = (temporary.path().join(r"a\b"), temporary.path().join("file"));
        create_dirs(&dir).unwrap();
        drop(create_private(&file).unwrap());
        for path in [&dir, &temporary.path().join("a"), &file] {
            let descriptor = Descriptor::at(path).unwrap();
            assert_eq!(descriptor.owner().unwrap(), user_id());
            assert!(!descriptor.trustees().unwrap().iter().any(|it| CROWDS.contains(&&**it)));
        }
        assert!(!others_can_read(&file));
        Descriptor::private("", "(A;;FR;;;WD)").unwrap().apply(&file).unwrap();
        assert!(others_can_read(&file));
    }

    #[test]
    fn a_read_only_file_is_replaced() {
        let temporary = tempfile::tempdir().unwrap();
        let [from, to] = ["from", "to"].map(|name| temporary.path().join(name));
        fs::write(&from, "new").and(fs::write(&to, "old")).and(set_mode(&to, 0o400)).unwrap();
        rename(&from, &to).unwrap();
        assert_eq!(fs::read_to_string(&to).unwrap(), "new");
    }
}
