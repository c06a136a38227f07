//! The command line's way to the daemon, which it starts on demand.

mod connection;
pub mod person;
pub mod portal;
pub mod shell;
pub mod start;

use crate::model::call::{self, Call};
use crate::model::{Kind, Result};
pub use connection::{Connection, PROMPTLY, connect, not_running};
use connection::{decode, gone, request};
pub use shell::Shell;

/// Starts the daemon if none runs.
pub fn call<C: Call>(shell: &Shell, call: C) -> Result<C::Reply> {
    let open = || connect(shell)?.map_or_else(|| start::daemon(shell), Ok);
    match open()?.exchange(shell, &call, None)? {
        Some(body) => decode(shell, &body),
        None if call.may_repeat() => open()?.call(shell, &call, None),
        None => Err(gone()),
    }
}

/// For calls that only read: the daemon's answer, or one from this shell's own files where no
/// daemon runs or it reads other files.
pub fn call_or_read<C: Call>(shell: &Shell, call: C) -> Result<C::Reply> {
    if let Some(mut connection) = connect(shell)? {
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
    let request = request(shell, &call)?;
    decode(shell, &crate::daemon::answer_alone(shell.env.clone(), shell.paths.clone(), request)?)
}

/// Returns when the daemon has gone, with whether there was one.
pub fn stop(shell: &Shell) -> Result<bool> {
    let Some(mut connection) = connect(shell)? else { return Ok(false) };
    connection.call(shell, &call::Stop, PROMPTLY)?;
    connection.lines().for_each(drop);
    Ok(true)
}
