//! IMDSv2 for one id. The protocol has no secret, so the checks are on who is calling and how.

use std::rc::Rc;
use std::time::Duration;

use ring::hmac;
use serde_json::json;

use super::endpoint;
use super::http::{Peer, Reply, Request, Routes};
use crate::access::Grant;
use crate::access::audit::What;
use crate::broker::documents::{self, Document};
use crate::broker::{Broker, outlets};
use crate::model::{Credentials, Time, arn};
use crate::platform::os;

const TTL_HEADER: &str = "x-aws-ec2-metadata-token-ttl-seconds";
const LONGEST_TTL: u64 = 21_600;
const ROLE_ROUTE: &str = "meta-data/iam/security-credentials";
/// The same for every id, so that a client that remembers it survives an edit.
const ROLE_NAME: &str = "credkeep";

pub struct Imds {
    pub broker: Rc<Broker>,
    pub grant: Rc<Grant>,
    pub region: String,
}

impl Routes for Imds {
    async fn answer(&self, request: &Request<'_>, peer: Peer<'_>, reply: &mut Reply) {
        if endpoint::is_own_request(&self.broker, request, reply) {
            return;
        }
        if let Err((status, why)) = self.admit(request, peer).await {
            let (broker, grant) = (&self.broker, &self.grant);
            broker.audit.record(
                broker.clock.now(),
                What::Refused,
                Some(&grant.name),
                grant.ids().first(),
                why,
            );
            return reply.error(
                status,
                if status == 401 { "Unauthorized" } else { "Forbidden" },
                why,
            );
        }
        let text =
            |reply: &mut Reply, body: &str| reply.send(200, "text/plain", "", body.as_bytes());
        let route = request.path.trim_end_matches('/').strip_prefix("/latest/").unwrap_or_default();
        match (request.method, route) {
            ("PUT", "api/token") => self.issue_token(request, reply),
            ("GET", ROLE_ROUTE) => text(reply, ROLE_NAME),
            ("GET", "meta-data/placement/region") => text(reply, &self.region),
            ("GET", "meta-data/placement/availability-zone") => {
                text(reply, &format!("{}a", self.region))
            }
            ("GET", "dynamic/instance-identity/document") => {
                reply.json(200, self.identity().as_bytes())
            }
            ("GET", _) if route.rsplit_once('/') == Some((ROLE_ROUTE, ROLE_NAME)) => {
                match Box::pin(outlets::fetch(&self.broker, &self.grant)).await {
                    Ok((held, expiration)) => {
                        self.write_credentials(reply, &held.credentials, expiration)
                    }
                    Err(problem) => documents::write_problem(reply, &problem),
                }
            }
            _ => reply.error(
                404,
                "NotFound",
                "credkeep serves the token, role, region and identity routes",
            ),
        }
    }
}

impl Imds {
    async fn admit(
        &self,
        request: &Request<'_>,
        peer: Peer<'_>,
    ) -> Result<(), (u16, &'static str)> {
        let has = |names: &[&str]| names.iter().any(|name| request.header(name).is_some());
        let (theirs, ours) = peer.addresses().ok_or((403, "the caller is not known"))?;
        // Some clients leave the port out.
        let host = request.header("host").unwrap_or_default();
        let host = host.strip_suffix(format!(":{}", ours.port()).as_bytes()).unwrap_or(host);
        if has(&["x-forwarded-for", "forwarded", "via"]) {
            return Err((403, "forwarded requests are refused"));
        }
        if has(&["origin", "referer", "sec-fetch-site"]) {
            return Err((403, "requests from browsers are refused"));
        }
        if host != b"127.0.0.1" && !host.eq_ignore_ascii_case(b"localhost") {
            return Err((403, "the Host must be 127.0.0.1"));
        }
        if !tokio::task::spawn_blocking(move || os::is_own_connection(theirs, ours))
            .await
            .unwrap_or(false)
        {
            return Err((403, "connections from other users are refused"));
        }
        if !outlets::is_current(&self.broker, &self.grant) {
            return Err((403, "this listener was revoked"));
        }
        let token =
            request.header("x-aws-ec2-metadata-token").and_then(|token| str::from_utf8(token).ok());
        match request.method == "PUT" || token.is_some_and(|token| self.is_live(token)) {
            true => Ok(()),
            false => Err((401, "IMDSv1 is refused; PUT /latest/api/token for a session token")),
        }
    }

    fn key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, self.grant.token.expose().as_bytes())
    }

    /// A session token is its end and a signature, so none is stored and all outlive a restart.
    fn issue_token(&self, request: &Request, reply: &mut Reply) {
        let ttl = request.header(TTL_HEADER).and_then(|ttl| str::from_utf8(ttl).ok()?.parse().ok());
        let Some(ttl) = ttl.filter(|ttl| (1..=LONGEST_TTL).contains(ttl)) else {
            return reply.error(
                400,
                "BadRequest",
                &format!("send {TTL_HEADER}, from 1 to {LONGEST_TTL}"),
            );
        };
        let end = (self.broker.clock.now() + Duration::from_secs(ttl)).millis().to_string();
        let token = format!("{end}-{}", hex::encode(hmac::sign(&self.key(), end.as_bytes())));
        reply.send(200, "text/plain", &format!("{TTL_HEADER}: {ttl}\r\n"), token.as_bytes());
    }

    fn is_live(&self, token: &str) -> bool {
        token.split_once('-').is_some_and(|(end, signature)| {
            hmac::verify(&self.key(), end.as_bytes(), &hex::decode(signature).unwrap_or_default())
                .is_ok()
                && end.parse().is_ok_and(|end| self.broker.clock.now() < Time::from_millis(end))
        })
    }

    fn write_credentials(&self, reply: &mut Reply, credentials: &Credentials, expiration: Time) {
        #[derive(serde::Serialize)]
        #[serde(rename_all = "PascalCase")]
        struct Wrapped<'a> {
            code: &'a str,
            r#type: &'a str,
            last_updated: Time,
            #[serde(flatten)]
            document: Document<'a>,
        }
        let (last_updated, document) =
            (self.broker.clock.now(), Document::container(credentials, expiration));
        reply.json(
            200,
            &documents::to_json(&Wrapped {
                code: "Success",
                r#type: "AWS-HMAC",
                last_updated,
                document,
            }),
        );
    }

    fn identity(&self) -> String {
        let plan = self.grant.ids().first().and_then(|id| self.broker.plan(id, None).ok());
        let held = plan.as_ref().and_then(|plan| self.broker.cache.report(plan)?.held);
        let of_role =
            plan.as_ref().and_then(|plan| arn::account_of(plan.step().role()?.arn.as_str()));
        let account = of_role.or_else(|| held.as_ref()?.credentials.account_id.as_deref());
        let zone = format!("{}a", self.region);
        json!({"accountId": account, "region": self.region, "availabilityZone": zone, "version": "2017-09-30"}).to_string()
    }
}
