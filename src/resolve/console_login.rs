//! `aws login`: credentials from its cache file, refreshed with a DPoP proof (RFC 9449).

use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use aws_sdk_signin::types::CreateOAuth2TokenRequestBody;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD as BASE64, Engine};
use p256::ecdsa::signature::Signer;
use p256::ecdsa::{Signature, SigningKey};
use serde_json::{Value, json};

use super::aws::{self, Tries};
use super::sign_in_file::{Snapshot, TRIES_AGAIN, to_the_end};
use super::{Resolver, oauth};
use crate::model::step::ConsoleLogin;
use crate::model::{Credentials, Need, Problem, Result, Secret, Time, region};
use crate::platform::env::REGION_VARIABLES;
use crate::platform::random;

const SERVICE: &str = "AWS Sign-In";
const NEVER_RUN: &str = "it needs a console sign-in by `aws login`";
/// They last 15 minutes, and the cache comes back for them when about half is left.
const REFRESH_AHEAD: Duration = Duration::from_secs(8 * 60);

fn needs_login(step: &ConsoleLogin, why: &str) -> Problem {
    Problem::needs(
        Need::ConsoleLogin { profile: step.profile.0.clone(), cache_file: step.cache_file.clone() },
        why,
    )
}

fn held(json: &Value) -> Option<Credentials> {
    let text = |field| json["accessToken"][field].as_str().filter(|text| !text.is_empty());
    Some(Credentials {
        expiry: Some(Time::parse(text("expiresAt")?)?),
        account_id: text("accountId").map(Into::into),
        ..Credentials::new(
            text("accessKeyId")?,
            text("secretAccessKey")?,
            Some(text("sessionToken")?),
        )
    })
}

/// Why a login is due, as far as the cache file alone tells.
pub fn check_sign_in(resolver: &Resolver, step: &ConsoleLogin) -> Result<()> {
    let file = resolver.sign_ins.get(&step.cache_file);
    let Some(cached) = file.last_seen() else { return Ok(()) };
    let cached = cached?.ok_or_else(|| needs_login(step, NEVER_RUN))?;
    let failure =
        file.known_failure(cached.text("refreshToken").unwrap_or_default(), resolver.clock.now());
    failure.filter(|problem| problem.need.is_some()).map_or(Ok(()), Err)
}

pub(super) async fn credentials(
    resolver: &Rc<Resolver>,
    step: &ConsoleLogin,
) -> Result<Credentials> {
    let (resolver, step) = (resolver.clone(), step.clone());
    to_the_end(async move { read_or_refresh(&resolver, &step).await }).await
}

async fn read_or_refresh(resolver: &Resolver, step: &ConsoleLogin) -> Result<Credentials> {
    let file = resolver.sign_ins.get(&step.cache_file);
    let _only = file.lock.lock().await;
    for _ in 0..3 {
        let mut cached = file.read(resolver).await?.ok_or_else(|| needs_login(step, NEVER_RUN))?;
        let incomplete = || needs_login(step, "its `aws login` cache is incomplete");
        let old = held(&cached.json).ok_or_else(incomplete)?;
        if old.is_valid_at(resolver.clock.now() + REFRESH_AHEAD) {
            return Ok(old);
        }
        let token = cached.text("refreshToken").unwrap_or_default().to_owned();
        let refreshed = match file.known_failure(&token, resolver.clock.now()) {
            Some(problem) => Err(problem),
            None => refresh(resolver, step, &mut cached)
                .await
                .inspect_err(|problem| file.note_failure(&token, resolver.clock.now(), problem)),
        };
        // Another program refreshed it first, or logged out.
        if file.has_changed_since(&cached).await? {
            continue;
        }
        return match refreshed {
            Ok(()) => {
                file.save_refreshed(&cached).await?;
                held(&cached.json).ok_or_else(|| aws::incomplete(SERVICE))
            }
            Err(problem) if !old.is_valid_at(resolver.clock.now()) => Err(problem),
            Err(problem) => {
                Ok(Credentials { login_due: problem.need.is_some().then_some(problem), ..old })
            }
        };
    }
    Err(Problem::failed("its `aws login` cache keeps changing", "try again"))
}

/// Only the region that the sign-in was made in knows it. Older logins do not note that, but it is in
/// the host of their token's issuer.
fn region_of(resolver: &Resolver, step: &ConsoleLogin, cached: &Snapshot) -> String {
    let issuer =
        cached.text("idToken").and_then(|it| oauth::issuer_and_audience(&Secret::new(it)).0);
    let labels = issuer.iter().flat_map(|issuer| issuer.split(['/', '.']));
    let variables = REGION_VARIABLES.into_iter().filter_map(|name| resolver.context.env.get(name));
    let variables = variables.filter(|_| !step.has_region.0);
    let mut known = cached.text("signInRegion").into_iter().chain(labels).chain(variables);
    known.find(|name| region::check(name, None).is_ok()).unwrap_or(&step.region.0).into()
}

/// For a login that was just made in `region`, which the AWS CLI may not have noted.
pub async fn note_region(resolver: &Resolver, cache_file: &Path, region: &str) -> Result<()> {
    let file = resolver.sign_ins.get(cache_file);
    let Some(mut cached) =
        file.read(resolver).await?.filter(|it| it.text("signInRegion").is_none())
    else {
        return Ok(());
    };
    cached.json["signInRegion"] = region.into();
    file.write(&cached.json, None).await
}

async fn refresh(resolver: &Resolver, step: &ConsoleLogin, cached: &mut Snapshot) -> Result<()> {
    let lacks =
        |field: &str| needs_login(step, &format!("its `aws login` cache has no usable {field}"));
    let field = |name| cached.text(name).ok_or_else(|| lacks(name));
    let (client_id, token) = (field("clientId")?, field("refreshToken")?);
    let key = p256::SecretKey::from_pem(field("dpopKey")?).map_err(|_| lacks("dpopKey"))?;
    let region = &region_of(resolver, step, cached);
    let _turn = resolver.gates.turn(SERVICE, region).await;
    let config = aws::config(resolver, &step.upstream, region, Tries::One, None).await?;
    let body = CreateOAuth2TokenRequestBody::builder().client_id(client_id).refresh_token(token);
    let body = body.grant_type("refresh_token").build().map_err(|_| lacks("clientId"))?;
    let (key, nonce, now) =
        (SigningKey::from(key), random::hex(16)?, resolver.http.clock_of(&step.upstream).time());
    let request = aws_sdk_signin::Client::new(&config).create_o_auth2_token().token_input(body);
    let request = request.customize().mutate_request(move |request| {
        let proof = proof(&key, request.uri(), &nonce, now);
        request.headers_mut().insert("dpop", proof);
    });
    let reply = request.send().await.map_err(|error| {
        let problem = aws::problem(SERVICE, "the refresh", &error, [token]);
        match problem.refusal.as_ref().map(|refusal| refusal.reason.as_str()) {
            Some("TOKEN_EXPIRED" | "USER_CREDENTIALS_CHANGED") => needs_login(
                step,
                &format!("its `aws login` session has ended ({})", problem.message),
            ),
            Some("INSUFFICIENT_PERMISSIONS") => Problem {
                hint: "have signin:CreateOAuth2Token allowed; credkeep tries again".into(),
                ..problem
            },
            Some(_) => problem.with_hint(TRIES_AGAIN),
            None => problem,
        }
    })?;
    let reply = reply.token_output.ok_or_else(|| aws::incomplete(SERVICE))?;
    let issued = reply.access_token.filter(|issued| !issued.session_token.is_empty());
    let issued = issued.ok_or_else(|| aws::incomplete(SERVICE))?;
    let kept = &mut cached.json["accessToken"];
    kept["accessKeyId"] = issued.access_key_id.into();
    kept["secretAccessKey"] = issued.secret_access_key.into();
    kept["sessionToken"] = issued.session_token.into();
    kept["expiresAt"] =
        (now + Duration::from_secs(reply.expires_in.try_into().unwrap_or(0))).to_string().into();
    if !reply.refresh_token.is_empty() {
        cached.json["refreshToken"] = reply.refresh_token.into();
    }
    Ok(())
}

fn proof(key: &SigningKey, url: &str, nonce: &str, now: Time) -> String {
    let point = key.verifying_key().to_sec1_point(false);
    let [x, y] = [point.x(), point.y()].map(|part| part.map(|part| BASE64.encode(part)));
    let header = json!({"typ": "dpop+jwt", "alg": "ES256", "jwk": {"kty": "EC", "crv": "P-256", "x": x, "y": y}});
    let claims = json!({"htm": "POST", "htu": url, "jti": nonce, "iat": now.seconds()});
    let signed = [header, claims].map(|part| BASE64.encode(part.to_string())).join(".");
    let signature: Signature = key.sign(signed.as_bytes());
    format!("{signed}.{}", BASE64.encode(signature.to_bytes()))
}
