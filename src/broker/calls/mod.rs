//! The control socket's route: one call in, one reply out.

mod caller;
mod credentials;
mod explain;
mod grants;
mod inspect;
mod selection;
mod status;

use std::rc::Rc;

use serde::{Deserialize, Serialize};
use tokio::sync::mpsc;

use super::{Broker, Order, documents, workspaces};
use crate::cache::Held;
use crate::model::control::{Call, Caller, MESSAGE_LIMIT, ROUTE, Reply, Request};
use crate::model::{Kind, Problem, Result, Time, VERSION};
use crate::platform::file::Bytes;
use crate::server::http::{self, Peer, Routes};

pub struct Control(pub Rc<Broker>);

/// One call being answered.
struct Exchange<'a> {
    broker: &'a Rc<Broker>,
    caller: Caller,
    pid: Option<i32>,
    notes: Vec<String>,
    stream: Option<mpsc::Receiver<String>>,
}

impl Routes for Control {
    const BODY_LIMIT: usize = MESSAGE_LIMIT;
    const READ_ONLY: bool = false;

    async fn answer(&self, request: &http::Request<'_>, peer: Peer<'_>, reply: &mut http::Reply) {
        let Some((true, pid)) = peer.process() else {
            return reply.error(
                403,
                "Forbidden",
                "the control socket serves only the daemon's own user",
            );
        };
        if (request.method, request.path) != ("POST", ROUTE) {
            return reply.error(404, "NotFound", "the control route is POST /v1/control");
        }
        let (body, stream) = match serde_json::from_slice(request.body) {
            Ok(request) => Box::pin(answer(&self.0, request, pid)).await,
            Err(_) => {
                #[derive(Deserialize)]
                struct Versioned {
                    version: String,
                }
                match serde_json::from_slice::<Versioned>(request.body) {
                    Ok(Versioned { version }) if version != VERSION => {
                        (encode::<()>(Vec::new(), Err(other_version(&version))), None)
                    }
                    _ => return reply.error(400, "BadRequest", "that is not a control message"),
                }
            }
        };
        match stream {
            Some(stream) => reply.lines(&body, stream),
            None => reply.json(200, &body),
        }
    }
}

fn other_version(version: &str) -> Problem {
    let message = format!("the daemon is credkeep {VERSION}, and this command is {version}");
    Problem::new(Kind::Mismatch, message, "run `credkeep stop`, then the command again")
}

fn encode<T: Serialize>(notes: Vec<String>, result: Result<T>) -> Bytes {
    documents::to_json(&Reply { notes, result })
}

fn document(served: &Result<(Rc<Held>, Time)>) -> Result<documents::Document<'_>> {
    let (held, expiration) = served.as_ref().map_err(Clone::clone)?;
    Ok(documents::Document::process(&held.credentials, *expiration))
}

/// The reply's JSON, and the lines that follow it, if any.
pub async fn answer(
    broker: &Rc<Broker>,
    request: Request,
    pid: Option<i32>,
) -> (Bytes, Option<mpsc::Receiver<String>>) {
    let mut exchange =
        Exchange { broker, caller: request.caller, pid, notes: Vec::new(), stream: None };
    if request.version != VERSION {
        let problem = other_version(&request.version);
        if !matches!(request.call, Call::Status { .. } | Call::Stop) {
            return (encode::<()>(Vec::new(), Err(problem)), None);
        }
        exchange
            .notes
            .extend(matches!(request.call, Call::Status { .. }).then(|| problem.to_string()));
    }
    if !matches!(request.call, Call::Stop | Call::Prompt(_)) {
        broker.order(Order::CatchUp).await;
    }
    macro_rules! reply {
        ($result:expr) => {{
            match $result {
                result => encode(std::mem::take(&mut exchange.notes), result),
            }
        }};
    }
    let body = match request.call {
        Call::Status { folder } => reply!(Ok(exchange.status(folder.as_deref()))),
        Call::Stop => reply!(exchange.stop()),
        Call::List => reply!(exchange.list().await),
        Call::Explain(target) => reply!(exchange.explain(&target).await),
        Call::Process(target) => reply!(document(&exchange.process(&target).await)),
        Call::ProcessNamed(id) => reply!(document(&exchange.process_named(id).await)),
        Call::ProcessGranted { grant, path } => {
            reply!(document(&exchange.process_granted(&grant, path.as_deref()).await))
        }
        Call::Open(opening) => reply!(exchange.open(opening).await),
        Call::Login { target, mfa_code } => reply!(exchange.login(&target, mfa_code).await),
        Call::Logout(target) => reply!(exchange.logout(&target).await),
        Call::Select { target, root } => reply!(exchange.select(&target, root).await),
        Call::Unselect { folder, root } => reply!(exchange.unselect(&folder, root.as_deref())),
        Call::Check(target) => reply!(exchange.check(&target).await),
        Call::Prompt(target) => reply!(Ok(exchange.prompt(&target))),
        Call::Watch { folder } => {
            exchange.stream = Some(workspaces::watch(broker, folder.as_deref()));
            reply!(Ok(()))
        }
        Call::Grant { ids, name, seconds } => reply!(exchange.grant(&ids, name, seconds).await),
        Call::Expose { target, outlet } => reply!(exchange.expose(&target, outlet).await),
        Call::Grants => reply!(Ok(exchange.grants())),
        Call::Revoke { name } => reply!(exchange.revoke(name.as_deref()).await),
        Call::FlushAudit => {
            broker.audit.flush().await;
            reply!(Ok(()))
        }
        Call::Inspect { url, tokens } => reply!(Ok(exchange.inspect(url.as_deref(), &tokens))),
    };
    (body, exchange.stream)
}

impl Exchange<'_> {
    /// The stream carries nothing and stays open, so the caller sees the daemon's exit as its end.
    fn stop(&mut self) -> Result<()> {
        let (sender, receiver) = mpsc::channel(1);
        tokio::task::spawn_local(async move { sender.closed().await });
        self.stream = Some(receiver);
        self.broker.stop.notify_one();
        Ok(())
    }
}
