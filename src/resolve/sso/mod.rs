//! IAM Identity Center. Three lifetimes nest: role credentials renew with the access token, the
//! access token renews with the refresh token, and that works until the portal session ends.

pub mod login;
pub mod registration;
mod token;

use std::rc::Rc;

use aws_sdk_sso::Client;

use super::Resolver;
use super::aws::{self, Tries};
use crate::model::step::{Portal, SsoRole};
use crate::model::{Credentials, Problem, Result, Secret, Time};
use crate::platform::file;
pub use token::standing;

const SERVICE: &str = "IAM Identity Center";

async fn client(resolver: &Resolver, portal: &Portal) -> Result<Client> {
    let config = aws::config(resolver, &portal.sso, &portal.region, Tries::Three, None).await?;
    Ok(Client::new(&config))
}

fn is_unauthorized(problem: &Problem) -> bool {
    problem.refusal.as_ref().is_some_and(|refusal| refusal.status == 401)
}

/// Makes a call with the access token. After a 401 it refreshes once and tries once more.
async fn with_token<T>(
    resolver: &Rc<Resolver>,
    portal: &Portal,
    call: impl AsyncFn(&Client, &Secret) -> Result<T>,
) -> Result<(T, Option<Problem>)> {
    let client = client(resolver, portal).await?;
    let mut rejected = None;
    loop {
        let token = token::get(resolver, portal, rejected.clone()).await?;
        let _turn = resolver.gates.turn(SERVICE, &portal.region).await;
        match call(&client, &token.value).await {
            Err(problem) if is_unauthorized(&problem) && rejected.is_none() => {
                rejected = Some(token.value)
            }
            Err(problem) if is_unauthorized(&problem) => {
                return Err(token::refused_anew(portal, &token, resolver.clock.now()));
            }
            result => return Ok((result?, token.login_due)),
        }
    }
}

pub(super) async fn role(resolver: &Rc<Resolver>, step: &SsoRole) -> Result<Credentials> {
    let (reply, login_due) = with_token(resolver, &step.portal, async |client, token| {
        let request =
            client.get_role_credentials().account_id(&step.account_id).role_name(&step.role_name);
        request.access_token(token.expose()).send().await.map_err(|error| {
            let action = format!("the role {} in {}", step.role_name, step.account_id);
            aws::problem(SERVICE, &action, &error, [token.expose()])
        })
    })
    .await?;
    let complete = reply.role_credentials().and_then(|issued| {
        let keys = Credentials::new(
            issued.access_key_id()?,
            issued.secret_access_key()?,
            Some(issued.session_token()?),
        );
        let expiry = Some(Time::from_millis(issued.expiration));
        Some(Credentials { expiry, account_id: Some(step.account_id.clone()), login_due, ..keys })
    });
    complete.ok_or_else(|| aws::incomplete(SERVICE))
}

#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub struct Assignment {
    pub account_name: String,
    pub account_id: String,
    pub role_name: String,
}

/// Every role that the signed-in user has, in every account.
pub async fn assignments(resolver: &Rc<Resolver>, portal: &Portal) -> Result<Vec<Assignment>> {
    let listing = with_token(resolver, portal, async |client, token| {
        let token = token.expose();
        let accounts = client.list_accounts().access_token(token).into_paginator().items().send();
        let accounts = accounts.try_collect().await;
        let mut found = Vec::new();
        for account in
            accounts.map_err(|error| aws::problem(SERVICE, "ListAccounts", &error, [token]))?
        {
            let account_id = account.account_id.unwrap_or_default();
            let roles = client.list_account_roles().access_token(token).account_id(&account_id);
            let roles = roles.into_paginator().items().send().try_collect().await;
            let roles = roles
                .map_err(|error| aws::problem(SERVICE, "ListAccountRoles", &error, [token]))?;
            found.extend(roles.into_iter().filter_map(|role| role.role_name).map(|role_name| {
                Assignment {
                    account_name: account.account_name.clone().unwrap_or_default(),
                    account_id: account_id.clone(),
                    role_name,
                }
            }));
        }
        found.sort();
        Ok(found)
    });
    Ok(listing.await?.0)
}

/// Ends the portal session and forgets its tokens. The inner error says that AWS was not told;
/// the tokens are gone from this machine all the same.
pub async fn logout(resolver: &Rc<Resolver>, portal: &Portal) -> Result<Result<()>> {
    let told = with_token(resolver, portal, async |client, token| {
        let reply = client.logout().access_token(token.expose()).send().await;
        reply.map_err(|error| aws::problem(SERVICE, "Logout", &error, [token.expose()]))
    })
    .await;
    file::remove(&portal.cache_file)?;
    // A session that needs a login has already ended.
    Ok(told.map(drop).or_else(|problem| if problem.need.is_some() { Ok(()) } else { Err(problem) }))
}
