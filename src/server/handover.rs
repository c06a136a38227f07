//! Hands a secret link to a browser, once, so that it is in no argument list.

use std::rc::Rc;
use std::sync::{Arc, Mutex};

use axum::Router;
use axum::extract::Request;
use axum::response::Response;
use constant_time_eq::constant_time_eq;
use http::header::{CACHE_CONTROL, LOCATION, REFERRER_POLICY};
use http::{HeaderValue, Method, StatusCode};
use tokio::sync::oneshot;

use super::callback::{BROWSER_LIMITS, page};
use super::listener::Peer;
use super::{Connections, Listener, reply};
use crate::model::Secret;
use crate::platform::os;

pub struct Handover {
    pub link: Secret,
    pub taken: oneshot::Sender<()>,
}

pub async fn serve(connections: Rc<Connections>, listener: Listener, path: String, it: Handover) {
    let waiting = Arc::new(Mutex::new(Some(it)));
    let router = Router::new().fallback(async move |request: Request| {
        if request.method() != Method::GET
            || !constant_time_eq(request.uri().path().as_bytes(), path.as_bytes())
        {
            return page(StatusCode::NOT_FOUND, "There is nothing here.\n");
        }
        // Other users can read the path in the browser's arguments.
        let peer = request.extensions().get();
        if !matches!(peer, Some(&Peer::Tcp { theirs, ours, .. }) if os::is_own_connection(theirs, ours))
        {
            let text = "This browser does not run as you here. Use `credkeep console --print`.\n";
            return page(StatusCode::FORBIDDEN, text);
        }
        let used = || page(StatusCode::GONE, "This link was used. Run `credkeep console` again.\n");
        waiting.lock().ok().and_then(|mut it| it.take()).map_or_else(used, redirect)
    });
    connections.accept(listener, router, BROWSER_LIMITS).await
}

fn redirect(Handover { link, taken }: Handover) -> Response {
    let mut response = page(StatusCode::FOUND, "");
    response.headers_mut().extend(HeaderValue::from_str(link.expose()).map(|to| (LOCATION, to)));
    let _ = taken.send(());
    reply::with(reply::with(response, CACHE_CONTROL, "no-store"), REFERRER_POLICY, "no-referrer")
}
