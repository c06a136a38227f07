//! The password of a container registry.

use base64::prelude::{BASE64_STANDARD, Engine};

use super::Resolver;
use super::aws::{self, Tries};
use crate::model::registry::Registry;
use crate::model::step::Upstream;
use crate::model::token::Token;
use crate::model::{Credentials, Result, Secret, Time};
use crate::platform::file::Bytes;

const ECR: &str = "ECR";
const ACTION: &str = "GetAuthorizationToken";

/// It is taken to end with the credentials that asked for it, if those end first.
pub async fn password(
    resolver: &Resolver,
    registry: &Registry,
    upstream: &Upstream,
    source: &Credentials,
) -> Result<Token> {
    let _turn = resolver.gates.turn(ECR, &registry.region).await;
    let config =
        aws::config(resolver, upstream, &registry.region, Tries::Three, Some(source)).await?;
    let issued = if registry.is_public {
        let reply = aws_sdk_ecrpublic::Client::new(&config).get_authorization_token().send().await;
        let reply = reply.map_err(|error| aws::problem(ECR, ACTION, &error, source.secrets()));
        let data = reply?.authorization_data;
        data.and_then(|data| data.authorization_token.zip(data.expires_at))
    } else {
        let reply = aws_sdk_ecr::Client::new(&config).get_authorization_token().send().await;
        let reply = reply.map_err(|error| aws::problem(ECR, ACTION, &error, source.secrets()));
        let data = reply?.authorization_data;
        data.into_iter().flatten().find_map(|data| data.authorization_token.zip(data.expires_at))
    };
    let read = || {
        let (token, expires) = issued?;
        let pair = Bytes::new(BASE64_STANDARD.decode(Secret::new(token).expose()).ok()?);
        let (_user, password) = str::from_utf8(&pair).ok()?.split_once(':')?;
        let expiry = Time::from_seconds(expires.secs()).min(source.expiry.unwrap_or(Time::NEVER));
        Some(Token { value: Secret::new(password), expires: expiry })
    };
    read().ok_or_else(|| aws::incomplete(ECR))
}
