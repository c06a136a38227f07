//! The container credentials endpoint: read-only, and only for a token.

use std::borrow::Cow;
use std::rc::Rc;

use super::http::{Peer, Reply, Request, Routes};
use crate::access::audit::What;
use crate::access::{Grant, Scope};
use crate::broker::documents::Document;
use crate::broker::{Broker, documents};
use crate::cache::{Asker, Held};
use crate::model::route::Route;
use crate::model::{Id, Kind, Problem, Result, Time};
use crate::resolve::DAEMON_HEADER;

pub struct Endpoint(pub Rc<Broker>);

impl Routes for Endpoint {
    async fn answer(&self, request: &Request<'_>, peer: Peer<'_>, reply: &mut Reply) {
        let broker = &*self.0;
        if request.header("origin").is_some() {
            broker.record(What::Refused, None, "a browser");
            return reply.error(
                403,
                "Forbidden",
                "requests from browsers are refused; use an AWS SDK",
            );
        }
        if is_own_request(broker, request, reply) {
            return;
        }
        if !matches!(request.method, "GET" | "HEAD") {
            return reply.error(405, "MethodNotAllowed", "the endpoint is read-only; use GET");
        }
        if request.path == "/healthz" {
            return reply.send(200, "text/plain", "", b"ok\n");
        }
        let Some(route) = Route::parse(request.path, request.query) else {
            return reply.error(404, "NotFound", "the route is GET /v1/credentials/{id}");
        };
        let ask = Ask { token: request.header("authorization").unwrap_or_default(), route };
        let (agent, now) = (request.header("user-agent").unwrap_or_default(), broker.clock.now());
        let is_node = agent.is_empty() && request.header("connection") == Some(b"keep-alive");
        let sdk = if is_node { b"aws-sdk-js" } else { agent };
        if let Err(problem) = broker.strays.check(sdk, now, || peer.addresses()).await {
            broker.record(What::Refused, None, "a program that named another profile");
            return documents::write_problem(reply, &problem);
        }
        match ask.serve(broker).await {
            Ok((held, expiration)) if agent.starts_with(b"aws-sdk-java") => {
                let document = Document::container(&held.credentials, expiration);
                reply.json(200, &documents::to_json(&document.without_empty_token()));
            }
            Ok((held, expiration)) => documents::write_credentials(reply, &held, expiration),
            Err(problem) => documents::write_problem(reply, &problem),
        }
    }
}

/// Refuses a request that this daemon made, which would otherwise wait for itself.
pub fn is_own_request(broker: &Broker, request: &Request, reply: &mut Reply) -> bool {
    let own = request.header(DAEMON_HEADER) == Some(broker.resolver.instance.as_bytes());
    if own {
        reply.error(409, "Loop", "the daemon asked itself for credentials");
    }
    own
}

pub struct Ask<'a> {
    pub token: &'a [u8],
    pub route: Route<'a>,
}

/// What a token opens for one request.
#[derive(PartialEq)]
pub struct Opened<'a> {
    id: Id,
    region: Option<Cow<'a, str>>,
}

impl<'a> Ask<'a> {
    pub async fn serve(&self, broker: &Broker) -> Result<(Rc<Held>, Time)> {
        loop {
            let mut now = broker.clock.now();
            let grant = self
                .grant(broker, now)
                .inspect_err(|_| broker.record(What::Refused, None, "no such token"))?;
            grant.last_used.set(Some(now));
            let refused = |id: Option<&Id>, problem: &Problem| {
                let (_, code) = documents::status_and_code(problem.kind);
                broker.audit.record(broker.clock.now(), What::Refused, Some(&grant.name), id, code);
            };
            let opened = self.open(broker, &grant).inspect_err(|problem| {
                // Only a listed id is recorded, since the path is anyone's text.
                let catalog = broker.catalog();
                let id = self.route.id.as_ref().map(|text| catalog.id(text));
                refused(id.as_ref().filter(|id| catalog.get(id.as_str()).is_some()), problem);
            })?;
            let (id, region) = (&opened.id, opened.region.as_deref());
            let held = match warm(broker, id, region, now) {
                Some(held) => held,
                None => {
                    let result = Box::pin(broker.credentials(id, region, Asker::Program)).await;
                    // The grant may have been revoked meanwhile, or the workspace switched.
                    now = broker.clock.now();
                    if self.grant(broker, now).and_then(|grant| self.open(broker, &grant)).as_ref()
                        != Ok(&opened)
                    {
                        continue;
                    }
                    result.inspect_err(|problem| refused(Some(id), problem))?
                }
            };
            broker.audit.record(now, What::Fetch, Some(&grant.name), Some(id), "");
            let follows = matches!(grant.scope, Scope::Workspace(_));
            let lease = self.route.lease.or(follows.then(|| broker.settings().follow_lease));
            let expiration = broker.expiration(id, &held, now, lease);
            return Ok((held, expiration));
        }
    }

    pub fn grant(&self, broker: &Broker, now: Time) -> Result<Rc<Grant>> {
        let token = match self.token.split_at_checked(7) {
            Some((scheme, token)) if scheme.eq_ignore_ascii_case(b"bearer ") => token,
            _ => self.token,
        };
        broker.grants.authenticate(token.trim_ascii(), now).ok_or_else(|| {
            let message = match token.is_empty() {
                true => "the request has no Authorization token",
                false => "the token is unknown, expired or revoked",
            };
            Problem::new(
                Kind::Unauthorized,
                message,
                "get one with `credkeep env` or `credkeep grant`",
            )
        })
    }

    pub fn open(&self, broker: &Broker, grant: &Grant) -> Result<Opened<'a>> {
        if let Some(problem) = &grant.foreign {
            return Err(problem.clone());
        }
        let named = &self.route.id;
        let is_named = |id: &Id| {
            named.as_deref().is_some_and(|text| {
                id.as_str() == text || (id.name() == text && broker.catalog().id(text) == *id)
            })
        };
        let region = self.route.region.clone();
        let opened = match &grant.scope {
            Scope::Ids(ids) => {
                ids.iter().find(|id| is_named(id)).map(|id| Opened { id: id.clone(), region })
            }
            Scope::Workspace(folder) => {
                let (id, own) = crate::broker::workspaces::present(broker, folder)?;
                (named.is_none() || is_named(&id))
                    .then(|| Opened { id, region: region.or(own.map(Cow::Owned)) })
            }
        };
        opened.ok_or_else(|| {
            let hint = "get a token for it with `credkeep env ID` or `credkeep grant ID`";
            Problem::new(Kind::Forbidden, "the token was not issued for this id", hint)
        })
    }
}

fn warm(broker: &Broker, id: &Id, region: Option<&str>, now: Time) -> Option<Rc<Held>> {
    let plan = broker.catalog.borrow().get(id.as_str())?.plan_in(region).ok()?;
    broker.cache.warm(&plan, now)
}
