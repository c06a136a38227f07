//! Opens a page in the person's browser.

use std::net::{Ipv4Addr, TcpListener};
use std::process::Stdio;
use std::time::Duration;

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
    let parse = |line| Command::parse("BROWSER", line, &shell.paths.home).ok();
    let line = shell.env.get("BROWSER").and_then(parse).or_else(|| parse(os::BROWSER_OPENER));
    // The URL may be a server's text, and an opener would act on any scheme.
    let is_page = ["https://", "http://"].iter().any(|scheme| url.starts_with(scheme));
    line.filter(|_| is_page).is_some_and(|mut line| {
        line.arguments.retain(|argument| argument.expose() != "%s");
        line.arguments.push(Secret::new(url));
        start(shell, &line).is_ok()
    })
}

pub fn start(shell: &Shell, line: &Command) -> std::io::Result<()> {
    let mut command = process::of_line(line, &shell.context());
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().map(drop)
}
