//! One connection to the daemon's control socket.

use std::io::ErrorKind;
use std::time::Duration;

use axum::body::Body;
use http::StatusCode;
use http::header::HOST;
use http_body_util::BodyExt;
use hyper::body::Incoming;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use tokio::runtime::Runtime;

use super::shell::Shell;
use super::{job, turn};

use crate::model::call::{self, Call};
use crate::model::control::{
    CommandInfo, Job, MESSAGE_LIMIT, ROUTE, Reply, Request, VERSION_HEADER,
};
use crate::model::{Kind, Problem, Result, VERSION};
use crate::platform::env::AGENT;
use crate::platform::file::{self, Bytes};
use crate::platform::os;

/// For calls that wait for nothing but the daemon itself.
pub const PROMPTLY: Option<Duration> = Some(Duration::from_secs(10));

pub struct ControlClient {
    runtime: Runtime,
    sender: SendRequest<Body>,
    /// The latest reply, and what has come of it but has not been read.
    body: Option<Incoming>,
    unread: Bytes,
}

pub fn not_running() -> Problem {
    Problem::failed("the daemon is not running", "`credkeep exec`, `env` and `serve` start it")
}

/// `None` when no daemon listens.
pub fn connect(shell: &Shell) -> Result<Option<ControlClient>> {
    let path = shell.paths.control_socket();
    let failed = |error| file::problem("connect to", &path, &error);
    let runtime =
        tokio::runtime::Builder::new_current_thread().enable_all().build().map_err(failed)?;
    let entered = runtime.enter();
    // A daemon started with another runtime folder has left its socket's path in the lock file.
    let elsewhere = |error| {
        let recorded = file::read(&shell.paths.daemon_lock()).ok().flatten().unwrap_or_default();
        os::connect(os::text_of(&recorded).as_ref()).map_err(|_| error)
    };
    let connected = os::connect(&path).or_else(elsewhere);
    drop(entered);
    match connected {
        Err(error)
            if error.kind() == ErrorKind::PermissionDenied
                && shell.actual.file_folder().is_some() =>
        {
            Err(Problem::failed(
                "this sandbox lets no command reach credkeep's daemon",
                "its SDKs need none; `aws sts get-caller-identity` says who they are",
            ))
        }
        Ok(stream) => ControlClient::new(runtime, stream).map(Some).map_err(failed),
        Err(error)
            if matches!(error.kind(), ErrorKind::PermissionDenied | ErrorKind::InvalidInput) =>
        {
            Err(failed(error))
        }
        Err(_) => Ok(None),
    }
}

fn post(path: &str, message: &impl Serialize) -> Result<http::Request<Body>> {
    let body = Bytes::new(serde_json::to_vec(message).unwrap_or_default());
    let too_large =
        || Problem::invalid("the request is larger than 1 MiB", "shorten the arguments");
    let body = Some(body).filter(|body| body.len() <= MESSAGE_LIMIT).ok_or_else(too_large)?;
    let request =
        http::Request::post(path).header(HOST, "credkeep").header(VERSION_HEADER, VERSION);
    request.body(bytes::Bytes::from_owner(body).into()).map_err(|_| too_large())
}

pub(super) fn request<C: Call>(shell: &Shell, call: &C) -> Result<http::Request<Body>> {
    // Nothing about this shell may stop a command that takes access away.
    let needs_no_context =
        [call::Stop::NAME, call::Lock::NAME, call::Revoke::NAME].contains(&C::NAME);
    if let Some(agent) = shell.actual.get(AGENT).filter(|_| !needs_no_context)
        && ![call::WhoAmI::NAME, call::Prompt::NAME].contains(&C::NAME)
    {
        let hint = format!(
            "its SDKs and the AWS CLI need no command; for more, a person runs `credkeep allow {agent} ACTION`"
        );
        return Err(Problem::new(
            Kind::Forbidden,
            format!("the agent {agent} has only the credentials that it was started with"),
            hint,
        ));
    }
    let caller = if needs_no_context { CommandInfo::default() } else { shell.caller()? };
    post(&format!("{ROUTE}/{}", C::NAME), &Request { caller, call })
}

/// In the form that every release reads.
fn plain_request<C: Call>(shell: &Shell, version: &str, call: &C) -> Result<http::Request<Body>> {
    let call = if json!(call).is_null() { json!(C::NAME) } else { json!({C::NAME: call}) };
    // Release 0.1 compares these files with its own.
    let caller = json!({"files": shell.paths.inputs(), "context": shell.caller().ok().and_then(|it| it.context)});
    post(ROUTE, &json!({"version": version, "caller": caller, "call": call}))
}

pub(super) fn decode<T: DeserializeOwned>(shell: &Shell, body: &[u8]) -> Result<T> {
    let Reply { notes, result } = parse(body)?;
    notes.into_iter().for_each(|note| shell.note_once(note));
    result
}

fn parse<T: DeserializeOwned>(body: &[u8]) -> Result<Reply<T>> {
    serde_json::from_slice(body).map_err(|_| {
        let hint = "run `credkeep stop`, then the command again";
        Problem::new(Kind::Mismatch, "the daemon's reply is not one that this version reads", hint)
    })
}

pub(super) fn gone() -> Problem {
    Problem::failed("the daemon stopped before it answered", "run the command again")
}

impl ControlClient {
    fn new(runtime: Runtime, stream: os::Channel) -> std::io::Result<Self> {
        let handshake = http1::handshake(TokioIo::new(stream));
        let (sender, connection) = runtime.block_on(handshake).map_err(std::io::Error::other)?;
        runtime.spawn(connection);
        Ok(Self { runtime, sender, body: None, unread: Bytes::new(Vec::with_capacity(4096)) })
    }

    /// The status and the reply's first line; `None` when the daemon closed without one.
    fn send(
        &mut self,
        request: http::Request<Body>,
        limit: Option<Duration>,
    ) -> Result<Option<(StatusCode, Bytes)>> {
        let Self { runtime, sender, body, unread } = self;
        let exchange = async {
            sender.ready().await.ok()?;
            let (head, rest) = sender.send_request(request).await.ok()?.into_parts();
            Some((head.status, next_line(body.insert(rest), unread).await?))
        };
        let limit = limit.unwrap_or(Duration::MAX);
        runtime.block_on(async { tokio::time::timeout(limit, exchange).await }).map_err(|_| {
            let hint = "see whether it is suspended, or end its process";
            Problem::failed("the daemon does not answer", hint)
        })
    }

    pub(super) fn exchange<C: Call>(
        &mut self,
        shell: &Shell,
        call: &C,
        limit: Option<Duration>,
    ) -> Result<Option<Bytes>> {
        turn::end_outer(shell);
        let reply = match self.send(request(shell, call)?, limit)? {
            // A daemon of release 0.1.
            Some((StatusCode::NOT_FOUND, _)) => {
                self.send(plain_request(shell, VERSION, call)?, limit)?
            }
            reply => reply,
        };
        let mut line = reply.map(|(_, line)| line);
        while let Some(job) = line.as_ref().filter(|it| it.starts_with(b"{\"job\"")) {
            let job: Job = serde_json::from_slice(job).map_err(|_| gone())?;
            let ran = call::Ran { output: job::run(shell, &job), job: job.job };
            connect(shell)?.ok_or_else(gone)?.call(shell, &ran, PROMPTLY)?;
            line = self.next_line();
        }
        Ok(line)
    }

    pub fn call<C: Call>(
        &mut self,
        shell: &Shell,
        call: &C,
        limit: Option<Duration>,
    ) -> Result<C::Reply> {
        decode(shell, &self.exchange(shell, call, limit)?.ok_or_else(gone)?)
    }

    /// Calls a daemon of another release as one of its own commands would. Its notes are dropped.
    pub(super) fn call_as<T: DeserializeOwned>(
        &mut self,
        shell: &Shell,
        version: &str,
        call: &impl Call,
    ) -> Result<T> {
        parse(&self.send(plain_request(shell, version, call)?, PROMPTLY)?.ok_or_else(gone)?.1)?
            .result
    }

    /// Returns when the daemon has gone.
    pub fn stop(mut self, shell: &Shell) -> Result<()> {
        self.call(shell, &call::Stop, PROMPTLY)?;
        self.lines().for_each(drop);
        Ok(())
    }

    fn next_line(&mut self) -> Option<Bytes> {
        self.runtime.block_on(next_line(self.body.as_mut()?, &mut self.unread))
    }

    /// The lines that follow a streaming reply, until the daemon closes.
    pub fn lines(mut self) -> impl Iterator<Item = Bytes> {
        std::iter::from_fn(move || self.next_line())
    }
}

async fn next_line(body: &mut Incoming, unread: &mut Bytes) -> Option<Bytes> {
    let mut searched = 0;
    let end = loop {
        if let Some(at) = unread[searched..].iter().position(|byte| *byte == b'\n') {
            break searched + at + 1;
        }
        searched = unread.len();
        match body.frame().await {
            Some(frame) => unread.extend_from_slice(frame.ok()?.data_ref()?),
            None => break unread.len(),
        }
    };
    (end > 0).then(|| Bytes::new(unread.drain(..end).collect()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_reply_that_this_version_cannot_read_asks_for_an_upgrade() {
        assert_eq!(parse::<u8>(br#"{"notes": [], "result": {"Ok": 1}}"#).unwrap().result, Ok(1));
        assert_eq!(
            parse::<u8>(br#"{"notes": [], "result": {"Ok": "1"}}"#).err().unwrap().kind,
            Kind::Mismatch
        );
    }

    #[test]
    fn a_message_over_the_limit_is_not_sent() {
        let quoted = |length: usize| post(ROUTE, &"x".repeat(length - 2));
        assert!(quoted(MESSAGE_LIMIT).is_ok());
        assert!(quoted(MESSAGE_LIMIT + 1).is_err());
    }
}
