//! Trades a session for a link that signs a browser in to the AWS console.

use aws_sdk_signin::config::endpoint::{DefaultResolver, Params, ResolveEndpoint};
use serde_json::{Value, json};

use super::http::{self, Transport};
use super::{Resolver, aws};
use crate::model::step::Upstream;
use crate::model::{Credentials, Kind, Problem, Result, Secret, text};

const SERVICE: &str = "AWS Sign-In";

async fn address(upstream: &Upstream, region: &str) -> Result<String> {
    aws::check_url(upstream.url.as_deref())?;
    // The dual-stack hosts have only the API.
    let params = Params::builder().region(region).set_endpoint(upstream.url.clone());
    let params = params.use_fips(upstream.fips).build();
    let params = params.map_err(|error| aws::no_host(SERVICE, region, &error))?;
    let host = ResolveEndpoint::resolve_endpoint(&DefaultResolver::new(), &params).await;
    let host = host.map_err(|error| aws::no_host(SERVICE, region, &*error))?;
    Ok(format!("{}/federation", host.url().trim_end_matches('/')))
}

/// No reply is quoted, since one may echo the request.
pub async fn link(
    resolver: &Resolver,
    upstream: &Upstream,
    region: &str,
    credentials: &Credentials,
    page: &str,
) -> Result<Secret> {
    let address = address(upstream, region).await?;
    let session = json!({
        "sessionId": credentials.access_key_id,
        "sessionKey": credentials.secret_access_key,
        "sessionToken": credentials.session_token,
    });
    let session = Secret::new(text::url_segment(&session.to_string()));
    let url = Secret::new(format!("{address}?Action=getSigninToken&Session={}", session.expose()));
    let client = resolver.http.client(Transport::of(&resolver.context, upstream)).await?;
    let (status, reply) = http::send(SERVICE, client.get(url.expose())).await?;
    http::check_outage(SERVICE, status, "")?;
    let json: Value = serde_json::from_slice(&reply).unwrap_or_default();
    let token = json["SigninToken"].as_str().filter(|_| status == 200).ok_or_else(|| {
        let message =
            format!("{SERVICE} gave no sign-in token for its credentials (HTTP {status})");
        Problem::new(Kind::Refused, message, "see with `credkeep check` that AWS takes them")
    })?;
    let [page, token] = [page, token].map(text::url_segment);
    Ok(Secret::new(format!(
        "{address}?Action=login&Issuer=credkeep&Destination={page}&SigninToken={token}"
    )))
}
