//! The container credentials endpoint: read-only, and only for a token.

use std::rc::Rc;

use axum::Router;
use axum::extract::{Request, State};
use axum::response::Response;
use axum::routing::get;
use http::Method;
use http::header::{AUTHORIZATION, CONNECTION, ORIGIN, USER_AGENT};
use send_wrapper::SendWrapper;
use tower::ServiceBuilder;

use super::guards::{self, Guard, GuardCheck, guard, header};
use super::limits::Limits;
use super::listener::Peer;
use super::{Connections, Listener, Shared, reply};
use crate::access::audit::What;
use crate::broker::ask::{self, Ask};
use crate::broker::client_files::short;
use crate::broker::documents::{self, Document};
use crate::broker::{Broker, wrong_profile};
use crate::model::Result;
use crate::model::route::Route;

const NO_ROUTE: &str = "the route is GET /v1/credentials/{id}";

pub async fn serve(connections: Rc<Connections>, listener: Listener, broker: Rc<Broker>) {
    let broker = super::share(broker);
    let router = Route::PATTERNS
        .into_iter()
        .fold(Router::new(), |router, pattern| router.route(pattern, get(credentials)))
        .route("/healthz", get(async || reply::text("ok\n")))
        .fallback(async || reply::not_found(NO_ROUTE))
        .with_state(broker.clone());
    let guarded = ServiceBuilder::new()
        .layer(no_browser(broker.clone()))
        .layer(guards::no_loop(broker.clone()))
        .layer(read_only())
        .layer(known_token(broker))
        .service(router);
    connections.accept(listener, guarded, Limits::READ_ONLY).await
}

fn no_browser(broker: Shared) -> Guard<impl GuardCheck> {
    guard(move |request| {
        request.headers().contains_key(ORIGIN).then(|| {
            broker.record(What::Refused, None, "a browser");
            reply::forbidden("requests from browsers are refused; use an AWS SDK")
        })
    })
}

fn read_only() -> Guard<impl GuardCheck> {
    guard(|request| {
        let writes = !matches!(*request.method(), Method::GET | Method::HEAD);
        writes.then(|| reply::wrong_method("GET, HEAD", "the endpoint is read-only; use GET"))
    })
}

/// Which ids the token opens is the broker's to say.
fn known_token(broker: Shared) -> Guard<impl GuardCheck> {
    guard(move |request| {
        Route::is_for_credentials(request.uri().path()).then_some(())?;
        let problem = ask::grant(&broker, token(request), broker.now()).err()?;
        broker.record(What::Refused, None, "no such token");
        Some(reply::problem(&problem))
    })
}

fn token(request: &Request) -> &[u8] {
    header(request.headers(), AUTHORIZATION)
}

/// Node's client names no agent, but is alone in this spelling of a default.
fn agent(request: &Request) -> &[u8] {
    match header(request.headers(), USER_AGENT) {
        [] if header(request.headers(), CONNECTION) == b"keep-alive" => b"aws-sdk-js",
        agent => agent,
    }
}

async fn credentials(State(broker): State<Shared>, request: Request) -> Response {
    let answer = async move { answer(&broker, &request).await };
    SendWrapper::new(answer).await.unwrap_or_else(|problem| reply::problem(&problem))
}

async fn answer(broker: &Rc<Broker>, request: &Request) -> Result<Response> {
    let (uri, agent) = (request.uri(), agent(request));
    let Some(route) = Route::parse(uri.path(), uri.query().unwrap_or_default()) else {
        return Ok(reply::not_found(NO_ROUTE));
    };
    let connection = match request.extensions().get() {
        Some(&Peer::Tcp { theirs, ours, number }) => Some((number, theirs, ours)),
        _ => None,
    };
    let now = broker.now();
    let checked = broker.access.wrong_profile.check(agent, now, connection).await;
    checked.inspect_err(|_| {
        broker.record(What::Refused, None, "a program that named another profile")
    })?;
    if short::any(broker) {
        let grant = ask::grant(broker, token(request), now)?;
        short::check_request(broker, grant.selector(), wrong_profile::is_traced(agent, false))?;
    }
    let (held, expiration) = Ask { token: token(request), route }.serve(broker).await?;
    Ok(reply::json(match agent.starts_with(b"aws-sdk-java") {
        true => documents::to_json(
            &Document::container(&held.credentials, expiration).without_empty_token(),
        ),
        false => documents::container(&held, expiration),
    }))
}
