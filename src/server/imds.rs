//! IMDSv2 for one id. The protocol has no secret, so the checks are on who is calling and how.

use std::rc::Rc;
use std::time::Duration;

use axum::Router;
use axum::extract::{Request, State};
use axum::middleware::{Next, from_fn_with_state};
use axum::response::Response;
use axum::routing::{get, put};
use http::header::HOST;
use http::{HeaderMap, Method, StatusCode};
use ring::hmac;
use send_wrapper::SendWrapper;
use serde_json::json;
use tower::ServiceBuilder;
use tower_http::normalize_path::NormalizePathLayer;

use super::guards::{self, Guard, GuardCheck, guard, header};
use super::limits::Limits;
use super::listener::Peer;
use super::reply::{self, Rejection};
use super::{Connections, Listener};
use crate::access::Grant;
use crate::access::audit::What;
use crate::broker::documents::{self, Document};
use crate::broker::{Broker, deliveries};
use crate::model::{Time, arn};
use crate::platform::os;

const TTL_HEADER: &str = "x-aws-ec2-metadata-token-ttl-seconds";
const LONGEST_TTL: u64 = 21_600;
const ROLES: &str = "/latest/meta-data/iam/security-credentials";
/// The same for every id, so that a client that remembers it survives an edit.
const ROLE_NAME: &str = "credkeep";

pub struct Imds {
    pub broker: Rc<Broker>,
    pub grant: Rc<Grant>,
    pub region: String,
}

type Own = SendWrapper<Rc<Imds>>;

pub async fn serve(connections: Rc<Connections>, listener: Listener, imds: Imds) {
    let (region, zone) = (imds.region.clone(), format!("{}a", imds.region));
    let imds = Own::new(Rc::new(imds));
    let router = Router::new()
        .route("/latest/api/token", put(issue_token))
        .route(ROLES, get(async || reply::text(ROLE_NAME)))
        .route(&format!("{ROLES}/{ROLE_NAME}"), get(credentials))
        .route("/latest/meta-data/placement/region", get(async || reply::text(region)))
        .route("/latest/meta-data/placement/availability-zone", get(async || reply::text(zone)))
        .route("/latest/dynamic/instance-identity/document", get(identity))
        .fallback(no_route)
        .method_not_allowed_fallback(no_route)
        .with_state(imds.clone());
    let guarded = ServiceBuilder::new()
        .layer(guards::no_loop(super::share(imds.broker.clone())))
        .layer(asked_directly(imds.clone()))
        .layer(own_host(imds.clone()))
        .layer(from_fn_with_state(imds.clone(), own_user))
        .layer(live_session(imds))
        .layer(NormalizePathLayer::trim_trailing_slash())
        .service(router);
    connections.accept(listener, guarded, Limits::READ_ONLY).await
}

async fn no_route() -> Response {
    reply::not_found("credkeep serves the token, role, region and identity routes")
}

fn asked_directly(imds: Own) -> Guard<impl GuardCheck> {
    guard(move |request| {
        let has = |names: [&str; 3]| names.iter().any(|name| request.headers().contains_key(*name));
        if has(["x-forwarded-for", "forwarded", "via"]) {
            return Some(imds.forbid("forwarded requests are refused"));
        }
        has(["origin", "referer", "sec-fetch-site"])
            .then(|| imds.forbid("requests from browsers are refused"))
    })
}

/// A page whose name has come to mean 127.0.0.1 still sends that name.
fn own_host(imds: Own) -> Guard<impl GuardCheck> {
    guard(move |request| {
        // In a request of the absolute form, the target has the host (RFC 9112, 3.2.2).
        let target = request.uri().authority().map(|it| it.as_str().as_bytes());
        let mut host = target.unwrap_or(header(request.headers(), HOST));
        // Some clients leave the port out.
        if let Some(Peer::Tcp { ours, .. }) = request.extensions().get() {
            host = host.strip_suffix(format!(":{}", ours.port()).as_bytes()).unwrap_or(host);
        }
        let is_own = host == b"127.0.0.1" || host.eq_ignore_ascii_case(b"localhost");
        (!is_own).then(|| imds.forbid("the Host must be 127.0.0.1"))
    })
}

async fn own_user(State(imds): State<Own>, request: Request, next: Next) -> Response {
    let Some(&Peer::Tcp { theirs, ours, .. }) = request.extensions().get() else {
        return imds.forbid("the caller is not known");
    };
    match tokio::task::spawn_blocking(move || os::is_own_connection(theirs, ours)).await {
        Ok(true) => next.run(request).await,
        _ => imds.forbid("connections from other users are refused"),
    }
}

fn live_session(imds: Own) -> Guard<impl GuardCheck> {
    guard(move |request| {
        if !deliveries::is_current(&imds.broker, &imds.grant) {
            return Some(imds.forbid("this listener was revoked"));
        }
        let token = str::from_utf8(header(request.headers(), "x-aws-ec2-metadata-token"));
        (request.method() != Method::PUT && !token.is_ok_and(|token| imds.is_live(token))).then(
            || {
                let why = "IMDSv1 is refused; PUT /latest/api/token for a session token";
                imds.refuse(Rejection(StatusCode::UNAUTHORIZED, "Unauthorized", why))
            },
        )
    })
}

/// A session token is its end and a signature, so none is stored and all outlive a restart.
async fn issue_token(State(imds): State<Own>, headers: HeaderMap) -> Response {
    let ttl = headers.get(TTL_HEADER).and_then(|ttl| ttl.to_str().ok()?.parse().ok());
    let Some(ttl) = ttl.filter(|ttl| (1..=LONGEST_TTL).contains(ttl)) else {
        let message = format!("send {TTL_HEADER}, from 1 to {LONGEST_TTL}");
        return Rejection(StatusCode::BAD_REQUEST, "BadRequest", message).into();
    };
    let end = (imds.broker.now() + Duration::from_secs(ttl)).millis().to_string();
    let mut response =
        reply::text(format!("{end}-{}", hex::encode(hmac::sign(&imds.key(), end.as_bytes()))));
    response.headers_mut().insert(TTL_HEADER, ttl.into());
    response
}

async fn credentials(State(imds): State<Own>) -> Response {
    #[derive(serde::Serialize)]
    #[serde(rename_all = "PascalCase")]
    struct Wrapped<'a> {
        code: &'a str,
        r#type: &'a str,
        last_updated: Time,
        #[serde(flatten)]
        document: Document<'a>,
    }
    let answer = async move {
        let (held, expiration) = deliveries::fetch(&imds.broker, &imds.grant).await?;
        let (last_updated, document) =
            (imds.broker.now(), Document::container(&held.credentials, expiration));
        Ok(documents::to_json(&Wrapped {
            code: "Success",
            r#type: "AWS-HMAC",
            last_updated,
            document,
        }))
    };
    SendWrapper::new(answer).await.map_or_else(|problem| reply::problem(&problem), reply::json)
}

async fn identity(State(imds): State<Own>) -> Response {
    let (own, region) = (imds.clone(), &imds.region);
    let plan = async move {
        let caller = own.broker.contexts.of(&own.grant, None).await.ok()?;
        caller.plan(own.grant.ids().first()?, None).ok()
    };
    let plan = SendWrapper::new(plan).await;
    let held = plan.as_ref().and_then(|plan| imds.broker.engine.cache.report(plan)?.held);
    let of_role = plan.as_ref().and_then(|plan| arn::account_of(plan.step().role()?.arn.as_str()));
    let account = of_role.or_else(|| held.as_ref()?.credentials.account_id.as_deref());
    reply::json(documents::to_json(&json!({
        "accountId": account,
        "region": region,
        "availabilityZone": format!("{region}a"),
        "version": "2017-09-30",
    })))
}

impl Imds {
    fn refuse(&self, refusal: Rejection) -> Response {
        let (audit, grant) = (&self.broker.access.audit, &self.grant);
        audit.record(
            self.broker.now(),
            What::Refused,
            Some(&grant.name),
            grant.ids().first(),
            refusal.2,
        );
        refusal.into()
    }

    fn forbid(&self, why: &'static str) -> Response {
        self.refuse(Rejection(StatusCode::FORBIDDEN, "Forbidden", why))
    }

    fn key(&self) -> hmac::Key {
        hmac::Key::new(hmac::HMAC_SHA256, self.grant.token.expose().as_bytes())
    }

    fn is_live(&self, token: &str) -> bool {
        token.split_once('-').is_some_and(|(end, signature)| {
            hmac::verify(&self.key(), end.as_bytes(), &hex::decode(signature).unwrap_or_default())
                .is_ok()
                && end.parse().is_ok_and(|end| self.broker.now() < Time::from_millis(end))
        })
    }
}
