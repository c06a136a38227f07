//! The command line's way to the daemon, which it starts on demand.

mod connection;
pub mod person;
pub mod portal;
pub mod shell;
pub mod start;

use serde::de::DeserializeOwned;

use crate::model::control::{Call, Opening};
use crate::model::{Kind, Result};
pub use connection::{Connection, PROMPTLY, connect, not_running};
use connection::{decode, gone, request};
pub use shell::Shell;

/// Starts the daemon if none runs.
pub fn call<T: DeserializeOwned>(shell: &Shell, call: Call) -> Result<T> {
    let open = || connect(shell)?.map_or_else(|| start::daemon(shell), Ok);
    match open()?.exchange(shell, call.clone(), None)? {
        Some(body) => decode(shell, &body),
        // A new daemon would not know that the code had been sent, nor of a grant half made.
        None if matches!(
            call,
            Call::Open(Opening { mfa_code: Some(_), .. })
                | Call::Login { mfa_code: Some(_), .. }
                | Call::Grant { .. }
        ) =>
        {
            Err(gone())
        }
        None => open()?.call(shell, call, None),
    }
}

/// For calls that only read: the daemon's answer, or one from this shell's own files where no
/// daemon runs or it reads other files.
pub fn call_or_read<T: DeserializeOwned>(shell: &Shell, call: Call) -> Result<T> {
    if let Some(mut connection) = connect(shell)? {
        match connection.call(shell, call.clone(), None) {
            Err(problem) if problem.kind == Kind::Mismatch => {
                shell.note_once(format!(
                    "{}; this answer is from this shell's files",
                    problem.message
                ));
            }
            answer => return answer,
        }
    }
    decode(
        shell,
        &crate::daemon::answer_alone(shell.env.clone(), shell.paths.clone(), request(shell, call))?,
    )
}

/// Returns when the daemon has gone, with whether there was one.
pub fn stop(shell: &Shell) -> Result<bool> {
    let Some(mut connection) = connect(shell)? else { return Ok(false) };
    connection.call::<()>(shell, Call::Stop, PROMPTLY)?;
    connection.lines().for_each(drop);
    Ok(true)
}
