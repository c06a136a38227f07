//! Responses in the forms that SDKs read.

use axum::body::Body;
use axum::response::Response;
use bytes::Bytes;
use http::header::{ALLOW, CACHE_CONTROL, CONTENT_TYPE, WWW_AUTHENTICATE};
use http::{HeaderName, HeaderValue, StatusCode};

use crate::model::{Kind, Problem};
use crate::platform::file;

pub fn of_type(status: StatusCode, content_type: &'static str, body: impl Into<Body>) -> Response {
    let mut response = Response::new(body.into());
    *response.status_mut() = status;
    with(with(response, CONTENT_TYPE, content_type), CACHE_CONTROL, "no-store")
}

pub fn with(mut response: Response, name: HeaderName, value: &'static str) -> Response {
    response.headers_mut().insert(name, HeaderValue::from_static(value));
    response
}

pub fn text(body: impl Into<Body>) -> Response {
    of_type(StatusCode::OK, "text/plain", body)
}

/// Zeroed once it is sent, in one sweep where `Zeroizing` would go byte by byte.
struct Wiped(Vec<u8>);

impl AsRef<[u8]> for Wiped {
    fn as_ref(&self) -> &[u8] {
        &self.0
    }
}

impl Drop for Wiped {
    fn drop(&mut self) {
        self.0.fill(0);
        std::hint::black_box(&mut self.0);
    }
}

pub fn json(mut body: file::Bytes) -> Response {
    let body = Bytes::from_owner(Wiped(std::mem::take(&mut *body)));
    of_type(StatusCode::OK, "application/json", body)
}

/// Why a request gets no answer.
pub struct Rejection<M = &'static str>(pub StatusCode, pub &'static str, pub M);

impl<M: AsRef<str>> Rejection<M> {
    /// SDKs disagree on the case of these fields, so both are there.
    pub fn body(&self) -> String {
        let (code, message) = (self.1, self.2.as_ref());
        serde_json::json!({"code": code, "message": message, "Code": code, "Message": message})
            .to_string()
    }
}

impl<M: AsRef<str>> From<Rejection<M>> for Response {
    fn from(refusal: Rejection<M>) -> Self {
        let response = of_type(refusal.0, "application/json", refusal.body());
        match refusal.0 {
            StatusCode::UNAUTHORIZED => {
                with(response, WWW_AUTHENTICATE, "Bearer realm=\"credkeep\"")
            }
            _ => response,
        }
    }
}

pub fn not_found(message: &'static str) -> Response {
    Rejection(StatusCode::NOT_FOUND, "NotFound", message).into()
}

pub fn forbidden(message: &'static str) -> Response {
    Rejection(StatusCode::FORBIDDEN, "Forbidden", message).into()
}

pub fn wrong_method(allowed: &'static str, message: &'static str) -> Response {
    with(
        Rejection(StatusCode::METHOD_NOT_ALLOWED, "MethodNotAllowed", message).into(),
        ALLOW,
        allowed,
    )
}

pub fn problem(problem: &Problem) -> Response {
    let status = match problem.kind {
        Kind::Unauthorized => StatusCode::UNAUTHORIZED,
        Kind::Forbidden => StatusCode::FORBIDDEN,
        Kind::Unreachable => StatusCode::SERVICE_UNAVAILABLE,
        _ => StatusCode::BAD_REQUEST,
    };
    Rejection(status, problem.kind.code(), problem.to_string()).into()
}
