//! Credentials from the machine: EC2's instance metadata (IMDSv2), or a container's agent.

use std::time::Duration;

use super::http::{self, Route};
use super::{Resolver, process};
use crate::model::step::Container;
use crate::model::{Credentials, Kind, Problem, Result, Secret, text};
use crate::platform::file::{self, Bytes};

pub const DAEMON_HEADER: &str = "x-credkeep-daemon";
const LOOP_STATUS: u16 = 409;

async fn fetch(
    resolver: &Resolver,
    service: &str,
    request: reqwest::RequestBuilder,
) -> Result<Bytes> {
    let request = request.header(DAEMON_HEADER, &resolver.instance).timeout(Duration::from_secs(3));
    let (status, body) = http::send(service, request).await?;
    http::check_outage(service, status, "")?;
    match status {
        200 => Ok(body),
        LOOP_STATUS => Err(Problem::new(
            Kind::Refused,
            format!("{service} is this daemon itself: a loop"),
            "restart the daemon without the variable that points at it",
        )),
        _ => Err(Problem::failed(
            format!("{service} answered HTTP {status}"),
            "check that this machine or task has a role",
        )),
    }
}

fn parse(service: &str, body: &[u8]) -> Result<Credentials> {
    let json = serde_json::from_slice(body).map_err(|_| "is not JSON");
    json.and_then(|json| process::from_json(&json, "Token"))
        .map_err(|why| http::unreachable(service, &format!("its reply {why}")))
}

pub async fn instance(resolver: &Resolver, endpoint: &str) -> Result<Credentials> {
    const SERVICE: &str = "the instance metadata service";
    let client = resolver.http.client(Route::Direct).await?;
    let request = client.put(format!("{endpoint}/latest/api/token"));
    let request =
        request.header("x-aws-ec2-metadata-token-ttl-seconds", "60").header("content-length", "0");
    let token = fetch(resolver, SERVICE, request).await?;
    let get = |role: &str| {
        let url = format!("{endpoint}/latest/meta-data/iam/security-credentials/{role}");
        fetch(
            resolver,
            SERVICE,
            client.get(url).header("x-aws-ec2-metadata-token", token.trim_ascii()),
        )
    };
    let roles = get("").await?;
    let role =
        text::url_segment(String::from_utf8_lossy(&roles).lines().next().unwrap_or_default());
    parse(SERVICE, &get(&role).await?)
}

pub async fn container(resolver: &Resolver, step: &Container) -> Result<Credentials> {
    const SERVICE: &str = "the container credentials endpoint";
    let mut request = resolver.http.client(Route::Direct).await?.get(step.url.expose());
    let token = step.token_file.as_deref().map(read_token).transpose()?;
    if let Some(token) = token.as_ref().or(step.token.as_ref()) {
        request = request.header("authorization", token.expose());
    }
    parse(SERVICE, &fetch(resolver, SERVICE, request).await?)
}

pub fn read_token(path: &std::path::Path) -> Result<Secret> {
    let text = crate::profile::encoding::decode(&file::read(path)?.unwrap_or_default()).text;
    if text.trim().is_empty() {
        let message = format!("the token file {} is missing or empty", path.display());
        return Err(Problem::failed(message, "check the path, and what should write the file"));
    }
    Ok(Secret::new(text.trim()))
}
