//! The one writer of the user's own files. Other programs write them too, and take no lock.

#![allow(clippy::disallowed_methods, reason = "each way in starts with a call of `file`")]

use std::fs::{self, File, OpenOptions};
use std::io::{self, Seek, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use zeroize::Zeroizing;

use super::file::{self, Bytes};
use super::os::{self, Writers};
use crate::model::{Problem, Result};

const PAUSE: Duration = Duration::from_millis(5);
const PAUSES: usize = 200;
/// Where the system cannot tell of writers, a file must have been left alone for this long.
const SETTLE: Duration = Duration::from_millis(200);

/// The content, once no program has the file open for writing. `None` when there is no such file.
pub fn read_whole(path: &Path) -> Result<Option<Bytes>> {
    for _ in 0..PAUSES {
        match read_if_whole(path).map_err(|error| file::problem("read", path, &error))? {
            Version::BeingWritten => std::thread::sleep(PAUSE),
            Version::Whole(bytes) => return Ok(bytes),
        }
    }
    let message = format!("another program is writing {}", path.display());
    Err(Problem::failed(message, "let it finish, and try again"))
}

#[derive(PartialEq)]
enum Version {
    BeingWritten,
    Whole(Option<Bytes>),
}

fn read_if_whole(path: &Path) -> io::Result<Version> {
    let Some(file) = file::open(path)? else { return Ok(Version::Whole(None)) };
    let is_fresh =
        || Ok::<_, io::Error>(file.metadata()?.modified()?.elapsed().is_ok_and(|age| age < SETTLE));
    Ok(match os::without_writers(&file, || file::read_open(&file)) {
        (Writers::Some, _) => Version::BeingWritten,
        (Writers::Unknown, _) if is_fresh()? => Version::BeingWritten,
        (_, bytes) => Version::Whole(Some(bytes?)),
    })
}

fn is_still(path: &Path, before: Option<&Bytes>) -> io::Result<bool> {
    Ok(read_if_whole(path)? == Version::Whole(before.cloned()))
}

/// For a command that has other things to change first.
pub fn check_writable(path: &Path) -> Result<()> {
    match file::is_read_only(path) {
        true => Err(Problem::invalid(
            format!("{} is read-only", path.display()),
            "make it writable, and try again",
        )),
        false => Ok(()),
    }
}

/// Rewrites the file, and keeps its symlinks, hard links, owner and mode. `change` returns `None` to
/// leave it alone. What another program writes meanwhile is never overwritten.
pub fn edit(path: &Path, change: impl FnOnce(&[u8]) -> Result<Option<Vec<u8>>>) -> Result<()> {
    let target = follow_links(path);
    let before = read_whole(&target)?;
    let Some(after) = change(before.as_deref().map_or(&[], Vec::as_slice))? else { return Ok(()) };
    let after = Zeroizing::new(after);
    check_writable(path)?;

    let has_other_names = os::facts_at(&target).is_ok_and(|facts| facts.links > 1);
    let by_rename = || {
        replace_if_still(&target, before.as_ref(), &after, |draft| os::copy_access(&target, draft))
    };
    // A file that is mounted, another user's, or in a folder that is not ours cannot be replaced.
    let cannot_be_replaced = |error: &io::Error| {
        use io::ErrorKind::{CrossesDevices, PermissionDenied, ReadOnlyFilesystem, ResourceBusy};
        os::RENAMES_OPEN_FILES
            && matches!(
                error.kind(),
                CrossesDevices | PermissionDenied | ReadOnlyFilesystem | ResourceBusy
            )
    };
    let written = match &before {
        Some(before) if has_other_names => overwrite_if_still(&target, before, &after),
        Some(before) => match by_rename() {
            Err(error) if cannot_be_replaced(&error) => overwrite_if_still(&target, before, &after),
            replaced => replaced,
        },
        None => by_rename(),
    };
    if written.map_err(|error| file::problem("write", path, &error))? {
        return Ok(());
    }
    let message = format!("{} changed while credkeep was editing it", path.display());
    Err(Problem::failed(message, "run the command again"))
}

/// Replaces the file whole, unless it is no longer `before`. Returns whether it did.
pub fn replace_if_still(
    path: &Path,
    before: Option<&Bytes>,
    after: &[u8],
    allow: impl FnOnce(&Path) -> io::Result<()>,
) -> io::Result<bool> {
    let draft = file::Draft::beside(path, after, allow)?;
    if !is_still(path, before)? {
        return Ok(false);
    }
    // After a swap the old file can be looked at once more, and put back for a writer that came late.
    if before.is_none() || os::swap(draft.path(), path).is_err() {
        return draft.rename_to(path).map(|()| true);
    }
    let is_replaced = is_still(draft.path(), before).unwrap_or(true);
    if !is_replaced {
        os::swap(draft.path(), path)?;
    }
    os::sync_dir(path.parent().unwrap_or(path)).map(|()| is_replaced)
}

/// Each step leaves a whole file: the old or the new, with at most some blank lines after it.
fn overwrite_if_still(path: &Path, before: &Bytes, after: &[u8]) -> io::Result<bool> {
    if !is_still(path, Some(before))? {
        return Ok(false);
    }
    let mut file = OpenOptions::new().write(true).open(path)?;
    let length = before.len().max(after.len());
    // A full disk shows here, before a byte of the content has changed.
    if let Err(error) = append_newlines(&mut file, length - before.len()) {
        return file.set_len(before.len() as u64).and(Err(error));
    }
    let mut padded = Zeroizing::new(vec![b'\n'; length]);
    padded[..after.len()].copy_from_slice(after);
    file.rewind()?;
    file.write_all(&padded)?;
    file.set_len(after.len() as u64)?;
    file.sync_all().map(|()| true)
}

fn append_newlines(file: &mut File, count: usize) -> io::Result<()> {
    file.seek(io::SeekFrom::End(0))?;
    file.write_all(&vec![b'\n'; count])?;
    file.sync_all()
}

/// Unlike `canonicalize`, this works when the target is still to be made.
fn follow_links(path: &Path) -> PathBuf {
    let next = |path: &PathBuf| Some(path.parent()?.join(fs::read_link(path).ok()?));
    std::iter::successors(Some(path.to_owned()), next).take(40).last().unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn file_with(text: &str) -> (tempfile::TempDir, PathBuf) {
        let dir = tempfile::tempdir().unwrap();
        let path = dir.path().join("config");
        fs::write(&path, text).unwrap();
        (dir, path)
    }

    fn write(path: &Path, text: &str) -> Result<()> {
        edit(path, |_| Ok(Some(text.into())))
    }

    #[test]
    fn each_name_of_a_file_gets_the_change() {
        let (dir, path) = file_with("old and long");
        let other = dir.path().join("other");
        fs::hard_link(&path, &other).unwrap();
        for text in ["short", "longer than ever before"] {
            write(&path, text).unwrap();
            assert_eq!(fs::read_to_string(&other).unwrap(), text);
        }
    }

    #[test]
    fn a_read_only_file_is_refused() {
        let (_dir, path) = file_with("old");
        os::set_mode(&path, 0o400).unwrap();
        assert!(write(&path, "new").unwrap_err().message.ends_with("is read-only"));
        assert_eq!(fs::read_to_string(&path).unwrap(), "old");
        os::make_removable(&path);
    }

    #[test]
    fn a_change_since_the_read_is_kept() {
        let (dir, path) = file_with("old");
        let overtaken = |_: &[u8]| {
            fs::write(&path, "theirs").unwrap();
            Ok(Some("ours".into()))
        };
        assert!(edit(&path, overtaken).unwrap_err().message.contains("changed while"));
        assert_eq!(fs::read_to_string(&path).unwrap(), "theirs");
        assert_eq!(dir.path().read_dir().unwrap().count(), 1);
    }
}
