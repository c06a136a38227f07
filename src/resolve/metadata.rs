//! Credentials from the machine: EC2's instance metadata (IMDSv2), or a container's agent.

use std::error::Error;
use std::time::Duration;

use aws_config::imds::client::error::{ImdsError, TokenError};
use aws_config::provider_config::ProviderConfig;
use aws_config::{BehaviorVersion, imds};
use aws_smithy_async::rt::sleep::TokioSleep;
use aws_smithy_runtime_api::client::orchestrator::HttpResponse;
use aws_smithy_runtime_api::client::result::SdkError;
use reqwest::header::{CONTENT_LENGTH, HeaderMap, HeaderName, HeaderValue};

use super::http::{self, Transport};
use super::{Resolver, process};
use crate::model::step::Container;
use crate::model::{Credentials, Kind, Problem, Result, Secret, text};
use crate::platform::file;

pub const DAEMON_HEADER: &str = "x-credkeep-daemon";
const LOOP_STATUS: u16 = 409;
const TIME_LIMIT: Duration = Duration::from_secs(3);

/// The problem with any status but 200.
fn refusal(service: &str, status: u16) -> Problem {
    http::check_outage(service, status, "").err().unwrap_or_else(|| match status {
        LOOP_STATUS => Problem::new(
            Kind::Refused,
            format!("{service} is this daemon itself: a loop"),
            "restart the daemon without the variable that points at it",
        ),
        _ => Problem::failed(
            format!("{service} answered HTTP {status}"),
            "check that this machine or task has a role",
        ),
    })
}

/// Marks a request as this daemon's.
fn own_headers(resolver: &Resolver) -> HeaderMap {
    let value = HeaderValue::from_str(&resolver.http.instance);
    value.into_iter().map(|value| (HeaderName::from_static(DAEMON_HEADER), value)).collect()
}

fn parse(service: &str, body: &[u8]) -> Result<Credentials> {
    let json = serde_json::from_slice(body).map_err(|_| "is not JSON");
    json.and_then(|json| process::from_json(&json, "Token"))
        .map_err(|why| http::unreachable(service, &format!("its reply {why}")))
}

pub async fn instance(resolver: &Resolver, endpoint: &str) -> Result<Credentials> {
    const SERVICE: &str = "the instance metadata service";
    const ROLES: &str = "/latest/meta-data/iam/security-credentials/";
    let mut headers = own_headers(resolver);
    // Some servers refuse a PUT without it.
    headers.insert(CONTENT_LENGTH, 0.into());
    let config = ProviderConfig::empty()
        .with_behavior_version(Some(BehaviorVersion::latest()))
        .with_http_client(resolver.http.for_metadata(headers).await?)
        .with_sleep_impl(TokioSleep::new());
    let client = imds::Client::builder().configure(&config).max_attempts(1);
    let client = client.operation_attempt_timeout(2 * TIME_LIMIT).endpoint(endpoint);
    let not_a_url = |_| {
        let hint = "mend AWS_EC2_METADATA_SERVICE_ENDPOINT";
        Problem::invalid(format!("the endpoint of {SERVICE} is not a URL"), hint)
    };
    let client = client.map_err(not_a_url)?.build();
    let get = async |role: &str| {
        let reply = client.get(format!("{ROLES}{role}")).await;
        reply.map(|text| Secret::new(String::from(text))).map_err(|error| match status_of(&error) {
            Some(status) if status != 200 => refusal(SERVICE, status),
            _ => http::unreachable(SERVICE, &http::innermost(&error)),
        })
    };
    let role = text::url_segment(get("").await?.expose().lines().next().unwrap_or_default());
    parse(SERVICE, get(&role).await?.expose().as_bytes())
}

fn status_of(error: &ImdsError) -> Option<u16> {
    let response = match error {
        ImdsError::ErrorResponse(error) => error.response(),
        _ => {
            error.source()?.downcast_ref::<SdkError<TokenError, HttpResponse>>()?.raw_response()?
        }
    };
    Some(response.status().as_u16())
}

pub async fn container(resolver: &Resolver, step: &Container) -> Result<Credentials> {
    const SERVICE: &str = "the container credentials endpoint";
    let mut request = resolver.http.client(Transport::direct()).await?.get(step.url.expose());
    let path = step.token_file.clone();
    let token = file::off_the_loop(move || path.as_deref().map(read_token).transpose()).await?;
    if let Some(token) = token.as_ref().or(step.token.as_ref()) {
        request = request.header("authorization", token.expose());
    }
    match http::send(SERVICE, request.headers(own_headers(resolver)).timeout(TIME_LIMIT)).await? {
        (200, body) => parse(SERVICE, &body),
        (status, _) => Err(refusal(SERVICE, status)),
    }
}

pub fn read_token(path: &std::path::Path) -> Result<Secret> {
    let text = crate::profile::encoding::decode(&file::read(path)?.unwrap_or_default()).text;
    if text.trim().is_empty() {
        let message = format!("the token file {} is missing or empty", path.display());
        return Err(Problem::failed(message, "check the path, and what should write the file"));
    }
    Ok(Secret::new(text.trim()))
}
