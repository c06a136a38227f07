//! Starts the daemon on demand, and other processes that outlive the command.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use super::connection::{self, ControlClient};
use super::{Shell, shell};
use crate::model::{Kind, Problem, Result};
use crate::platform::env::RESOLVING;
use crate::platform::state::Stored;
use crate::platform::{file, os};
use crate::service::Installed;

/// Longer than a daemon that is stopping may take to finish its requests.
const PATIENCE: Duration = Duration::from_secs(25);
const PAUSE: Duration = Duration::from_millis(10);
/// How often a service is asked to start, a second apart. launchd ignores that while the last
/// process is still ending.
const SERVICE_TRIES: u32 = 4;

/// Through the service, if one is installed and can start.
pub fn daemon(shell: &Shell) -> Result<ControlClient> {
    if shell.actual.get(RESOLVING).is_some() {
        return Err(Problem::failed("the daemon that ran this command has stopped", "try again"));
    }
    await_upgrade(shell)?;
    let service = Installed::load(&shell.paths)?;
    if !service.is_present() {
        return without_service(shell);
    }
    // Or one command would take the port back for the service, under the daemon of another.
    let _only = file::wait_for_lock(&shell.paths.state.join("start.lock"))?;
    let why = match through(&service, shell) {
        Ok(connection) => return Ok(connection),
        Err(problem) => problem,
    };
    service.system().release_port();
    let connection = without_service(shell).inspect_err(|_| service.system().reclaim_port())?;
    shell.note_once(format!(
        "the service did not start, so the daemon runs on demand: {}; {}",
        why.message, why.hint
    ));
    Ok(connection)
}

fn through(service: &Installed, shell: &Shell) -> Result<ControlClient> {
    for attempt in 0..SERVICE_TRIES * 100 {
        if let Some(connection) = connection::connect(shell)? {
            return Ok(connection);
        }
        if attempt % 100 == 0 {
            service.start()?;
        }
        std::thread::sleep(PAUSE);
    }
    let hint = "its log may say why, and `credkeep service install` writes it anew";
    Err(Problem::failed("it does not answer", hint))
}

/// Of two commands that do this at once, one's daemon gets the lock and both use that one.
fn without_service(shell: &Shell) -> Result<ControlClient> {
    let began = Instant::now();
    for attempt in 0.. {
        if let Some(connection) = connection::connect(shell)? {
            return Ok(connection);
        }
        if attempt % 25 == 0 {
            match on_demand() {
                Ok(()) => continue,
                Err(problem) if problem.kind == Kind::Mismatch => {}
                Err(problem) => return Err(problem),
            }
        }
        if began.elapsed() > PATIENCE {
            break;
        }
        std::thread::sleep(PAUSE);
    }
    let hint = "if its socket was deleted, end the `credkeep serve` process; then try again";
    Err(Problem::failed("a daemon holds the lock but does not answer on its socket", hint))
}

/// Between the old daemon and the new, none listens, and none must be started. Returns whether an
/// upgrade was under way.
pub fn await_upgrade(shell: &Shell) -> Result<bool> {
    let path = shell.paths.upgrade_lock();
    let is_under_way =
        file::open(&path).ok().flatten().is_some_and(|lock| lock.try_lock_shared().is_err());
    is_under_way.then(|| file::wait_for_lock(&path)).transpose().map(|lock| lock.is_some())
}

/// Starts a daemon that takes over from the running one.
pub fn replacing() -> Result<()> {
    await_ready(Command::new(shell::own_path()?).args(["serve", "--detach", "--replace"]))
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
pub fn detach(arguments: impl IntoIterator<Item = impl Into<String>>) -> Result<()> {
    let arguments: Vec<_> = arguments.into_iter().map(Into::into).collect();
    os::spawn_detached(&shell::own_path()?, &arguments)
        .map_err(|error| Problem::failed(format!("cannot start: {error}"), "try again"))
}

pub fn report_ready(result: &Result<()>) {
    use std::io::Write;
    // The starter may have been interrupted, which is no reason to stop.
    let _ = writeln!(std::io::stdout(), "{}", serde_json::to_string(result).unwrap_or_default());
}
