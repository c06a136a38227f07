//! IAM Identity Center. Three lifetimes nest: role credentials renew with the access token, the
//! access token renews with the refresh token, and that works until the portal session ends.

pub mod login;
pub mod plain_token;
pub mod registration;
pub mod start_url;
mod token;

use std::path::PathBuf;
use std::rc::Rc;

use aws_sdk_sso::Client;
use futures_util::{StreamExt, TryStreamExt, stream};

use super::aws::{self, Tries};
use super::{Resolver, sealing};
use crate::model::step::{Portal, SsoRole};
use crate::model::{Credentials, Need, Plan, Problem, Result, Secret, Time};
use crate::platform::{Paths, file};
use crate::store::envelope;
pub use token::{check_sign_in, is_key_in_file};

const ACCOUNTS_AT_ONCE: usize = 12;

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
    plain_token::move_to_store(resolver, portal).await?;
    let portal = &token::located(resolver, portal).await?;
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

pub(super) async fn role(
    resolver: &Rc<Resolver>,
    plan: &Plan,
    step: &SsoRole,
) -> Result<Credentials> {
    // Here the plan is known, so a `passphrase_command` gets the terminal that waits for it.
    if is_key_in_file(&resolver.sign_ins, &step.portal) == Some(true) {
        Box::pin(sealing::find(resolver, Some(plan), true)).await?;
    }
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

/// Waits out throttling, which a long listing meets.
async fn patiently<T>(
    resolver: &Rc<Resolver>,
    portal: &Portal,
    call: impl AsyncFn(&Client, &Secret) -> Result<T>,
) -> Result<T> {
    let mut tries = 0;
    loop {
        tries += 1;
        match (with_token(resolver, portal, &call).await, aws::pause_after_throttling(tries)) {
            (Err(problem), Some(pause)) if problem.is_throttled => {
                resolver.clock.sleep_until(resolver.clock.now() + pause).await
            }
            (result, _) => return Ok(result?.0),
        }
    }
}

/// Every role that the signed-in user has, in every account. `progress` gets how many accounts
/// there are, as each is done.
pub async fn assignments(
    resolver: &Rc<Resolver>,
    portal: &Portal,
    progress: impl Fn(usize),
) -> Result<Vec<Assignment>> {
    let (mut accounts, mut next) = (Vec::new(), None::<String>);
    loop {
        let page = patiently(resolver, portal, async |client, token| {
            let request =
                client.list_accounts().access_token(token.expose()).set_next_token(next.clone());
            request
                .send()
                .await
                .map_err(|error| aws::problem(SERVICE, "ListAccounts", &error, [token.expose()]))
        });
        let page = page.await?;
        accounts.extend(page.account_list.unwrap_or_default());
        match page.next_token.filter(|token| !token.is_empty() && Some(token) != next.as_ref()) {
            Some(token) => next = Some(token),
            None => break,
        }
    }
    let of_account = async |account: &aws_sdk_sso::types::AccountInfo| {
        let (id, name) =
            (account.account_id().unwrap_or_default(), account.account_name().unwrap_or_default());
        let roles = patiently(resolver, portal, async |client, token| {
            let request = client.list_account_roles().access_token(token.expose()).account_id(id);
            let roles = request.into_paginator().items().send().try_collect().await;
            roles.map_err(|error| {
                aws::problem(SERVICE, "ListAccountRoles", &error, [token.expose()])
            })
        });
        let roles = roles.await?.into_iter().filter_map(|role| role.role_name);
        progress(accounts.len());
        let assignment =
            |role_name| Assignment { account_name: name.into(), account_id: id.into(), role_name };
        Result::Ok(roles.map(assignment).collect::<Vec<_>>())
    };
    let listings = stream::iter(&accounts).map(of_account);
    let mut found: Vec<_> = listings.buffer_unordered(ACCOUNTS_AT_ONCE).try_concat().await?;
    found.sort();
    Ok(found)
}

/// Whether the portal itself says that the user has no such role. A listing may just have left it out.
pub async fn is_gone(
    resolver: &Rc<Resolver>,
    portal: &Portal,
    account: &str,
    role: &str,
) -> Result<bool> {
    let asked = patiently(resolver, portal, async |client, token| {
        let request = client.get_role_credentials().account_id(account).role_name(role);
        let reply = request.access_token(token.expose()).send().await;
        reply.map_err(|error| aws::problem(SERVICE, "GetRoleCredentials", &error, [token.expose()]))
    });
    let says_so = |code: &str| ["ForbiddenException", "ResourceNotFoundException"].contains(&code);
    match asked.await {
        Err(problem) if problem.refusal.as_ref().is_some_and(|it| says_so(&it.code)) => Ok(true),
        answer => answer.map(|_| false),
    }
}

/// Ends the portal session and forgets its tokens. The inner error says that AWS was not told;
/// the tokens are gone from this machine all the same.
pub async fn logout(resolver: &Rc<Resolver>, portal: &Portal) -> Result<Result<(), String>> {
    let told = with_token(resolver, portal, async |client, token| {
        let reply = client.logout().access_token(token.expose()).send().await;
        reply.map_err(|error| aws::problem(SERVICE, "Logout", &error, [token.expose()]))
    })
    .await;
    let [sealed, plain] = token_files(&resolver.context.paths, portal);
    let from_before = portal.plain_file.is_none().then(|| sealed.clone());
    let was_unread = file::ask_disk(move || from_before.is_some_and(|it| file::exists(&it))).await;
    for path in [sealed, plain] {
        resolver.sign_ins.get(&path).remove().await?;
    }
    if portal.plain_file.is_some() && told.is_err() {
        // One from a newer release would stop the next login.
        registration::forget(portal).await;
    }
    Ok(match told {
        _ if was_unread => Err("a sealed token is deleted, but the portal was not told of it, since sign_in_cache is not store".into()),
        // A session that needs a login has already ended.
        Err(problem) if matches!(problem.need.as_deref(), Some(Need::Portal(_))) => Ok(()),
        told => told.map(drop).map_err(|it| {
            format!("the tokens are deleted, but the portal was not told: {}", it.message)
        }),
    })
}

/// The sealed file and the plain one, since `sign_in_cache` may have changed.
pub fn token_files(paths: &Paths, portal: &Portal) -> [PathBuf; 2] {
    let plain = portal.plain_file.as_ref().unwrap_or(&portal.cache_file);
    [envelope::in_place_of(paths, plain), plain.clone()]
}
