//! Writes generated config files, once what a tool saved in them has reached the user's own.
//!
//! | Beside each | Is |
//! | --- | --- |
//! | `*.generated` | What a save is a change to, so that it shows even to the next daemon |
//! | `*.next` | The same, while the file is being replaced |
//! | `*.saving` | A save, while it is written to the user's file. Then it becomes `*.generated` |

use std::path::{Path, PathBuf};
use std::sync::Arc;

use super::{READ_ONLY, earlier};
use crate::model::{Problem, Result, Time};
use crate::platform::file::{self, Bytes, Stamp};
use crate::platform::{Paths, notices, os, user_file};
use crate::profile::saved::{self, Save};
use crate::profile::view::{self, Front, Known, Renderer};

/// A tool that goes on saving gets its file left as it is, for now.
const TRIES: usize = 8;

pub struct ConfigJob {
    pub path: PathBuf,
    pub front: Front,
    /// Of the file as this daemon last wrote it.
    pub stamp: Stamp,
}

pub struct Writer<'a> {
    paths: &'a Paths,
    known: &'a Known,
    credentials: Arc<Bytes>,
    files: Renderer<'a>,
    now: Time,
}

impl<'a> Writer<'a> {
    pub fn new(
        paths: &'a Paths,
        [config, credentials]: [Arc<Bytes>; 2],
        known: &'a Known,
        now: Time,
    ) -> Self {
        Self { paths, known, files: Renderer::new(&config, &credentials, known), credentials, now }
    }

    /// Returns the file's stamp, or `None` where the next look must read it again.
    pub fn write(&mut self, ConfigJob { path, front, stamp: last }: &ConfigJob) -> Result<Stamp> {
        let [copy, next] = ["generated", "next"].map(|end| path.with_added_extension(end));
        for _ in 0..TRIES {
            let stamp = file::stamp_of(path);
            let present = user_file::read_whole(path)?;
            // A crash between the writes below leaves the new file beside the old copy.
            if present.is_some() && present == file::read(&next)? {
                rename(&next, &copy)?;
            }
            let is_replaced =
                stamp.zip(*last).is_some_and(|(now, last)| now.identity != last.identity);
            match (&file::read(&copy)?, &present) {
                (Some(generated), Some(saved)) if generated != saved => {
                    let is_applied = self.take_save(path, generated, saved, front)?;
                    let is_rewritten = is_replaced || saved::removes_lines(generated, saved);
                    if is_applied && is_rewritten && view::hides_lines(saved) {
                        // The log has it all the same.
                        let _ = self.note_rewrite("the change was applied, but it could not find hidden lines by their keys");
                    }
                }
                (Some(_), Some(_)) if is_replaced => self.note_rewrite("changed nothing")?,
                _ => {}
            }

            let text = self.files.render(front);
            let mode = if front.is_short || file::is_read_only(&self.paths.aws_config) {
                READ_ONLY
            } else {
                0o600
            };
            let is_it =
                |bytes: &Option<Bytes>| bytes.as_ref().is_some_and(|it| **it == text.as_bytes());
            if is_it(&present) && is_it(&file::read(&copy)?) {
                // The stamp changes with the mode.
                return if os::has_mode(path, mode) {
                    Ok(stamp)
                } else {
                    file::set_mode(path, mode).map(|()| None)
                };
            }
            file::write(&next, text.as_bytes(), READ_ONLY)?;
            let replaced =
                user_file::replace_if_still(path, present.as_ref(), text.as_bytes(), |it| {
                    os::set_mode(it, mode)
                });
            if replaced.map_err(|error| file::problem("write", path, &error))? {
                rename(&next, &copy)?;
                // The stamp must be of this text, and a tool may have written already.
                let stamp = file::stamp_of(path);
                return Ok(if is_it(&file::read(path)?) { stamp } else { None });
            }
            file::remove(&next)?;
        }
        Ok(None)
    }

    /// Applies the save or keeps it aside, once, and returns whether it applied it. With an error
    /// it has done neither, and can be tried again.
    fn take_save(
        &mut self,
        path: &Path,
        generated: &[u8],
        saved: &[u8],
        front: &Front,
    ) -> Result<bool> {
        let [copy, saving] = ["generated", "saving"].map(|end| path.with_added_extension(end));
        // Then it may have been applied, and the user may have undone it since.
        let was_begun = file::read(&saving)?.is_some();
        file::write(&saving, saved, READ_ONLY)?;
        let save = Save { generated, saved, front, salt: &self.known.salt };
        let applied = self.apply(&save, was_begun);
        if let Err(problem) = &applied
            && let Err(problem) = self.rescue(&save, problem)
        {
            return if was_begun { Err(problem) } else { file::remove(&saving).and(Err(problem)) };
        }
        // A rename needs no room on the disk.
        rename(&saving, &copy).map(|()| applied.is_ok())
    }

    fn apply(&mut self, save: &Save, was_begun: bool) -> Result<()> {
        let (paths, mut outcome) = (self.paths, None);
        user_file::edit(&paths.aws_config, |before| {
            let doubt = |why| Problem::invalid(why, "");
            let after =
                saved::carry_over(save, before, || earlier::read_all(paths)).map_err(doubt)?;
            let is_change = after != before;
            if is_change && was_begun {
                return Err(doubt("the daemon was stopped while it applied that"));
            }
            let is_kept = is_change && !before.is_empty() && !after.starts_with(before);
            let kept = is_kept.then(|| earlier::keep(paths, before, self.now)).transpose()?;
            outcome = Some((
                Renderer::new(&after, &self.credentials, self.known),
                kept.filter(|_| saved::removes_lines(before, &after)),
                saved::removed_sections(before, &after).join(", "),
            ));
            Ok(is_change.then_some(after))
        })?;
        let Some((files, kept, sections)) = outcome else { return Ok(()) };
        self.files = files;
        if let Some(kept) = kept {
            let (real, kept, days) =
                (paths.show(&paths.aws_config), paths.show(&kept), earlier::KEPT_DAYS);
            let what = match sections.is_empty() {
                true => format!("lines from {real}"),
                false => format!(
                    "{sections} from {real}; if it chose them by their keys, it may have chosen wrongly, and needs --bare"
                ),
            };
            let text = format!(
                "a program under credkeep removed {what}; the earlier version is in {kept} for {days} days"
            );
            // The log has it all the same.
            let _ = notices::add(paths, &text, self.now);
        }
        Ok(())
    }

    fn rescue(&self, save: &Save, why: &Problem) -> Result<()> {
        let kept = notices::rescue_path(self.paths, "config", &save.front.grant, self.now);
        file::write(&kept, save.saved, 0o600)?;
        let text = format!(
            "a program saved settings under credkeep that did not reach {}: {}; run it again with --bare or outside credkeep, and delete its version, {}",
            self.paths.show(&self.paths.aws_config),
            why.message,
            self.paths.show(&kept)
        );
        notices::add(self.paths, &text, self.now).inspect_err(|_| drop(file::remove(&kept)))
    }

    /// For a tool that may have missed a hidden line: one that replaces the file, as `sed -i` does,
    /// or drops lines. `aws configure set` does neither.
    fn note_rewrite(&self, outcome: &str) -> Result<()> {
        let text = format!(
            "a program rewrote its config file under credkeep, and {outcome}; if it looked for a role, a key or a command in {}, run it again with --bare",
            self.paths.show(&self.paths.aws_config)
        );
        notices::add(self.paths, &text, self.now)
    }
}

fn rename(from: &Path, to: &Path) -> Result<()> {
    os::rename(from, to).map_err(|error| file::problem("write", to, &error))
}
