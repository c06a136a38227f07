//! SDK clients, and what their errors mean.

use std::error::Error;
use std::time::Duration;

use aws_config::identity::IdentityCache;
use aws_config::retry::RetryConfig;
use aws_config::stalled_stream_protection::StalledStreamProtectionConfig;
use aws_config::timeout::TimeoutConfig;
use aws_config::{BehaviorVersion, Region, SdkConfig};
use aws_sdk_sts::config::SharedCredentialsProvider;
use aws_smithy_runtime_api::client::orchestrator::HttpResponse;
use aws_smithy_runtime_api::client::result::SdkError;
use aws_smithy_types::error::metadata::ProvideErrorMetadata;

use super::{Resolver, http};
use crate::model::step::Upstream;
use crate::model::{Credentials, Kind, Problem, Refusal, Remedy, Result, text};

const CALL_LIMIT: Duration = Duration::from_secs(15);
const TRANSIENT_CODES: [&str; 8] = [
    "Throttling",
    "ThrottlingException",
    "TooManyRequestsException",
    "RequestLimitExceeded",
    "RequestTimeout",
    "RequestTimeoutException",
    "IDPCommunicationError",
    "ServiceUnavailable",
];

#[derive(Clone, Copy, PartialEq)]
pub enum Tries {
    /// For a request that spends something, as an MFA code or a refresh token.
    One,
    Three,
}

impl From<Tries> for RetryConfig {
    fn from(tries: Tries) -> Self {
        match tries {
            Tries::One => Self::disabled(),
            Tries::Three => Self::standard().with_initial_backoff(Duration::from_millis(100)),
        }
    }
}

/// For a job of many calls, after this many tries were throttled. The pauses add up to about a minute.
pub fn pause_after_throttling(tries: u32) -> Option<Duration> {
    let pause = Duration::from_millis(125 << tries.min(6)).mul_f64(0.75 + fastrand::f64() / 2.0);
    (tries <= 12).then_some(pause)
}

/// The URL is not quoted, since it may hold a password.
pub(super) fn check_url(url: Option<&str>) -> Result<()> {
    let is_http = |url: url::Url| ["http", "https"].contains(&url.scheme());
    if url.is_none_or(|url| url::Url::parse(url).is_ok_and(is_http)) {
        return Ok(());
    }
    let hint = "write it as https://HOST in AWS_ENDPOINT_URL…, [services] or endpoint_url";
    Err(Problem::invalid("its endpoint is not an http or https URL", hint))
}

/// What every service's client is made from. It is built from the plan alone: aws-config's loader
/// would read the daemon's own variables and files.
pub async fn config(
    resolver: &Resolver,
    upstream: &Upstream,
    region: &str,
    tries: Tries,
    signer: Option<&Credentials>,
) -> Result<SdkConfig> {
    check_url(upstream.url.as_deref())?;
    let mut config = SdkConfig::builder()
        .behavior_version(BehaviorVersion::latest())
        .region(Region::new(region.to_owned()))
        .http_client(
            resolver
                .http
                .for_sdk(http::Transport::of(&resolver.context, upstream), upstream)
                .await?,
        )
        .time_source(resolver.http.clock_of(upstream))
        .identity_cache(IdentityCache::no_cache())
        .stalled_stream_protection(StalledStreamProtectionConfig::disabled())
        .retry_config(tries.into())
        .timeout_config(TimeoutConfig::builder().operation_timeout(CALL_LIMIT).build())
        .use_fips(upstream.fips)
        .use_dual_stack(upstream.dual_stack);
    config.set_endpoint_url(upstream.url.clone());
    config.set_credentials_provider(signer.map(|it| SharedCredentialsProvider::new(for_sdk(it))));
    Ok(config.build())
}

pub(super) fn for_sdk(credentials: &Credentials) -> aws_sdk_sts::config::Credentials {
    aws_sdk_sts::config::Credentials::new(
        credentials.access_key_id.expose(),
        credentials.secret_access_key.expose(),
        credentials.session_token.as_ref().map(|token| token.expose().into()),
        None,
        "credkeep",
    )
}

/// `secrets` are those of the request, which a service's message may echo.
pub fn problem<'a, E: ProvideErrorMetadata + Error + 'static>(
    service: &str,
    action: &str,
    error: &SdkError<E, HttpResponse>,
    secrets: impl IntoIterator<Item = &'a str>,
) -> Problem {
    let status = error.raw_response().map_or(0, |response| response.status().as_u16());
    let Some(code) = error.code().map(|code| text::excerpt(code, 60)) else {
        let cause = match error {
            SdkError::TimeoutError(_) => "no answer in time".into(),
            SdkError::DispatchFailure(failure) if failure.is_io() => http::innermost(error),
            // A reply that cannot be parsed is not quoted: it may be half of a secret.
            SdkError::ServiceError(_) | SdkError::ResponseError(_) => {
                format!("its reply (HTTP {status}) is not one of AWS's")
            }
            _ => {
                let message = format!("no request could be made for {action}");
                return Problem::invalid(
                    message,
                    "check the endpoint URL, the region and the keys",
                );
            }
        };
        return Problem { is_throttled: status == 429, ..http::unreachable(service, &cause) };
    };
    if status >= 500 || status == 429 || TRANSIENT_CODES.contains(&code.as_str()) {
        let is_throttled = status == 429 || code.starts_with("Throttling");
        return Problem {
            is_throttled,
            ..http::unreachable(service, &format!("it answered {code} (HTTP {status})"))
        };
    }
    // The OIDC service has its own name for the message.
    let body = error.raw_response().and_then(|response| response.body().bytes());
    let json: serde_json::Value =
        serde_json::from_slice(body.unwrap_or_default()).unwrap_or_default();
    let said = error.message().or(json["error_description"].as_str()).unwrap_or_default();
    let skewed = said.contains("Signature expired") || said.contains("not yet current");
    // This one quotes the signed request, token and all.
    let said = if code == "SignatureDoesNotMatch" && !skewed { "" } else { said };
    let said = text::excerpt(&text::redact(said, secrets), 400);
    let hint = match code.as_str() {
        _ if skewed => "set this machine's clock",
        "AccessDenied" => "ask an administrator of the account to allow this call",
        "InvalidClientTokenId" | "SignatureDoesNotMatch" => {
            "check the keys; they may have been rotated"
        }
        "ExpiredToken" | "ExpiredTokenException" => "renew the token that this profile starts from",
        "InvalidIdentityToken" | "IDPRejectedClaim" => {
            "check the token against the role's provider"
        }
        "MalformedPolicyDocument" => "mend the session policy",
        "PackedPolicyTooLarge" => "shorten the session policy, or give it with --policy-arn",
        "RegionDisabledException" => "turn on STS in that region, or use another region",
        "ForbiddenException" => {
            "check sso_account_id and sso_role_name against `credkeep import sso`"
        }
        _ => "",
    };
    let message = format!(
        "{service} refused {action}: {code}{}{said}",
        if said.is_empty() { "" } else { ": " }
    );
    let problem = Problem::new(if skewed { Kind::Failed } else { Kind::Refused }, message, hint);
    let problem = if hint.is_empty() { problem.with_remedy(Remedy::SeeSettings) } else { problem };
    Problem {
        refusal: Some(Box::new(Refusal {
            status,
            code,
            reason: json["error"].as_str().unwrap_or_default().into(),
            said,
            is_for_skew: skewed,
            ..Refusal::default()
        })),
        ..problem
    }
}

/// For an endpoint resolver's error.
pub fn no_host(service: &str, region: &str, error: &(dyn Error + 'static)) -> Problem {
    let message = format!("{service} has no such host in {region}: {}", http::innermost(error));
    Problem::invalid(message, "check the region, use_fips_endpoint and use_dualstack_endpoint")
}

pub fn incomplete(service: &str) -> Problem {
    http::unreachable(service, "its reply lacks a field")
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Mutex};

    use super::*;
    use crate::platform::{Clock, Context, Env, Paths};

    /// The request is stopped before it is signed, so nothing is sent.
    async fn sts_url(region: &str, upstream: Upstream) -> Result<String> {
        let env = Env::of(&[("HOME", "/home/u")]);
        let resolver = Resolver::alone(
            Context::new(env.clone().into(), Paths::new(&env)?.into(), None),
            Clock::System,
        )?;
        let config = config(&resolver, &upstream, region, Tries::One, None).await?;
        let request = aws_sdk_sts::Client::new(&config).assume_role_with_web_identity();
        let url = Arc::new(Mutex::new(String::new()));
        let seen = url.clone();
        let request = request.customize().map_request(move |request| {
            seen.lock().unwrap().push_str(request.uri());
            Err(std::io::Error::other("not to be sent"))
        });
        request.send().await.unwrap_err();
        Ok(url.lock().unwrap().clone())
    }

    #[tokio::test]
    async fn the_region_and_the_flags_pick_the_host() {
        for (region, fips, dual_stack, host) in [
            ("us-east-1", false, false, "sts.us-east-1.amazonaws.com"),
            ("us-east-1", true, false, "sts-fips.us-east-1.amazonaws.com"),
            ("us-east-1", false, true, "sts.us-east-1.api.aws"),
            ("cn-north-1", false, false, "sts.cn-north-1.amazonaws.com.cn"),
        ] {
            let url = sts_url(region, Upstream { fips, dual_stack, ..Upstream::default() }).await;
            assert_eq!(url.unwrap(), format!("https://{host}/"));
        }
    }
}
