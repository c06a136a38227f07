//! Calls to the daemon: one blocking exchange, with no event loop and no SDK.

use std::ffi::OsStr;
use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Duration;

use serde::de::DeserializeOwned;

use super::Shell;
use crate::model::control::{Call, MESSAGE_LIMIT, ROUTE, Reply, Request};
use crate::model::{Kind, Problem, Result, VERSION};
use crate::platform::file::{self, Bytes};
use crate::platform::socket;

/// For calls that wait for nothing but the daemon itself.
pub const PROMPTLY: Option<Duration> = Some(Duration::from_secs(10));

pub struct Connection(BufReader<UnixStream>);

pub fn not_running() -> Problem {
    Problem::failed("the daemon is not running", "`credkeep exec`, `env` and `serve` start it")
}

/// `None` when no daemon listens.
pub fn connect(shell: &Shell) -> Result<Option<Connection>> {
    let path = shell.paths.control_socket();
    // A daemon started with another runtime folder has left its socket's path in the lock file.
    let elsewhere = |error| {
        let recorded = file::read(&shell.paths.daemon_lock()).ok().flatten().unwrap_or_default();
        socket::connect(Path::new(OsStr::from_bytes(&recorded))).map_err(|_| error)
    };
    match socket::connect(&path).or_else(elsewhere) {
        Ok(stream) => Ok(Some(Connection(BufReader::new(stream)))),
        Err(error)
            if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::InvalidInput) =>
        {
            Err(file::problem("connect to", &path, &error))
        }
        Err(_) => Ok(None),
    }
}

pub(super) fn request(shell: &Shell, call: Call) -> Request {
    Request { version: VERSION.into(), caller: shell.caller(), call }
}

pub(super) fn decode<T: DeserializeOwned>(shell: &Shell, body: &[u8]) -> Result<T> {
    let Reply { notes, result } = serde_json::from_slice(body).map_err(|_| {
        let hint = "run `credkeep stop`, then the command again";
        Problem::new(Kind::Mismatch, "the daemon's reply is not one that this version reads", hint)
    })?;
    notes.into_iter().for_each(|note| shell.note_once(note));
    result
}

impl Connection {
    /// The reply's first line; `None` when the daemon closed without one.
    pub(super) fn exchange(
        &mut self,
        shell: &Shell,
        call: Call,
        limit: Option<Duration>,
    ) -> Result<Option<Bytes>> {
        let body = Bytes::new(serde_json::to_vec(&request(shell, call)).unwrap_or_default());
        if body.len() > MESSAGE_LIMIT {
            return Err(Problem::invalid(
                "the request is larger than 1 MiB",
                "shorten the arguments",
            ));
        }
        let head = format!(
            "POST {ROUTE} HTTP/1.1\r\nHost: credkeep\r\nConnection: close\r\nContent-Length: {}\r\n\r\n",
            body.len()
        );
        let mut reply = Bytes::new(Vec::with_capacity(4096));
        let mut talk = || {
            if limit.is_some() {
                self.0.get_ref().set_read_timeout(limit)?;
            }
            self.0.get_mut().write_all(&Bytes::new([head.as_bytes(), &body].concat()))?;
            while self.0.read_until(b'\n', &mut reply)? > 2 {}
            reply.clear();
            self.0.read_until(b'\n', &mut reply)
        };
        match talk() {
            Ok(1..) => Ok(Some(reply)),
            Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::TimedOut) => {
                Err(Problem::failed(
                    "the daemon does not answer",
                    "see whether it is suspended, or end its process",
                ))
            }
            _ => Ok(None),
        }
    }

    pub fn call<T: DeserializeOwned>(
        &mut self,
        shell: &Shell,
        call: Call,
        limit: Option<Duration>,
    ) -> Result<T> {
        decode(shell, &self.exchange(shell, call, limit)?.ok_or_else(gone)?)
    }

    /// The lines that follow a streaming reply, until the daemon closes.
    pub fn lines(self) -> impl Iterator<Item = String> {
        let _ = self.0.get_ref().set_read_timeout(None);
        self.0.lines().map_while(Result::ok)
    }
}

pub(super) fn gone() -> Problem {
    Problem::failed("the daemon stopped before it answered", "run the command again")
}
