//! Credentials as JSON, in the forms that SDKs read.

use serde::Serialize;

use crate::cache::Held;
use crate::model::{Credentials, Secret, Time};
use crate::platform::file::Bytes;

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

    fn process(credentials: &'a Credentials, expiration: Time) -> Self {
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

/// The endpoint's answer. It was made once, and only the expiration is written now.
pub fn container(held: &Held, expiration: Time) -> Bytes {
    use std::io::Write;
    let ready = held.response.get_or_init(|| {
        let whole = to_json(&Document::container(&held.credentials, Time::default()));
        Bytes::new(whole[..whole.len().saturating_sub(TAIL_LENGTH)].to_vec())
    });
    let mut body = Bytes::new(Vec::with_capacity(ready.len() + TAIL_LENGTH));
    body.extend_from_slice(ready);
    let _ = write!(body, "{expiration}\"}}");
    body
}

pub fn process(held: &Held, expiration: Time) -> Bytes {
    to_json(&Document::process(&held.credentials, expiration))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_ready_made_answer_has_each_requests_own_expiration() {
        let held = Held::new(Credentials::new("AKIA1", "a \"secret\"", None));
        for expiration in [0, 4_000_000_000].map(Time::from_seconds) {
            assert_eq!(
                container(&held, expiration),
                to_json(&Document::container(&held.credentials, expiration))
            );
        }
    }
}
