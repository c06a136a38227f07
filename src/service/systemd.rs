use std::path::PathBuf;

use super::{InitSystem, Launch, control, fill};
use crate::model::Result;
use crate::platform::{Env, Paths};

const SERVICE: &str = "credkeep.service";
const SOCKET: &str = "credkeep.socket";

pub struct Systemd;

fn systemctl(arguments: &[&str]) -> Result<()> {
    control("systemctl", &[&["--user"], arguments].concat(), "see `journalctl --user -u credkeep`")
}

/// The units of release 0.1 have a start limit, and stay down once they have met it.
fn forget_failures() {
    let _ = systemctl(&["reset-failed", SOCKET, SERVICE]);
}

/// One word of a unit file, in which systemd finds no specifier or escape.
fn quoted(text: &str) -> String {
    let escape = |c: char| match c {
        '%' => "%%".into(),
        '"' | '\\' => format!("\\{c}"),
        _ if c.is_ascii_control() => format!("\\x{:02x}", u32::from(c)),
        _ => c.to_string(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

impl InitSystem for Systemd {
    fn files(&self, env: &Env, paths: &Paths, launch: &Launch) -> Result<Vec<(PathBuf, String)>> {
        let binary = quoted(&launch.binary);
        // `:` turns `$` expansion off. systemd refuses some characters in a program's path, but
        // takes them in an argument.
        let start = if launch.binary.contains(|c: char| "\"'\\".contains(c) || c.is_ascii_control())
        {
            format!("ExecStart=:/bin/sh -c 'exec \"$0\" serve --service' {binary}")
        } else if launch.binary.contains('$') {
            format!("ExecStart=\":{} serve --service", &binary[1..])
        } else {
            format!("ExecStart={binary} serve --service")
        };
        let variables = launch
            .variables
            .iter()
            .map(|(name, value)| format!("\nEnvironment={}", quoted(&format!("{name}={value}"))));
        let service = fill(
            include_str!("../../systemd/credkeep.service"),
            "ExecStart=",
            &(start + &variables.collect::<String>()),
        );
        let listen = format!("ListenStream=127.0.0.1:{}", launch.port);
        let socket = fill(include_str!("../../systemd/credkeep.socket"), "ListenStream=", &listen);
        let config =
            env.get("XDG_CONFIG_HOME").filter(|dir| dir.starts_with('/')).unwrap_or("~/.config");
        let dir = paths.expand(config).join("systemd/user");
        Ok(vec![(dir.join(SERVICE), service), (dir.join(SOCKET), socket)])
    }

    fn reread(&self) -> Result<()> {
        systemctl(&["daemon-reload"])
    }

    fn enable(&self, _: &[PathBuf]) -> Result<()> {
        systemctl(&["enable", SOCKET, SERVICE])?;
        forget_failures();
        systemctl(&["restart", SOCKET, SERVICE])
    }

    fn start(&self, _: &[PathBuf]) -> Result<()> {
        forget_failures();
        systemctl(&["start", SOCKET, SERVICE])
    }

    fn release_port(&self) {
        let _ = systemctl(&["stop", SOCKET, SERVICE]);
    }

    fn reclaim_port(&self) {
        let _ = systemctl(&["start", "--no-block", SOCKET, SERVICE]);
    }

    fn disable(&self) -> Result<()> {
        systemctl(&["disable", "--now", SOCKET, SERVICE])
    }
}
