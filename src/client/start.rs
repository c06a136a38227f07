//! Starts the daemon on demand, and other processes that outlive the command.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use super::connection::{self, Connection};
use super::{Shell, shell};
use crate::model::{Kind, Problem, Result};
use crate::platform::env::RESOLVING;
use crate::service;

/// Longer than a daemon that is stopping may take to finish its requests.
const PATIENCE: Duration = Duration::from_secs(25);

/// Of two commands that do this at once, one's daemon gets the lock and both use that one.
pub fn daemon(shell: &Shell) -> Result<Connection> {
    if shell.actual.get(RESOLVING).is_some() {
        return Err(Problem::failed("the daemon that ran this command has stopped", "try again"));
    }
    let began = Instant::now();
    for attempt in 0.. {
        if attempt % 25 == 0 && !service::start_if_installed(&shell.paths)? {
            match on_demand() {
                Err(problem) if problem.kind != Kind::Mismatch => return Err(problem),
                _ => {}
            }
        }
        if let Some(connection) = connection::connect(shell)? {
            return Ok(connection);
        }
        if began.elapsed() > PATIENCE {
            break;
        }
        std::thread::sleep(Duration::from_millis(10));
    }
    let hint = "if its socket was deleted, end the `credkeep serve` process; then try again";
    Err(Problem::failed("a daemon holds the lock but does not answer on its socket", hint))
}

pub fn on_demand() -> Result<()> {
    await_ready(Command::new(shell::own_path()?).args(["serve", "--detach"]))
}

/// Runs `command`, which detaches, and reads the one line in which it says how the start went.
pub fn await_ready(command: &mut Command) -> Result<()> {
    let failed = |cause: &dyn std::fmt::Display| {
        Problem::failed(format!("the start failed: {cause}"), "run `credkeep serve` to see why")
    };
    command.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::null());
    let mut child = command.spawn().map_err(|error| failed(&error))?;
    let mut line = String::new();
    child.stdout.take().map(|stdout| BufReader::new(stdout).read_line(&mut line));
    let _ = child.wait();
    serde_json::from_str(&line).unwrap_or_else(|_| Err(failed(&"it ended without a word")))
}

/// The middle process of a start: it leaves the session, starts the real one and exits. So the
/// real one is no child of a program that `exec` becomes, which might wait for all its children.
pub fn detach(arguments: impl IntoIterator<Item = impl AsRef<std::ffi::OsStr>>) -> Result<()> {
    crate::platform::os::detach();
    let spawned = Command::new(shell::own_path()?).args(arguments).spawn();
    spawned
        .map(drop)
        .map_err(|error| Problem::failed(format!("cannot start: {error}"), "try again"))
}

pub fn report_ready(result: &Result<()>) {
    use std::io::Write;
    // The starter may have been interrupted, which is no reason to stop.
    let _ = writeln!(std::io::stdout(), "{}", serde_json::to_string(result).unwrap_or_default());
}
