//! A program's request for credentials: from its token to the id that it may have.

use std::borrow::Cow;
use std::rc::Rc;

use super::Broker;
use super::caller::Caller;
use crate::access::audit::What;
use crate::access::{Grant, Scope};
use crate::cache::Held;
use crate::model::route::Route;
use crate::model::{Id, Kind, Problem, Result, Time};

pub struct Ask<'a> {
    pub token: &'a [u8],
    pub route: Route<'a>,
}

/// What a token opens for one request.
#[derive(PartialEq)]
pub struct Opened<'a> {
    pub id: Id,
    pub region: Option<Cow<'a, str>>,
}

impl<'a> Ask<'a> {
    pub async fn serve(&self, broker: &Broker) -> Result<(Rc<Held>, Time)> {
        loop {
            let mut now = broker.now();
            let grant = self::grant(broker, self.token, now)
                .inspect_err(|_| broker.record(What::Refused, None, "no such token"))?;
            grant.last_used.set(Some(now));
            let refused = |id: Option<&Id>, problem: &Problem| {
                let code = problem.kind.code();
                broker.access.audit.record(
                    broker.now(),
                    What::Refused,
                    Some(&grant.name),
                    id,
                    code,
                );
            };
            let caller = match broker.contexts.live(&grant, self.route.context) {
                Some(caller) => caller,
                None => Box::pin(broker.contexts.of(&grant, self.route.context))
                    .await
                    .inspect_err(|problem| refused(None, problem))?,
            };
            caller.live.served.set(now);
            let opened = self.open(broker, &caller, &grant).inspect_err(|problem| {
                // Only a listed id is recorded, since the path is anyone's text.
                let catalog = caller.catalog();
                let id = self.route.id.as_ref().map(|text| catalog.id(text));
                refused(id.as_ref().filter(|id| catalog.get(id.as_str()).is_some()), problem);
            })?;
            let (id, region) = (&opened.id, opened.region.as_deref());
            let held = match caller.warm(id, region, now) {
                Some(held) => held,
                None => {
                    let result =
                        Box::pin(broker.access.dialogs.credentials(&caller, id, region)).await;
                    // The grant may have been revoked meanwhile, or narrowed again, or the workspace switched.
                    now = broker.now();
                    if self::grant(broker, self.token, now)
                        .and_then(|grant| self.open(broker, &caller, &grant))
                        .as_ref()
                        != Ok(&opened)
                        || caller.policy() != caller.for_grant(&grant).policy()
                    {
                        continue;
                    }
                    result.inspect_err(|problem| refused(Some(id), problem))?
                }
            };
            broker.access.audit.record(now, What::Fetch, Some(&grant.name), Some(id), "");
            let follows = matches!(grant.scope, Scope::Workspace(_));
            let lease = self.route.lease.or(follows.then(|| caller.settings().follow_lease));
            let expiration = caller.expiration(id, &held, now, lease);
            return Ok((held, expiration));
        }
    }

    pub fn open(&self, broker: &Broker, caller: &Caller, grant: &Grant) -> Result<Opened<'a>> {
        let named = &self.route.id;
        let is_named = |id: &Id| {
            named.as_deref().is_some_and(|text| {
                id.as_str() == text || (id.name() == text && caller.catalog().id(text) == *id)
            })
        };
        let region = self.route.region.clone();
        let opened = match &grant.scope {
            Scope::Ids(ids) => {
                ids.iter().find(|id| is_named(id)).map(|id| Opened { id: id.clone(), region })
            }
            Scope::Workspace(folder) => {
                let (id, own) = broker.workspaces.present(caller, folder)?;
                (named.is_none() || is_named(&id))
                    .then(|| Opened { id, region: region.or(own.map(Cow::Owned)) })
            }
        };
        opened.ok_or_else(|| {
            let hint = "get a token for it with `credkeep env PROFILE` or `credkeep grant PROFILE`";
            Problem::new(Kind::Forbidden, "the token was not issued for this profile", hint)
        })
    }
}

/// `token` is the value of an `Authorization` header.
pub fn grant(broker: &Broker, token: &[u8], now: Time) -> Result<Rc<Grant>> {
    let token = match token.split_at_checked(7) {
        Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"bearer ") => token,
        _ => token,
    };
    broker.access.grants.authenticate(token.trim_ascii(), now).ok_or_else(|| {
        let message = match token.is_empty() {
            true => "the request has no Authorization token",
            false => "the token is unknown, expired or revoked",
        };
        Problem::new(Kind::Unauthorized, message, "get one with `credkeep env` or `credkeep grant`")
    })
}
