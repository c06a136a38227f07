//! Layers that refuse a request before a route sees it.

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use http::{HeaderMap, StatusCode};
use tower_http::validate_request::{ValidateRequest, ValidateRequestHeaderLayer};

use super::Shared;
use super::reply::Rejection;
use crate::resolve::DAEMON_HEADER;

pub trait GuardCheck:
    ValidateRequest<Body, ResponseBody = Body> + Clone + Send + Sync + 'static
{
}
impl<T: ValidateRequest<Body, ResponseBody = Body> + Clone + Send + Sync + 'static> GuardCheck
    for T
{
}

pub type Guard<C> = ValidateRequestHeaderLayer<C>;

/// `refusal` gives `None` for a request that may pass.
pub fn guard(
    refusal: impl Fn(&Request) -> Option<Response> + Clone + Send + Sync + 'static,
) -> Guard<impl GuardCheck> {
    Guard::custom(move |request: &mut Request| refusal(request).map_or(Ok(()), Err))
}

/// Empty when it is not there.
pub fn header(headers: &HeaderMap, name: impl http::header::AsHeaderName) -> &[u8] {
    headers.get(name).map_or(&[], |value| value.as_bytes())
}

/// Refuses a request that this daemon made, which would otherwise wait for itself.
pub fn no_loop(broker: Shared) -> Guard<impl GuardCheck> {
    guard(move |request| {
        // Among so few fields, a search is quicker than a hash.
        let is_own = request.headers().iter().any(|(name, value)| {
            name.as_str() == DAEMON_HEADER && *value == broker.engine.http.instance
        });
        is_own.then(|| {
            Rejection(StatusCode::CONFLICT, "Loop", "the daemon asked itself for credentials")
                .into()
        })
    })
}
