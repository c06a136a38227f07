//! The command line's way to the daemon, which it starts on demand.

mod connection;
pub mod job;
pub mod parallel;
pub mod shell;
pub mod signer;
pub mod start;
pub mod turn;
pub mod upgrade;

use crate::model::call::Call;
use crate::model::{Kind, Result};
pub use connection::{ControlClient, PROMPTLY, connect, not_running};
use connection::{decode, gone, request};
pub use shell::Shell;

/// The daemon, if one runs. One of an earlier release is replaced first.
pub fn running(shell: &Shell) -> Result<Option<ControlClient>> {
    if upgrade::replace_if_older(shell)? { start::daemon(shell).map(Some) } else { connect(shell) }
}

/// The same, started if none runs.
pub fn started(shell: &Shell) -> Result<ControlClient> {
    running(shell)?.map_or_else(|| start::daemon(shell), Ok)
}

/// Starts the daemon if none runs.
pub fn call<C: Call>(shell: &Shell, call: C) -> Result<C::Reply> {
    let open = || connect(shell)?.map_or_else(|| start::daemon(shell), Ok);
    let attempt = || match open()?.exchange(shell, &call, None)? {
        Some(body) => decode(shell, &body),
        None if call.may_repeat() => open()?.call(shell, &call, None),
        None => Err(gone()),
    };
    match attempt() {
        Err(problem) if problem.kind == Kind::Mismatch => {
            // Another command may have replaced it since.
            upgrade::replace_if_older(shell).and_then(|_| attempt())
        }
        answer => answer,
    }
}

/// For calls that only read: the daemon's answer, or one from this shell's own files where no
/// daemon of this release runs.
pub fn call_or_read<C: Call>(shell: &Shell, call: C) -> Result<C::Reply> {
    if let Some(mut connection) = running(shell)? {
        match connection.call(shell, &call, None) {
            Err(problem) if problem.kind == Kind::Mismatch => {
                shell.note_once(format!(
                    "{}; this answer is from this shell's files",
                    problem.message
                ));
            }
            answer => return answer,
        }
    }
    answer_from_files(shell, &call)
}

fn answer_from_files<C: Call>(shell: &Shell, call: &C) -> Result<C::Reply> {
    let request = request(shell, call)?;
    decode(shell, &crate::daemon::answer_alone(shell.context(), request)?)
}

/// Returns when the daemon has gone, with whether there was one.
pub fn stop(shell: &Shell) -> Result<bool> {
    connect(shell)?.map_or(Ok(false), |connection| connection.stop(shell).map(|()| true))
}
