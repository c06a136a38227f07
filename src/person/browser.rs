//! Opens a page in the person's browser.

use std::net::{Ipv4Addr, TcpListener};
use std::path::Path;
use std::process::{Child, Stdio};
use std::time::Duration;

use percent_encoding::{AsciiSet, CONTROLS, utf8_percent_encode};
use tokio::sync::oneshot;

use crate::client::Shell;
use crate::daemon;
use crate::model::step::Command;
use crate::model::{Problem, Result, Secret};
use crate::platform::{Clock, os, random};
use crate::resolve::process;
use crate::server::handover::{self, Handover};
use crate::server::{Connections, Listener};

const PATIENCE: Duration = Duration::from_secs(120);
/// What would end or escape the quotes in a line such as `sh -c 'open "%s"'`.
const ACTIVE: &AsciiSet = &CONTROLS.add(b'"').add(b'\'').add(b'`').add(b'$').add(b'\\').add(b' ');

pub fn is_over_ssh(shell: &Shell) -> bool {
    ["SSH_CONNECTION", "SSH_CLIENT", "SSH_TTY"].iter().any(|name| shell.env.get_os(name).is_some())
}

/// A loopback port for a browser to come to.
pub fn listen() -> std::io::Result<(u16, Listener)> {
    let socket = TcpListener::bind((Ipv4Addr::LOCALHOST, 0))?;
    Ok((socket.local_addr()?.port(), Listener::tcp(socket)?))
}

/// `open` gets a loopback URL that redirects to `link`, once. This returns when it has.
pub fn hand_over(shell: &Shell, link: Secret, open: impl FnOnce(&str) -> Result<()>) -> Result<()> {
    let hint = "check BROWSER and the setting console_browser, or use --print";
    daemon::block_on(async {
        let (port, listener) = listen().map_err(|error| {
            Problem::failed(format!("cannot listen for the browser: {error}"), hint)
        })?;
        let (path, (taken, is_taken)) = (format!("/{}", random::hex(16)?), oneshot::channel());
        let (connections, clock) = (Connections::new(), Clock::new(&shell.env));
        let deadline = clock.now() + PATIENCE;
        open(&format!("http://127.0.0.1:{port}{path}"))?;
        let handover = Handover { link, taken };
        tokio::task::spawn_local(handover::serve(connections.clone(), listener, path, handover));
        tokio::select! {
            _ = is_taken => {}
            () = clock.sleep_until(deadline) => {
                return Err(Problem::failed("no browser came for the link in 2 minutes", hint));
            }
        }
        let _ = tokio::time::timeout(Duration::from_secs(1), connections.drain()).await;
        Ok(())
    })
}

/// With `BROWSER`, else the system's opener. Returns whether that could be started.
pub fn open(shell: &Shell, url: &str) -> bool {
    // The URL may be a server's text, and an opener would act on any scheme.
    if !["https://", "http://"].iter().any(|scheme| url.starts_with(scheme)) {
        return false;
    }
    let (chosen, home) = (shell.env.get("BROWSER"), &shell.paths.home);
    let mut lines = chosen.map(|it| listed_in(it, url, home)).unwrap_or_default().into_iter();
    if let Some(mut browser) = lines.find_map(|line| spawn(shell, &line).ok()) {
        // As in the AWS CLI, the next is tried if it fails. It may run for as long as its window.
        let shell = shell.clone();
        std::thread::spawn(move || {
            while browser.wait().is_ok_and(|status| !status.success())
                && let Some(next) = lines.find_map(|line| spawn(&shell, &line).ok())
            {
                browser = next;
            }
        });
        return true;
    }
    // The AWS CLI would not read `firefox --private-window` as a line, but releases before 0.3 did.
    let opener = (chosen.is_none() || os::has_desktop(&shell.env)).then_some(os::BROWSER_OPENER);
    let mut lines = chosen.into_iter().chain(opener).filter_map(|line| with_url(line, url, home));
    lines.any(|line| start(shell, &line).is_ok())
}

/// As Python's `webbrowser` reads the variable: a list, of paths and of lines that have `%s`.
fn listed_in(variable: &str, url: &str, home: &Path) -> Vec<Command> {
    let entries = variable.split(os::LIST_SEPARATOR).filter(|entry| !entry.is_empty());
    let command = |entry: &str| match entry.contains("%s") {
        true => with_url(entry, url, home),
        false => {
            Some(Command { program: entry.into(), arguments: vec![Secret::new(url)], script: None })
        }
    };
    entries.filter_map(command).collect()
}

/// The URL takes the place of each `%s`, or else comes last.
fn with_url(line: &str, url: &str, home: &Path) -> Option<Command> {
    let mut command = Command::parse("BROWSER", line, home).ok()?;
    command.arguments.pop_if(|last| last.expose() == "&");
    if !command.arguments.iter().any(|word| word.expose().contains("%s")) {
        return Some(command.with(&[url]));
    }
    let url = utf8_percent_encode(url, ACTIVE).to_string();
    for word in &mut command.arguments {
        *word = Secret::new(word.expose().replace("%s", &url));
    }
    Some(command)
}

pub fn start(shell: &Shell, line: &Command) -> std::io::Result<()> {
    spawn(shell, line).map(drop)
}

fn spawn(shell: &Shell, line: &Command) -> std::io::Result<Child> {
    let mut command = process::of_line(line, &shell.context());
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_servers_url_stays_text_inside_a_line() {
        let line = with_url("web --app=%s", "https://x/?a=%2F&b=$(c)'", Path::new("/")).unwrap();
        assert_eq!(line.arguments, [Secret::new("--app=https://x/?a=%2F&b=%24(c)%27")]);
    }
}
