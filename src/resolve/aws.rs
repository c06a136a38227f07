//! SDK clients, and what their errors mean.

use std::error::Error;
use std::time::{Duration, SystemTime};

use aws_smithy_async::time::TimeSource;
use aws_smithy_runtime_api::client::orchestrator::HttpResponse;
use aws_smithy_runtime_api::client::result::SdkError;
use aws_smithy_types::error::metadata::ProvideErrorMetadata;
use aws_smithy_types::retry::RetryConfig;

use super::http;
use crate::model::{Kind, Problem, Refusal, Result, text};
use crate::platform::Clock;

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

impl TimeSource for Clock {
    fn now(&self) -> SystemTime {
        Clock::now(self).into()
    }
}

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

/// The URL is not quoted, since it may hold a password.
pub fn check_url(url: Option<&str>) -> Result<()> {
    let is_http = |url: url::Url| ["http", "https"].contains(&url.scheme());
    if url.is_none_or(|url| url::Url::parse(url).is_ok_and(is_http)) {
        return Ok(());
    }
    let hint = "write it as https://HOST in AWS_ENDPOINT_URL…, [services] or endpoint_url";
    Err(Problem::invalid("its endpoint is not an http or https URL", hint))
}

/// The config builder of one SDK crate. Their methods have the same names but share no trait.
macro_rules! config {
    ($sdk:ident, $resolver:expr, $upstream:expr, $region:expr, $tries:expr) => {{
        use $sdk::config::{self, timeout::TimeoutConfig};
        let (resolver, upstream) = (&$resolver, &$upstream);
        $crate::resolve::aws::check_url(upstream.url.as_deref())?;
        let limit = TimeoutConfig::builder().operation_timeout(std::time::Duration::from_secs(15));
        let mut builder = config::Builder::new()
            .behavior_version(config::BehaviorVersion::latest())
            .region(config::Region::new($region.to_string()))
            .http_client(resolver.http.for_sdk(upstream.ca_bundle.clone()).await?)
            .time_source(resolver.clock.clone())
            .identity_cache(config::IdentityCache::no_cache())
            .stalled_stream_protection(config::StalledStreamProtectionConfig::disabled())
            .retry_config($tries.into())
            .timeout_config(limit.build())
            .use_fips(upstream.fips)
            .use_dual_stack(upstream.dual_stack);
        builder.set_endpoint_url(upstream.url.clone());
        builder
    }};
}
pub(super) use config;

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
        return http::unreachable(service, &cause);
    };
    if status >= 500 || status == 429 || TRANSIENT_CODES.contains(&code.as_str()) {
        return http::unreachable(service, &format!("it answered {code} (HTTP {status})"));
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
        "AccessDenied" => {
            "check the role's trust policy; `credkeep explain ID` prints the one it needs"
        }
        "InvalidClientTokenId" | "SignatureDoesNotMatch" => {
            "check the keys; they may have been rotated"
        }
        "ExpiredToken" | "ExpiredTokenException" => "renew the token that this id starts from",
        "InvalidIdentityToken" | "IDPRejectedClaim" => {
            "check the token against the role's provider"
        }
        "RegionDisabledException" => "turn on STS in that region, or use another region",
        "ForbiddenException" => {
            "check sso_account_id and sso_role_name against `credkeep import sso`"
        }
        _ => "check this id's settings; `credkeep explain ID` shows them",
    };
    let message = format!(
        "{service} refused {action}: {code}{}{said}",
        if said.is_empty() { "" } else { ": " }
    );
    let problem = Problem::new(if skewed { Kind::Failed } else { Kind::Refused }, message, hint);
    Problem { refusal: Some(Box::new(Refusal { status, code, ..Refusal::default() })), ..problem }
}

pub fn incomplete(service: &str) -> Problem {
    http::unreachable(service, "its reply lacks a field")
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Mutex};

    use super::*;
    use crate::model::step::Upstream;
    use crate::platform::{Env, Paths};
    use crate::resolve::Resolver;

    /// The request is stopped before it is signed, so nothing is sent.
    async fn sts_url(region: &str, upstream: Upstream) -> Result<String> {
        let env = Env::of(&[("HOME", "/home/u")]);
        let resolver = Resolver::new(env.clone().into(), Paths::new(&env)?.into(), Clock::System)?;
        let config = config!(aws_sdk_sts, resolver, upstream, region, Tries::One);
        let request =
            aws_sdk_sts::Client::from_conf(config.build()).assume_role_with_web_identity();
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
