//! Where the browser comes back to, at the end of a login.

use std::rc::Rc;

use axum::Router;
use axum::extract::State;
use axum::response::Response;
use axum::routing::get;
use constant_time_eq::constant_time_eq;
use http::{StatusCode, Uri};
use tokio::sync::mpsc;

use super::limits::Limits;
use super::{Connections, Listener, reply};
use crate::model::{Problem, Result, Secret, text};
use crate::resolve::sso::login::CALLBACK_PATH;

/// A browser sends every cookie that any port of 127.0.0.1 has set.
pub(super) const BROWSER_LIMITS: Limits = Limits { head_bytes: 1 << 20, ..Limits::READ_ONLY };

#[derive(Clone)]
pub struct Callback {
    pub state: String,
    /// Gets the authorization code.
    pub outcome: mpsc::Sender<Result<Secret>>,
}

pub async fn serve(connections: Rc<Connections>, listener: Listener, callback: Callback) {
    let router = Router::new()
        .route(CALLBACK_PATH, get(come_back))
        .fallback(async || page(StatusCode::NOT_FOUND, "There is nothing here.\n"));
    connections.accept(listener, router.with_state(callback), BROWSER_LIMITS).await
}

/// Fixed plain text: nothing from the request is shown in it.
pub(super) fn page(status: StatusCode, text: &'static str) -> Response {
    reply::of_type(status, "text/plain; charset=utf-8", text)
}

async fn come_back(State(callback): State<Callback>, uri: Uri) -> Response {
    let query = url::form_urlencoded::parse(uri.query().unwrap_or_default().as_bytes());
    let parameter = |name| { query }.find(|(key, _)| key == name).map(|(_, value)| value);
    // Anything on this machine can call here, so a wrong state does not end the wait.
    let state = parameter("state").unwrap_or_default();
    if !constant_time_eq(state.as_bytes(), callback.state.as_bytes()) {
        let text = "This is not the login that credkeep is waiting for: its state differs.\n";
        return page(StatusCode::BAD_REQUEST, text);
    }
    let outcome = parameter("code").map(Secret::new).ok_or_else(|| {
        let error = text::excerpt(&parameter("error").unwrap_or_default(), 100);
        Problem::failed(format!("the login was not approved: {error}"), "run the login again")
    });
    let text = match outcome {
        Ok(_) => "Approved. You can close this tab.\n",
        Err(_) => "The login was not approved.\n",
    };
    let _ = callback.outcome.try_send(outcome);
    page(StatusCode::OK, text)
}
