//! One prompt at a time on a terminal, though a tool such as Terraform runs many commands at once.
//!
//! A turn is a lock, and beside it a note of who holds it. A helper may itself run credkeep, and so
//! wait for somebody who waits for its turn. That inner command deletes the note, which tells the
//! holder to let go.
//!
//! A sign-in has a turn of a second kind, which lasts until the daemon has its answer. So those that
//! waited for it have nothing left to ask.

use std::fs::{File, TryLockError};
use std::io::Write;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::shell::Shell;
use crate::platform::env::RESOLVING;
use crate::platform::{file, os};

/// After this, a second prompt is better than none.
const PATIENCE: Duration = Duration::from_secs(120);
const PAUSE: Duration = Duration::from_millis(20);

/// It lasts until it is dropped.
pub struct Turn {
    _lock: File,
    note: PathBuf,
    pub has_waited: bool,
}

const PROMPT: &str = "turn";
const SIGN_IN: &str = "sign-in";

/// The note.
struct Holder {
    pid: i32,
    run_id: String,
}

fn path(shell: &Shell, kind: &str, extension: &str) -> PathBuf {
    shell.paths.runtime.join(format!("{kind}-{}.{extension}", os::terminal_id()))
}

impl Holder {
    fn read(shell: &Shell, kind: &str) -> Option<Self> {
        let bytes = file::read(&path(shell, kind, "holder")).ok()??;
        let (pid, run_id) = str::from_utf8(&bytes).ok()?.split_once(' ')?;
        Some(Self { pid: pid.parse().ok()?, run_id: run_id.into() })
    }

    /// It is known by its id in the variables or, where those were cleared, as an ancestor.
    fn has_started(&self, shell: &Shell) -> bool {
        shell.actual.get(RESOLVING) == Some(&self.run_id)
            || os::descends_from(std::process::id() as i32, self.pid)
    }

    fn waits_for_this(&self, shell: &Shell) -> bool {
        self.pid == std::process::id() as i32 || self.has_started(shell)
    }
}

impl Turn {
    /// Waits for the turn. `run_id` is that of the helper that it is for, or empty. Where there is
    /// no turn to be had, the caller goes on without.
    pub fn take(shell: &Shell, run_id: &str) -> Option<Self> {
        if !shell.has_terminal() {
            return None;
        }
        end_outer(shell);
        Self::wait(shell, PROMPT, run_id)
    }

    pub fn for_sign_in(shell: &Shell) -> Option<Self> {
        shell.has_terminal().then(|| Self::wait(shell, SIGN_IN, ""))?
    }

    fn wait(shell: &Shell, kind: &str, run_id: &str) -> Option<Self> {
        let (lock, began) = (file::lock_file(&path(shell, kind, "lock")).ok()?, Instant::now());
        let mut has_waited = false;
        while let Err(error) = lock.try_lock() {
            // A job that is suspended, or in the background, asks nobody.
            let is_in_vain = Holder::read(shell, kind).is_some_and(|it| {
                os::is_other_job(it.pid) || (kind == SIGN_IN && it.waits_for_this(shell))
            });
            if !matches!(error, TryLockError::WouldBlock)
                || is_in_vain
                || began.elapsed() > PATIENCE
            {
                return None;
            }
            std::thread::sleep(PAUSE);
            has_waited = true;
        }
        let note = path(shell, kind, "holder");
        // A holder that Ctrl-C ended has left its own.
        file::unlink(&note);
        let text = format!("{} {run_id}", std::process::id());
        os::create_private(&note).and_then(|mut it| it.write_all(text.as_bytes())).ok()?;
        Some(Self { _lock: lock, note, has_waited })
    }

    pub fn is_over(&self) -> bool {
        file::is_missing(&self.note)
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        file::unlink(&self.note);
    }
}

/// Ends the turn of the helper that runs this command, if one does.
pub(super) fn end_outer(shell: &Shell) {
    if Holder::read(shell, PROMPT).is_some_and(|holder| holder.has_started(shell)) {
        file::unlink(&path(shell, PROMPT, "holder"));
    }
}
