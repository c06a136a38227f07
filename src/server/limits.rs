//! How large a request may be, and how long it may take.

use std::time::Duration;

use axum::body::Body;
use axum::extract::Request;
use axum::response::Response;
use http::StatusCode;
use http_body_util::{BodyExt, LengthLimitError, Limited};
use hyper::body::{Body as _, Incoming};

use super::reply::Rejection;

pub const HEAD_BYTES: usize = 16 << 10;
pub const PATIENCE: Duration = Duration::from_secs(10);
pub const KEEP_ALIVE: Duration = Duration::from_secs(75);

const HEAD_TOO_LARGE: Rejection = Rejection(
    StatusCode::REQUEST_HEADER_FIELDS_TOO_LARGE,
    "HeadersTooLarge",
    "request headers may have 16 KiB and 64 fields",
);
const BODY_TOO_LARGE: Rejection = Rejection(
    StatusCode::PAYLOAD_TOO_LARGE,
    "BodyTooLarge",
    "a control message may have 1 MiB, and any other body 1 KiB",
);
const MALFORMED: Rejection =
    Rejection(StatusCode::BAD_REQUEST, "BadRequest", "that is not an HTTP/1 request");
pub const TOO_SLOW: Rejection = Rejection(
    StatusCode::REQUEST_TIMEOUT,
    "RequestTimeout",
    "a request must arrive whole within 10 s",
);

#[derive(Clone, Copy)]
pub struct Limits {
    pub head_bytes: usize,
    pub body_bytes: usize,
    /// Whether an answer under way changes nothing, and so may be cut off to make room.
    pub is_read_only: bool,
}

impl Limits {
    pub const READ_ONLY: Self =
        Self { head_bytes: HEAD_BYTES, body_bytes: 1024, is_read_only: true };

    /// The request, once all of it is there. No route sees any other.
    pub async fn admit(self, request: http::Request<Incoming>) -> Result<Request, Response> {
        if request.headers().len() > 64 || head_bytes(&request) > self.head_bytes {
            return Err(HEAD_TOO_LARGE.into());
        }
        if request.body().is_end_stream() {
            return Ok(request.map(|_| Body::empty()));
        }
        let (head, body) = request.into_parts();
        if body.size_hint().lower() > self.body_bytes as u64 {
            return Err(BODY_TOO_LARGE.into());
        }
        match Box::pin(Limited::new(body, self.body_bytes).collect()).await {
            Ok(whole) => Ok(Request::from_parts(head, whole.to_bytes().into())),
            Err(error) if error.is::<LengthLimitError>() => Err(BODY_TOO_LARGE.into()),
            Err(_) => Err(MALFORMED.into()),
        }
    }
}

fn head_bytes<B>(request: &http::Request<B>) -> usize {
    let target = request.uri().path_and_query().map_or(0, |it| it.as_str().len());
    let fields =
        request.headers().iter().map(|(name, value)| name.as_str().len() + value.len() + 4);
    request.method().as_str().len() + target + "  HTTP/1.1\r\n\r\n".len() + fields.sum::<usize>()
}
