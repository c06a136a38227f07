//! Credentials as JSON, in the forms that SDKs read.

use serde::Serialize;

use crate::cache::Held;
use crate::model::{Credentials, Kind, Problem, Secret, Time};
use crate::platform::file::Bytes;
use crate::server::http::Reply;

/// What follows the ready-made part of an answer: `YYYY-MM-DDTHH:MM:SSZ"}`.
const TAIL_LENGTH: usize = 22;

#[derive(Serialize)]
#[serde(rename_all = "PascalCase")]
pub struct Document<'a> {
    #[serde(skip_serializing_if = "Option::is_none")]
    version: Option<u8>,
    access_key_id: &'a Secret,
    secret_access_key: &'a Secret,
    #[serde(skip_serializing_if = "Option::is_none")]
    token: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    session_token: Option<&'a Secret>,
    #[serde(skip_serializing_if = "Option::is_none")]
    account_id: Option<&'a str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    role_arn: Option<&'a str>,
    /// Last, so that the endpoint can cut it off and write a new one for each request.
    expiration: Time,
}

impl<'a> Document<'a> {
    /// `Token` is always there, since some SDKs fail without it.
    pub fn container(credentials: &'a Credentials, expiration: Time) -> Self {
        Self {
            version: None,
            token: Some(credentials.session_token.as_ref().map_or("", Secret::expose)),
            session_token: None,
            role_arn: credentials.role_arn.as_deref(),
            ..Self::process(credentials, expiration)
        }
    }

    /// The Java SDKs would sign an empty token, and can do without the field.
    pub fn without_empty_token(self) -> Self {
        Self { token: self.token.filter(|token| !token.is_empty()), ..self }
    }

    pub fn process(credentials: &'a Credentials, expiration: Time) -> Self {
        Self {
            version: Some(1),
            access_key_id: &credentials.access_key_id,
            secret_access_key: &credentials.secret_access_key,
            token: None,
            session_token: credentials.session_token.as_ref(),
            account_id: credentials.account_id.as_deref(),
            role_arn: None,
            expiration,
        }
    }
}

/// Serializes into a buffer that is zeroed, and large enough not to leave copies as it grows.
pub fn to_json(value: &impl Serialize) -> Bytes {
    let mut bytes = Bytes::new(Vec::with_capacity(4096));
    // Writing to memory fails only for a path that is not UTF-8, and `Paths` refuses those.
    let _ = serde_json::to_writer(&mut *bytes, value);
    bytes
}

/// Headers and body were made once; only the expiration is written now.
pub fn write_credentials(reply: &mut Reply, held: &Held, expiration: Time) {
    use std::io::Write;
    let ready = held.response.get_or_init(|| {
        let mut whole = Reply::default();
        whole.json(200, &to_json(&Document::container(&held.credentials, Time::default())));
        Bytes::new(whole.bytes[..whole.bytes.len().saturating_sub(TAIL_LENGTH)].to_vec())
    });
    reply.bytes.reserve(ready.len() + TAIL_LENGTH);
    reply.bytes.extend_from_slice(ready);
    let _ = write!(reply.bytes, "{expiration}\"}}");
}

pub fn status_and_code(kind: Kind) -> (u16, &'static str) {
    match kind {
        Kind::Unauthorized => (401, "Unauthorized"),
        Kind::Forbidden => (403, "Forbidden"),
        Kind::Unreachable => (503, "Unreachable"),
        Kind::UnknownId => (400, "UnknownId"),
        Kind::Invalid | Kind::Mismatch => (400, "Invalid"),
        Kind::Refused => (400, "Refused"),
        Kind::Failed => (400, "SourceFailed"),
        Kind::LoginNeeded => (400, "LoginNeeded"),
    }
}

pub fn write_problem(reply: &mut Reply, problem: &Problem) {
    let (status, code) = status_and_code(problem.kind);
    reply.error(status, code, &problem.to_string());
}
