//! The token of a CodeArtifact domain.

use super::Resolver;
use super::aws::{self, Tries};
use crate::model::step::Upstream;
use crate::model::token::{Domain, Token};
use crate::model::{Credentials, Result, Secret, Time};

const SERVICE: &str = "CodeArtifact";
/// As a duration, it has AWS end the token with the session. Any other would outlive that.
const WITH_THE_SESSION: i64 = 0;

pub async fn token(
    resolver: &Resolver,
    domain: &Domain,
    region: &str,
    upstream: &Upstream,
    source: &Credentials,
) -> Result<Token> {
    let _turn = resolver.gates.turn(SERVICE, region).await;
    let config = aws::config(resolver, upstream, region, Tries::Three, Some(source)).await?;
    let request = aws_sdk_codeartifact::Client::new(&config)
        .get_authorization_token()
        .domain(&domain.name)
        .set_domain_owner(domain.owner.clone())
        .set_duration_seconds(source.session_token.is_some().then_some(WITH_THE_SESSION));
    let reply = request.send().await.map_err(|error| {
        let problem = aws::problem(SERVICE, "GetAuthorizationToken", &error, source.secrets());
        match error.as_service_error().is_some_and(|it| it.is_resource_not_found_exception()) {
            true => problem.with_hint(format!(
                "give --region for a domain outside {region}, and --owner for another account's"
            )),
            false => problem,
        }
    })?;
    let issued = reply.authorization_token.map(Secret::new).zip(reply.expiration);
    let (value, expires) = issued.ok_or_else(|| aws::incomplete(SERVICE))?;
    let expires = Time::from_seconds(expires.secs()).min(source.expiry.unwrap_or(Time::NEVER));
    Ok(Token { value, expires })
}
