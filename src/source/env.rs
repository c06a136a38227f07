//! `env:default`, and the other credentials that the caller's variables point at.
//!
//! ```text
//! AWS_ACCESS_KEY_ID=…  AWS_SECRET_ACCESS_KEY=…  [AWS_SESSION_TOKEN=…]
//! ```

use super::{Entry, Parsed, Source};
use crate::model::plan::Place;
use crate::model::step::{Container, Keys, SecretRef, Step};
use crate::model::{Id, Kind, Plan, Problem, Result, Secret, Time, text};
use crate::platform::Env;
use crate::platform::env::{CONTAINER_TOKEN, CONTAINER_TOKEN_FILE, CONTAINER_URI};

pub(super) const SET_IT: &str = "mend the variables in this shell, and run the command again";
const RELATIVE_URI: &str = "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI";

pub(super) const KEY_VARIABLES: [&str; 4] =
    ["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY", "AWS_SESSION_TOKEN", "AWS_SECURITY_TOKEN"];
pub(super) const CONTAINER_VARIABLES: [&str; 4] =
    [RELATIVE_URI, CONTAINER_URI, CONTAINER_TOKEN, CONTAINER_TOKEN_FILE];
pub(super) const INSTANCE_VARIABLES: [&str; 2] =
    ["AWS_EC2_METADATA_DISABLED", "AWS_EC2_METADATA_SERVICE_ENDPOINT"];

pub(super) struct VariableSource;

impl Source for VariableSource {
    fn kind(&self) -> &str {
        "env"
    }

    fn list(&self, parsed: &Parsed) -> Vec<Entry> {
        let env = &parsed.inputs.env;
        let Some(step) = keys(env).transpose() else { return Vec::new() };
        let place = Place::named("this shell's variables");
        let plan = step.map(|step| Plan::base(step, place.clone()));
        let region = env.get("AWS_REGION").or_else(|| env.get("AWS_DEFAULT_REGION"));
        let sts = parsed.endpoints.sts(region, None);
        let mut entry = Entry::new(Id::new("env", "default"), place, sts, plan);
        entry.region = region.map(Into::into);
        entry.variables = KEY_VARIABLES.map(Into::into).into();
        vec![entry]
    }

    fn why_absent(&self, parsed: &Parsed) -> Option<Problem> {
        let absent = matches!(keys(&parsed.inputs.env), Ok(None));
        absent.then(|| Problem { kind: Kind::UnknownId, ..no_keys() })
    }
}

pub(super) fn no_keys() -> Problem {
    Problem::invalid("this shell has no AWS_ACCESS_KEY_ID", SET_IT)
}

pub(super) fn keys(env: &Env) -> Result<Option<Step>> {
    let [id, secret, token, old_token] = KEY_VARIABLES.map(|name| env.get(name).map(Secret::new));
    match (id, secret) {
        (None, None) => Ok(None),
        (Some(id), Some(secret)) => Ok(Some(Step::Keys(Keys {
            access_key_id: SecretRef::Value(id),
            secret_access_key: SecretRef::Value(secret),
            expiry: token.as_ref().and(env.get("AWS_CREDENTIAL_EXPIRATION")).and_then(Time::parse),
            session_token: token.or(old_token),
            account_id: env.get("AWS_ACCOUNT_ID").map(Into::into),
        }))),
        (id, _) => {
            let missing = KEY_VARIABLES[usize::from(id.is_some())];
            let message = format!("this shell has half a key pair: {missing} is not set");
            Err(Problem::invalid(message, SET_IT))
        }
    }
}

/// `None` also where the variables point at this daemon.
pub(super) fn container(parsed: &Parsed) -> Result<Option<Step>> {
    let env = &parsed.inputs.env;
    let relative = env.get(RELATIVE_URI).map(|path| format!("http://169.254.170.2{path}"));
    let Some(text) = relative.or_else(|| env.get(CONTAINER_URI).map(Into::into)) else {
        return Ok(None);
    };
    let agents = ["169.254.170.2", "169.254.170.23", "[fd00:ec2::23]"];
    let url = url::Url::parse(&text).ok().filter(|url| {
        let near = text::is_loopback(url) || url.host_str().is_some_and(|h| agents.contains(&h));
        url.scheme() == "https" || (url.scheme() == "http" && near)
    });
    let Some(url) = url else {
        let message = format!("{CONTAINER_URI} is not https, nor http to loopback or the agent");
        return Err(Problem::invalid(message, SET_IT));
    };
    if text::is_loopback(&url) && url.port().is_some() && url.port() == parsed.inputs.own_port {
        return Ok(None);
    }
    Ok(Some(Step::Container(Container {
        url: Secret::new(text),
        token: env.get(CONTAINER_TOKEN).map(Secret::new),
        token_file: env.get(CONTAINER_TOKEN_FILE).map(|path| parsed.inputs.paths.expand(path)),
    })))
}

/// `None` when instance metadata is turned off.
pub(super) fn instance(env: &Env, configured: Option<&str>, mode: Option<&str>) -> Option<Step> {
    let [disabled, endpoint] = INSTANCE_VARIABLES.map(|name| env.get(name));
    if disabled.is_some_and(|value| value.eq_ignore_ascii_case("true")) {
        return None;
    }
    let mode = env.get("AWS_EC2_METADATA_SERVICE_ENDPOINT_MODE").or(mode);
    let standard = match mode.is_some_and(|mode| mode.eq_ignore_ascii_case("ipv6")) {
        true => "http://[fd00:ec2::254]",
        false => "http://169.254.169.254",
    };
    let endpoint = endpoint.or(configured).unwrap_or(standard).trim_end_matches('/');
    Some(Step::Instance { endpoint: endpoint.into() })
}
