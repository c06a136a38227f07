//! Writes generated config files, once what a tool saved in them has reached the user's own.
//!
//! Beside each is a copy as it was generated, so that a change shows even to the next daemon.

use std::fs::File;
use std::io::Seek;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::READ_ONLY;
use crate::model::{Problem, Result, Time};
use crate::platform::Paths;
use crate::platform::file::{self, Bytes, Stamp};
use crate::platform::os::{self, Writers};
use crate::platform::user_file;
use crate::profile::saved;
use crate::profile::view::{Files, Front};

const WRITER_PAUSE: Duration = Duration::from_millis(5);
const WRITER_PAUSES: usize = 100;

struct Writer<'a, R> {
    paths: &'a Paths,
    read: R,
    files: Files,
    now: Time,
    notes: Vec<String>,
}

type Written = (PathBuf, Front, Result<Stamp>);

/// `read` parses a version of the user's config file, which is now `text`.
pub fn write_all(
    paths: &Paths,
    text: &[u8],
    read: impl Fn(&[u8]) -> Files,
    jobs: Vec<(PathBuf, Front)>,
    now: Time,
) -> (Vec<Written>, Vec<String>) {
    let mut writer = Writer { paths, files: read(text), read, now, notes: Vec::new() };
    let write = |(path, front): (PathBuf, Front)| {
        let stamp = writer.write(&path, &front);
        (path, front, stamp)
    };
    let written = jobs.into_iter().map(write).collect();
    (written, writer.notes)
}

/// The content, once the tool that writes it has closed it.
fn read_whole(mut file: &File, path: &Path) -> Result<Bytes> {
    for _ in 0..WRITER_PAUSES {
        match os::without_writers(file, || file.rewind().and_then(|()| file::read_open(file))) {
            (Writers::Some, _) => std::thread::sleep(WRITER_PAUSE),
            (_, read) => return read.map_err(|error| file::problem("read", path, &error)),
        }
    }
    let message = format!("a program has {} open for writing", path.display());
    Err(Problem::failed(message, "let it finish, and try again"))
}

impl<R: Fn(&[u8]) -> Files> Writer<'_, R> {
    fn write(&mut self, path: &Path, front: &Front) -> Result<Stamp> {
        let [copy, next] = ["generated", "next"].map(|end| path.with_added_extension(end));
        let mut old = file::open(path).map_err(|error| file::problem("read", path, &error))?;
        let stamp = file::stamp_of(path);
        let present = old.as_ref().map(|old| read_whole(old, path)).transpose()?;
        // A crash between the writes below leaves the new file beside the old copy.
        let is_torn = present.is_some() && present == file::read(&next)?;
        let generated = if is_torn { present.clone() } else { file::read(&copy)? };
        if let (Some(generated), Some(present)) = (&generated, &present) {
            self.carry_over(generated, present, front)?;
        }
        let text = self.files.render(front);
        let mode = if file::is_read_only(&self.paths.aws_config) { READ_ONLY } else { 0o600 };
        let is_it =
            |bytes: &Option<Bytes>| bytes.as_ref().is_some_and(|it| **it == text.as_bytes());
        if is_it(&present) && is_it(&generated) && !is_torn {
            if os::has_mode(path, mode) {
                return Ok(stamp);
            }
            // The stamp has changed with the mode, so the next look reads the file again.
            return file::set_mode(path, mode).map(|()| None);
        }
        file::write(&next, text.as_bytes(), READ_ONLY)?;
        let replace = || file::write(path, text.as_bytes(), mode);
        // Not every file system on Windows replaces a file that is open.
        replace().or_else(|problem| old.take().map(drop).map_or(Err(problem), |()| replace()))?;
        os::rename(&next, &copy).map_err(|error| file::problem("write", &copy, &error))?;
        // A tool that opened the old file just before it was replaced has written there.
        if let (Some(old), Some(present)) = (&old, &present) {
            self.carry_over(present, &read_whole(old, path)?, front)?;
        }
        // The stamp must be of this text, and a tool may have written already.
        let stamp = file::stamp_of(path);
        Ok(if is_it(&file::read(path)?) { stamp } else { None })
    }

    /// What cannot be carried over is kept in the state folder, with a note.
    fn carry_over(&mut self, generated: &[u8], saved: &[u8], front: &Front) -> Result<()> {
        if saved == generated || saved.is_empty() {
            return Ok(());
        }
        let real = &self.paths.aws_config;
        let mut files = None;
        let edited = user_file::edit(real, |bytes| {
            let refused = |why| Problem::invalid(why, "");
            let changed = saved::carry_over(generated, saved, bytes, front).map_err(refused)?;
            if changed != bytes && file::is_read_only(real) {
                return Err(refused("that file is read-only"));
            }
            files = Some((self.read)(&changed));
            Ok(Some(changed).filter(|changed| changed != bytes))
        });
        match (edited, files) {
            (Ok(()), Some(files)) => self.files = files,
            (Ok(()), None) => {}
            (Err(problem), _) => {
                let name = format!("rescued-config-{}-{}", front.grant, self.now.millis());
                let kept = self.paths.state.join(name);
                file::write(&kept, saved, 0o600)?;
                self.notes.push(format!(
                    "a program saved settings under credkeep that did not reach {}: {}; they are now in {}",
                    self.paths.show(real),
                    problem.message,
                    self.paths.show(&kept)
                ));
            }
        }
        Ok(())
    }
}
