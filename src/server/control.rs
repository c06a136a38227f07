//! The control socket: a route for each call.

use std::convert::Infallible;
use std::rc::Rc;

use axum::body::Body;
use axum::extract::{DefaultBodyLimit, Request, State};
use axum::response::Response;
use axum::routing::post;
use axum::{Extension, Router};
use bytes::Bytes;
use futures_util::{StreamExt, stream};
use http::{HeaderMap, HeaderValue, StatusCode};
use serde_json::{Value, json};
use tokio::sync::mpsc;
use tokio::task::JoinHandle;
use tower::{ServiceBuilder, ServiceExt};

use super::guards::{Guard, GuardCheck, guard, header};
use super::limits::Limits;
use super::listener::Peer;
use super::reply::{self, Rejection};
use super::{Connections, Listener, Shared};
use crate::broker::calls::{Exchange, Waits};
use crate::broker::{Broker, documents};
use crate::model::call::{self, Call};
use crate::model::control::{self, MESSAGE_LIMIT, ROUTE, Reply, VERSION_HEADER};
use crate::model::{Kind, Problem, Result, VERSION};
use crate::platform::{file, os};

const LIMITS: Limits =
    Limits { body_bytes: MESSAGE_LIMIT, is_read_only: false, ..Limits::READ_ONLY };
const NO_MESSAGE: Rejection =
    Rejection(StatusCode::BAD_REQUEST, "BadRequest", "that is not a control message");

pub async fn serve(connections: Rc<Connections>, listener: Listener, broker: Rc<Broker>) {
    let guarded = ServiceBuilder::new().layer(own_user()).service(router(broker));
    connections.accept(listener, guarded, LIMITS).await
}

/// Answers a request that this process has made itself.
pub async fn answer_here(broker: Rc<Broker>, mut request: Request) -> Response {
    request.extensions_mut().insert(Peer::Local(os::PeerProcess { is_own_user: true, pid: None }));
    let Ok(response) = router(broker).oneshot(request).await;
    response
}

fn router(broker: Rc<Broker>) -> Router {
    let calls = Calls(Router::new())
        .add(Exchange::open)
        .add(Exchange::process)
        .add(Exchange::process_named)
        .add(Exchange::process_granted)
        .add(Exchange::token)
        .add(Exchange::console)
        .add(Exchange::ran)
        .add(Exchange::login)
        .add(Exchange::logout)
        .add(Exchange::unlock)
        .add(Exchange::lock)
        .add(Exchange::sealing_keys)
        .add(Exchange::read_item)
        .add(Exchange::write_item)
        .add(Exchange::key_holder)
        .add(Exchange::hand_over_mfa)
        .add(Exchange::leased)
        .add(Exchange::list)
        .add(Exchange::find)
        .add(Exchange::hold)
        .add(Exchange::release)
        .add(Exchange::allow)
        .add(Exchange::sandbox)
        .add(Exchange::explain)
        .add(Exchange::inspect)
        .add(Exchange::select)
        .add(Exchange::unselect)
        .add(Exchange::check)
        .add(Exchange::whoami)
        .add(Exchange::prompt)
        .add(Exchange::watch)
        .add(Exchange::grant)
        .add(Exchange::expose)
        .add(Exchange::grants)
        .add(Exchange::revoke)
        .add(Exchange::flush_audit)
        .add(Exchange::status)
        .add(Exchange::stop);
    let calls =
        calls.0.fallback(async || reply::not_found("a control route is POST /v1/control/{call}"));
    let calls = calls.layer(same_version()).with_state(super::share(broker));
    calls.clone().route(ROUTE, post(forward).with_state(calls)).layer(DefaultBodyLimit::disable())
}

fn own_user() -> Guard<impl GuardCheck> {
    guard(|request| match request.extensions().get() {
        Some(Peer::Local(os::PeerProcess { is_own_user: true, .. })) => None,
        _ => Some(reply::forbidden("the control socket serves only the daemon's own user")),
    })
}

fn other_version(headers: &HeaderMap) -> Option<Problem> {
    let theirs = String::from_utf8_lossy(header(headers, VERSION_HEADER));
    (theirs != VERSION).then(|| {
        let message = format!("the daemon is credkeep {VERSION}, and this command is {theirs}");
        Problem::new(Kind::Mismatch, message, "run `credkeep stop`, then the command again")
    })
}

/// Any version can see the daemon and stop it.
fn same_version() -> Guard<impl GuardCheck> {
    guard(|request| {
        let name = request.uri().path().strip_prefix(ROUTE)?.strip_prefix('/')?;
        let problem = other_version(request.headers());
        let problem =
            problem.filter(|_| ![call::Status::NAME, call::Stop::NAME].contains(&name))?;
        Some(reply::json(failure(problem)))
    })
}

fn failure(problem: Problem) -> file::Bytes {
    documents::to_json(&Reply::<()> { notes: Vec::new(), result: Err(problem) })
}

struct Calls(Router<Shared>);

impl Calls {
    /// The type of the method's argument names the route, and the type of the reply.
    fn add<C: Call>(
        self,
        method: impl AsyncFn(&mut Exchange, C) -> Result<C::Reply> + Copy + Send + Sync + 'static,
    ) -> Self {
        let handler = move |State(broker): State<Shared>,
                            Extension(peer): Extension<Peer>,
                            headers: HeaderMap,
                            body: Bytes| async move {
            let Ok(control::Request { caller, call }) = serde_json::from_slice(&body) else {
                return NO_MESSAGE.into();
            };
            let (terminal, jobs) = mpsc::channel(8);
            // A task of its own, so that a caller who goes away leaves nothing half done.
            let answering = tokio::task::spawn_local(async move {
                let pid = if let Peer::Local(caller) = peer { caller.pid } else { None };
                let waits = match C::NAME {
                    call::Stop::NAME | call::Ran::NAME => Waits::Never,
                    call::Prompt::NAME => Waits::ForFirstLoad,
                    _ => Waits::ForEdits,
                };
                let terminal = caller.on_terminal.then_some(terminal);
                let mut exchange =
                    match Exchange::begin(Rc::clone(&broker), caller, pid, waits).await {
                        Ok(exchange) => exchange,
                        Err(problem) => return (failure(problem), None),
                    };
                let mismatch = other_version(&headers).filter(|_| C::NAME == call::Status::NAME);
                exchange.notes.extend(mismatch.map(|problem| problem.to_string()));
                exchange.terminal = terminal;
                let result = method(&mut exchange, call).await;
                (documents::to_json(&Reply { notes: exchange.notes, result }), exchange.stream)
            });
            respond(answering, jobs).await
        };
        Self(self.0.route(&format!("{ROUTE}/{}", C::NAME), post(handler)))
    }
}

type Lines = mpsc::Receiver<String>;

/// The reply alone; or a stream, where jobs come before it or lines after.
async fn respond(
    mut answering: JoinHandle<(file::Bytes, Option<Lines>)>,
    mut jobs: Lines,
) -> Response {
    let text = |body: &[u8]| String::from_utf8_lossy(body).into_owned();
    let all = |mut lines: Lines| stream::poll_fn(move |context| lines.poll_recv(context));
    let lines = tokio::select! {
        biased;
        Some(first) = jobs.recv() => {
            let reply = stream::once(async move { text(&answering.await.unwrap_or_default().0) });
            stream::iter([first]).chain(all(jobs)).chain(reply).boxed()
        }
        answered = &mut answering => match answered.unwrap_or_default() {
            (body, None) => return reply::json(body),
            (body, Some(lines)) => stream::iter([text(&body)]).chain(all(lines)).boxed(),
        },
    };
    let body = Body::from_stream(lines.map(|line| Ok::<_, Infallible>(line + "\n")));
    reply::of_type(StatusCode::OK, "application/x-ndjson", body)
}

/// Passes a message that names its own call and version on to that call's route.
async fn forward(
    State(calls): State<Router>,
    Extension(peer): Extension<Peer>,
    body: Bytes,
) -> Response {
    let request = || {
        let message: Value = serde_json::from_slice(&body).ok()?;
        let (name, call) = match &message["call"] {
            Value::String(name) => (name, &Value::Null),
            call => call.as_object()?.iter().next()?,
        };
        let body = json!({"caller": message.get("caller").unwrap_or(&json!({})), "call": call});
        let version = HeaderValue::from_str(message["version"].as_str()?).ok()?;
        let request =
            http::Request::post(format!("{ROUTE}/{name}")).header(VERSION_HEADER, version);
        request.extension(peer).body(Body::from(body.to_string())).ok()
    };
    let Some(request) = request() else { return NO_MESSAGE.into() };
    let Ok(response) = calls.oneshot(request).await;
    // Release 0.1 reads no chunks. In HTTP/1.0 a stream is plain, and ends with the connection.
    let (mut head, body) = response.into_parts();
    if hyper::body::Body::size_hint(&body).upper().is_none() {
        head.version = http::Version::HTTP_10;
    }
    Response::from_parts(head, body)
}
