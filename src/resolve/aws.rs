//! SDK clients, and what their errors mean.

use std::error::Error;
use std::time::{Duration, SystemTime};

use aws_smithy_async::time::TimeSource;
use aws_smithy_runtime_api::client::orchestrator::HttpResponse;
use aws_smithy_runtime_api::client::result::SdkError;
use aws_smithy_types::error::metadata::ProvideErrorMetadata;
use aws_smithy_types::retry::RetryConfig;

use super::http;
use crate::model::{Kind, Problem, Refusal, text};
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

/// The config builder of one SDK crate. Their methods have the same names but share no trait.
macro_rules! config {
    ($sdk:ident, $resolver:expr, $upstream:expr, $region:expr, $tries:expr) => {{
        use $sdk::config::{self, timeout::TimeoutConfig};
        let (resolver, upstream) = (&$resolver, &$upstream);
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
                let message = format!("the {action} request could not be made");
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
    let said = error.message().unwrap_or_default();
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
