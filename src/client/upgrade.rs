//! Replaces a daemon of an earlier release, under the programs that it serves.

use std::net::{Ipv4Addr, TcpListener};
use std::time::{Duration, Instant};

use serde_json::Value;

use super::connection::{ControlClient, connect};
use super::shell::{self, Shell};
use super::start;
use crate::daemon::Inheritance;
use crate::model::control::{Started, Status, Target};
use crate::model::{Credentials, Id, Result, VERSION, call};
use crate::platform::file;
use crate::resolve::process;
use crate::service;

/// Longer than a stopping daemon keeps its port.
const PORT_PATIENCE: Duration = Duration::from_secs(5);

fn is_older(theirs: &str, ours: &str) -> bool {
    matches!([theirs, ours].map(semver::Version::parse), [Ok(theirs), Ok(ours)] if theirs < ours)
}

fn older(shell: &Shell) -> Result<Option<(ControlClient, Status)>> {
    let Some(mut connection) = connect(shell)? else { return Ok(None) };
    let status = connection.call_as::<Status>(shell, VERSION, &call::Status { folder: None });

    Ok(status.ok().filter(|it| is_older(&it.version, VERSION)).map(|status| (connection, status)))
}

/// Whether the daemon was an older one, and another now runs. Of the commands that find it at
/// once, one replaces it and the rest wait.
pub fn replace_if_older(shell: &Shell) -> Result<bool> {
    let path = shell.paths.upgrade_lock();
    let waited = start::await_upgrade(shell)?;
    if older(shell)?.is_none() {
        return Ok(waited);
    }
    let _only = file::wait_for_lock(&path)?;
    let Some((connection, status)) = older(shell)? else { return Ok(true) };
    if status.started != Started::Service {
        start::replacing()?;
    } else if service::runs(&shell.paths, &shell::own_path()?) {
        connection.stop(shell)?;
        // Where that fails, the next call starts a daemon on demand, and says why.
        let _ = service::start_if_installed(&shell.paths);
    } else {
        shell.note_once(
            "the service runs another binary; `credkeep service install` moves it to this one"
                .into(),
        );
        return Ok(false);
    }
    shell.note_once(format!("replaced the daemon of credkeep {} with {VERSION}", status.version));
    Ok(true)
}

/// In the new daemon: ends the old one, and takes its port and what it holds.
pub fn succeed(shell: &Shell) -> Result<Option<(TcpListener, Inheritance)>> {
    let Some((mut connection, status)) = older(shell)? else { return Ok(None) };
    let signed_in = status.sign_ins.iter().flat_map(|sign_in| &sign_in.covers);
    let held =
        signed_in.filter_map(|id| Some((id.clone(), held(shell, &mut connection, &status, id)?)));
    let inheritance = held.collect();
    // Two cannot listen at once, so this tries without pause. A client is refused only in between.
    let (began, address) = (Instant::now(), (Ipv4Addr::LOCALHOST, status.port));
    let taking = std::thread::spawn(move || {
        loop {
            match TcpListener::bind(address) {
                Err(_) if began.elapsed() < PORT_PATIENCE => std::thread::yield_now(),
                bound => return bound.ok(),
            }
        }
    });
    connection.stop(shell)?;
    Ok(taking.join().ok().flatten().map(|socket| (socket, inheritance)))
}

/// The old daemon refuses this if it reads other files than the new one will.
fn held(
    shell: &Shell,
    connection: &mut ControlClient,
    status: &Status,
    id: &Id,
) -> Option<Credentials> {
    let own = status.ids.iter().filter(|cached| cached.id == *id);
    // What it hands out expires with the lease.
    let expiry = own.filter_map(|cached| cached.expires).min()?;
    let target = Target { id: Some(id.as_str().into()), ..Target::default() };
    let text = match connection.call_as(shell, &status.version, &call::Process(target)).ok()? {
        Value::String(text) => text,
        document => document.to_string(),
    };
    let credentials = process::parse(&file::Bytes::new(text.into())).ok()?;
    Some(Credentials { expiry: Some(expiry), ..credentials })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_daemon_that_is_known_to_be_older_is_replaced() {
        let found =
            ["0.9.0", "0.10.0-rc.1", "0.10.0", "0.11.0", ""].map(|it| is_older(it, "0.10.0"));
        assert_eq!(found, [true, true, false, false, false]);
    }
}
