//! The access token, from the cache that is shared with the AWS CLI, or from a sealed one.

use std::rc::Rc;
use std::time::Duration;

use aws_sdk_ssooidc::Client;
use aws_sdk_ssooidc::operation::create_token::CreateTokenOutput;
use serde_json::Value;

use super::{SERVICE, plain_token, registration};
use crate::model::step::Portal;
use crate::model::{Kind, Need, Problem, Result, Secret, Time, region};
use crate::resolve::aws::{self, Tries};
use crate::resolve::sign_in_file::{Snapshot, TRIES_AGAIN, to_the_end};
use crate::resolve::{Resolver, SignInFiles};
use crate::store::open_store;

/// As early as the AWS CLI refreshes.
const REFRESH_AHEAD: Duration = Duration::from_secs(15 * 60);
/// A token that was just issued is not refreshed again, however short its life.
const FRESH_FOR: Duration = Duration::from_secs(30);

/// The refusals of a refresh that say that the sign-in, or its client, is over.
const ENDINGS: [&str; 4] = [
    "InvalidGrantException",
    "ExpiredTokenException",
    "InvalidClientException",
    "UnauthorizedClientException",
];

pub struct Token {
    pub value: Secret,
    pub expiry: Time,
    /// Set when the token still works but can no longer be renewed.
    pub login_due: Option<Problem>,
}

fn needs_login(portal: &Portal, why: &str) -> Problem {
    let message = format!("the {SERVICE} sign-in \"{}\" {why}", portal.name());
    Problem::needs(Need::Portal(portal.clone()), message)
}

fn ended(portal: &Portal) -> Problem {
    needs_login(portal, "has ended")
}

/// The refresh has just worked, so the sign-in is not over. A new one may help all the same.
pub fn refused_anew(portal: &Portal, token: &Token, now: Time) -> Problem {
    if now < token.expiry {
        return Problem {
            kind: Kind::Refused,
            ..needs_login(portal, "gives tokens that are refused")
        };
    }
    let message = format!("a new access token from {SERVICE} had expired before it was used");
    Problem::new(Kind::Unreachable, message, "try again")
}

pub async fn oidc_client(resolver: &Resolver, portal: &Portal, tries: Tries) -> Result<Client> {
    let config = aws::config(resolver, &portal.oidc, &portal.region, tries, None).await?;
    Ok(Client::new(&config))
}

/// With the region that the sign-in was made in, where the start URL is a company's own.
pub async fn located(resolver: &Resolver, portal: &Portal) -> Result<Portal> {
    if region::is_portal_url(&portal.start_url) {
        return Ok(portal.clone());
    }
    let cached = read(resolver, portal).await?;
    let region = cached.text("region").filter(|it| region::check(it, None).is_ok());
    let region = region.or(Some(&*portal.region)).filter(|it| !it.is_empty());
    let region = region.ok_or_else(|| needs_login(portal, "needs a login"))?;
    Ok(Portal { region: region.into(), ..portal.clone() })
}

async fn read(resolver: &Resolver, portal: &Portal) -> Result<Snapshot> {
    usable(portal, resolver.sign_ins.get(&portal.cache_file).read(resolver).await?)
}

fn usable(portal: &Portal, cached: Option<Snapshot>) -> Result<Snapshot> {
    let cached = cached.filter(|cached| cached.text("accessToken").is_some());
    let cached = cached.ok_or_else(|| needs_login(portal, "needs a login"))?;
    // The file is named after the session, whose URL may since have been edited.
    let bare = |url: &str| url.trim_end_matches(['/', '#']).to_ascii_lowercase();
    if cached.text("startUrl").is_some_and(|url| bare(url) != bare(&portal.start_url)) {
        return Err(needs_login(portal, "was made at another start URL"));
    }
    Ok(cached)
}

fn expiry(cached: &Snapshot) -> Time {
    cached.text("expiresAt").and_then(Time::parse).unwrap_or_default()
}

/// The client id, its secret and the refresh token, while the registration lives.
fn refresh_grant(cached: &Snapshot, now: Time) -> Option<[&str; 3]> {
    let registered = cached.text("registrationExpiresAt").and_then(Time::parse);
    registered.is_none_or(|until| now < until).then_some(())?;
    Some([cached.text("clientId")?, cached.text("clientSecret")?, cached.text("refreshToken")?])
}

/// What the cache alone tells: the end of the sign-in where that is known, or why a login is due.
pub fn check_sign_in(resolver: &Resolver, portal: &Portal) -> Result<Option<Time>> {
    let file = resolver.sign_ins.get(&portal.cache_file);
    let Some(cached) = file.last_seen() else { return Ok(None) };
    let cached = match plain_token::waiting(resolver, portal) {
        Some(plain) => plain_token::why_left(resolver, portal).map_or(Ok(Some(plain)), Err),
        None => cached,
    };
    let (cached, now) = (usable(portal, cached?)?, resolver.clock.now());
    if cached.is_key_in_file == Some(true)
        && resolver.store.needs_a_person(resolver.settings.passphrase_command.as_ref())
    {
        return Err(open_store::locked());
    }
    let Some([.., token]) = refresh_grant(&cached, now) else {
        return Some(expiry(&cached))
            .filter(|end| now < *end)
            .map(Some)
            .ok_or_else(|| ended(portal));
    };
    let failure = file.known_failure(token, now);
    failure.filter(|problem| problem.need.is_some()).map_or(Ok(None), Err)
}

/// With no I/O. `None` where the portal has no sealed token.
pub fn is_key_in_file(files: &SignInFiles, portal: &Portal) -> Option<bool> {
    files.get(&portal.cache_file).last_seen()?.ok()??.is_key_in_file
}

/// `rejected` is a token that AWS answered 401 to.
pub async fn get(
    resolver: &Rc<Resolver>,
    portal: &Portal,
    rejected: Option<Secret>,
) -> Result<Token> {
    let (resolver, portal) = (resolver.clone(), portal.clone());
    to_the_end(async move { read_or_refresh(&resolver, &portal, rejected).await }).await
}

async fn read_or_refresh(
    resolver: &Resolver,
    portal: &Portal,
    rejected: Option<Secret>,
) -> Result<Token> {
    let file = resolver.sign_ins.get(&portal.cache_file);
    let mut refreshed_at = file.lock.lock().await;
    for _ in 0..3 {
        let (mut cached, now) = (read(resolver, portal).await?, resolver.clock.now());
        let value = Secret::new(cached.text("accessToken").unwrap_or_default());
        let works_until =
            if rejected.as_ref() == Some(&value) { Time::default() } else { expiry(&cached) };
        let is_fresh = (*refreshed_at..*refreshed_at + FRESH_FOR).contains(&now);
        if now + if is_fresh { Duration::ZERO } else { REFRESH_AHEAD } < works_until {
            return Ok(Token { value, expiry: works_until, login_due: None });
        }
        let reply = match refresh_grant(&cached, now) {
            None => Err(needs_login(
                portal,
                if now < works_until { "is about to end" } else { "has ended" },
            )),
            Some(grant) => match file.known_failure(grant[2], now) {
                Some(problem) => Err(problem),
                None => refresh(resolver, portal, grant).await.inspect_err(|problem| {
                    file.note_failure(grant[2], resolver.clock.now(), problem)
                }),
            },
        };
        // The CLI may have rotated the token first, or logged out.
        if file.has_changed_since(&cached).await? {
            continue;
        }
        return match reply.and_then(|reply| record(&mut cached.json, reply, now)) {
            Ok(value) => {
                file.save_refreshed(&cached).await?;
                *refreshed_at = now;
                Ok(Token { value, expiry: expiry(&cached), login_due: None })
            }
            Err(problem) if works_until <= resolver.clock.now() => Err(problem),
            Err(problem) => {
                let login_due = problem.need.is_some().then_some(problem);
                Ok(Token { value, expiry: works_until, login_due })
            }
        };
    }
    Err(Problem::failed("the sign-in's cache file keeps changing", "try again"))
}

async fn refresh(
    resolver: &Resolver,
    portal: &Portal,
    grant: [&str; 3],
) -> Result<CreateTokenOutput> {
    let [id, secret, token] = grant;
    let request = oidc_client(resolver, portal, Tries::One).await?.create_token();
    let request = request.grant_type("refresh_token").client_id(id).client_secret(secret);
    let problem = match request.refresh_token(token).send().await {
        Ok(reply) => return Ok(reply),
        Err(error) => aws::problem(SERVICE, "the refresh", &error, [secret, token]),
    };
    registration::check(portal, &problem).await;
    Err(match problem.refusal.as_ref().map(|refusal| refusal.code.as_str()) {
        Some("SlowDownException") => Problem { kind: Kind::Unreachable, ..problem },
        Some(code) if ENDINGS.contains(&code) => ended(portal),
        Some(_) => problem.with_hint(TRIES_AGAIN),
        None => problem,
    })
}

/// Puts a reply into the cache's JSON. The old refresh token stays when no new one came.
pub fn record(json: &mut Value, reply: CreateTokenOutput, now: Time) -> Result<Secret> {
    let token = reply.access_token.filter(|token| !token.is_empty());
    let token = Secret::new(token.ok_or_else(|| aws::incomplete(SERVICE))?);
    let lifetime = Duration::from_secs(reply.expires_in.try_into().unwrap_or(0));
    json["accessToken"] = token.expose().into();
    json["expiresAt"] = (now + lifetime).to_string().into();
    if let Some(refresh_token) = reply.refresh_token.filter(|token| !token.is_empty()) {
        json["refreshToken"] = refresh_token.into();
    }
    Ok(token)
}
