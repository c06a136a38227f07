//! An access token from an OAuth server, by the client's own credentials (RFC 6749, 4.4).

use base64::prelude::{BASE64_STANDARD, BASE64_URL_SAFE_NO_PAD, Engine};
use serde_json::Value;

use super::http::{self, Transport};
use super::{Resolver, keys};
use crate::model::step::{OAuth, Upstream};
use crate::model::{Kind, Plan, Problem, Result, Secret, text};

const SERVICE: &str = "the OAuth server";
const PASSING_ERRORS: [&str; 3] = ["temporarily_unavailable", "server_error", "slow_down"];

pub async fn token(
    resolver: &Resolver,
    plan: &Plan,
    oauth: &OAuth,
    upstream: &Upstream,
) -> Result<Secret> {
    let (id, secret) = (
        keys::secret(resolver, plan, &oauth.client_id).await?,
        keys::secret(resolver, plan, &oauth.client_secret).await?,
    );
    // Section 2.3.1: each half is form-encoded before the two are joined.
    let pair = Secret::new([&id, &secret].map(|half| text::url_segment(half.expose())).join(":"));
    let basic = Secret::new(BASE64_STANDARD.encode(pair.expose()));
    let body = url::form_urlencoded::Serializer::new(String::new())
        .append_pair("grant_type", &oauth.grant_type)
        .extend_pairs(oauth.scope.iter().map(|scope| ("scope", scope)))
        .finish();
    let url = oauth.url.expose();
    let transport = if url.starts_with("https:") {
        Transport::of(&resolver.context, upstream)
    } else {
        Transport::direct()
    };
    let _turn = resolver.gates.turn(SERVICE, url).await;
    let request = (resolver.http.client(transport).await?.post(url))
        .header("authorization", format!("Basic {}", basic.expose()))
        .header("content-type", "application/x-www-form-urlencoded")
        .header("accept", "application/json")
        .body(body);
    let (status, reply) = http::send(SERVICE, request).await?;
    let json: Value = serde_json::from_slice(&reply).unwrap_or_default();
    let refused =
        |why: &str, hint| Err(Problem::new(Kind::Refused, format!("{SERVICE} {why}"), hint));
    let said = json["error"].as_str().map(|error| {
        let said = format!("{error} {}", json["error_description"].as_str().unwrap_or_default());
        text::excerpt(&text::redact(&said, [&basic, &secret].map(Secret::expose)), 300)
    });
    http::check_outage(SERVICE, status, said.as_deref().unwrap_or_default())?;
    let is_expired = json["expires_in"].as_f64().is_some_and(|seconds| seconds < 0.0);
    match (status, json["access_token"].as_str(), said) {
        (200..300, Some(_), _) if is_expired => Err(expired()),
        (200..300, Some(token), _) if !token.is_empty() => Ok(Secret::new(token)),
        (300..400, ..) => refused(
            "answered with a redirect, which is not followed",
            "put the final URL in OAuthUrl",
        ),
        (_, _, Some(said)) if PASSING_ERRORS.iter().any(|error| said.starts_with(error)) => {
            Err(http::unreachable(SERVICE, &format!("it answered {said}")))
        }
        (_, _, Some(said)) => {
            let hint = "check OAuthClientId, OAuthClientSecret, OAuthGrantType and OAuthScope";
            refused(&format!("refused the request: {said}"), hint)
        }
        // With no OAuth error, this may be a gateway's page.
        (400.., ..) => Err(Problem::new(
            Kind::Unreachable,
            format!("{SERVICE} answered HTTP {status}"),
            "check that OAuthUrl is its token endpoint; credkeep tries again",
        )),
        _ => Err(http::unreachable(SERVICE, "its reply has no access_token")),
    }
}

pub fn expired() -> Problem {
    http::unreachable(SERVICE, "it gave a token that had already expired")
}

/// The two claims that a role's trust policy names. The token is not verified: STS does that.
pub fn issuer_and_audience(token: &Secret) -> (Option<String>, Option<String>) {
    (claim(token, "iss"), claim(token, "aud"))
}

/// Of a list, the first.
pub fn claim(token: &Secret, name: &str) -> Option<String> {
    let payload = token.expose().split('.').nth(1).unwrap_or_default().trim_end_matches('=');
    let payload = BASE64_URL_SAFE_NO_PAD.decode(payload).unwrap_or_default();
    let claims: Value = serde_json::from_slice(&payload).unwrap_or_default();
    claims[name].as_str().or(claims[name][0].as_str()).map(Into::into)
}
