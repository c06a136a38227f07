//! The calls of a login. The command line drives them, since a login needs a person.

use std::time::Duration;

use aws_sdk_ssooidc::Client;
use aws_sdk_ssooidc::operation::create_token::builders::CreateTokenFluentBuilder;
use base64::prelude::{BASE64_URL_SAFE_NO_PAD, Engine};
use ring::digest::{SHA256, digest};
use serde_json::{Value, json};

use super::registration::{self, Flow};
use super::{SERVICE, token};
use crate::model::call::SealingKey;
use crate::model::step::Portal;
use crate::model::{Kind, Problem, Result, Secret, Time, text};
use crate::platform::random;
use crate::resolve::aws::{self, Tries};
use crate::resolve::{Resolver, sealing};

pub const CALLBACK_PATH: &str = "/oauth/callback";
const DEVICE_GRANT: &str = "urn:ietf:params:oauth:grant-type:device_code";
const POLL_STEP: Duration = Duration::from_secs(5);
/// A registration must outlive the sign-in that it will refresh.
const REGISTRATION_MARGIN: Duration = Duration::from_secs(24 * 3600);

pub struct Login<'a> {
    resolver: &'a Resolver,
    portal: &'a Portal,
    /// The start URL, as AWS knows it.
    issuer: &'a str,
    client: Client,
    client_id: String,
    client_secret: Secret,
    registered_until: String,
    /// Under `sign_in_cache = store`.
    key: Option<SealingKey>,
}

pub struct Authorization {
    pub url: String,
    pub state: String,
    redirect_uri: String,
    verifier: Secret,
}

pub struct Device {
    pub url: String,
    pub user_code: String,
    code: Secret,
    interval: Duration,
    until: Time,
}

impl<'a> Login<'a> {
    /// Registers a client for the flow, unless a live registration is cached.
    pub async fn begin(
        resolver: &'a Resolver,
        portal: &'a Portal,
        issuer: &'a str,
        flow: Flow,
    ) -> Result<Self> {
        let key = match portal.plain_file {
            Some(_) => Some(sealing::current(resolver, None).await?),
            None => None,
        };
        let client = token::oidc_client(resolver, portal, Tries::Three).await?;
        let file = resolver.sign_ins.get(&registration::path(portal, flow));
        let live = file.read(resolver).await?.filter(|cached| {
            let until = cached.text("expiresAt").and_then(Time::parse);
            until.is_some_and(|until| resolver.clock.now() + REGISTRATION_MARGIN < until)
        });
        let registration = match live {
            Some(cached) => cached.json,
            None => {
                let registration = register(&client, portal, issuer, flow).await?;
                file.write(&registration, key.as_ref()).await?;
                registration
            }
        };
        let text = |field| registration[field].as_str().ok_or_else(|| aws::incomplete(SERVICE));
        Ok(Self {
            client_id: text("clientId")?.into(),
            client_secret: Secret::new(text("clientSecret")?),
            registered_until: text("expiresAt")?.into(),
            resolver,
            portal,
            issuer,
            client,
            key,
        })
    }

    /// The page to open, which redirects to `port` on loopback.
    pub async fn authorization(&self, port: u16) -> Result<Authorization> {
        let (state, verifier) = (random::hex(16)?, Secret::new(random::hex(32)?));
        let redirect_uri = format!("http://127.0.0.1:{port}{CALLBACK_PATH}");
        let challenge =
            BASE64_URL_SAFE_NO_PAD.encode(digest(&SHA256, verifier.expose().as_bytes()));
        let query = [
            ("response_type", "code"),
            ("client_id", &self.client_id),
            ("redirect_uri", &redirect_uri),
            ("state", &state),
            ("code_challenge_method", "S256"),
            ("code_challenge", &challenge),
            ("scopes", &self.portal.scopes.0.join(" ")),
        ]
        .map(|(name, value)| format!("{name}={}", text::url_segment(value)));
        let url = format!(
            "{}/authorize?{}",
            self.endpoint().await?.trim_end_matches('/'),
            query.join("&")
        );
        Ok(Authorization { url, state, redirect_uri, verifier })
    }

    async fn endpoint(&self) -> Result<String> {
        use aws_sdk_ssooidc::config::endpoint::{DefaultResolver, Params, ResolveEndpoint};
        let upstream = &self.portal.oidc;
        let params =
            Params::builder().region(&self.portal.region).set_endpoint(upstream.url.clone());
        let params = params.use_fips(upstream.fips).use_dual_stack(upstream.dual_stack).build();
        let none =
            || Problem::invalid(format!("{SERVICE} has no such endpoint"), "check sso_region");
        let params = params.map_err(|_| none())?;
        let endpoint =
            DefaultResolver::new().resolve_endpoint(&params).await.map_err(|_| none())?;
        Ok(endpoint.url().into())
    }

    pub async fn redeem(&self, authorization: &Authorization, code: &Secret) -> Result<()> {
        let verifier = authorization.verifier.expose();
        let request =
            self.client.create_token().grant_type("authorization_code").code(code.expose());
        let request = request.code_verifier(verifier).redirect_uri(&authorization.redirect_uri);
        self.create_token(request, &[code.expose(), verifier]).await
    }

    pub async fn start_device(&self) -> Result<Device> {
        let request = self.client.start_device_authorization().start_url(self.issuer);
        let request = request.client_id(&self.client_id).client_secret(self.client_secret.expose());
        let reply = request.send().await.map_err(|error| {
            aws::problem(SERVICE, "the login", &error, [self.client_secret.expose()])
        });
        let reply = self.judge(reply).await?;
        let seconds =
            |seconds: i32| Some(Duration::from_secs(seconds.try_into().ok().filter(|s| *s > 0)?));
        let device = || {
            Some(Device {
                url: reply.verification_uri_complete().or(reply.verification_uri())?.into(),
                user_code: reply.user_code()?.into(),
                code: Secret::new(reply.device_code()?),
                interval: seconds(reply.interval).unwrap_or(POLL_STEP),
                until: self.resolver.clock.now() + seconds(reply.expires_in)?,
            })
        };
        device().ok_or_else(|| aws::incomplete(SERVICE))
    }

    /// Polls until the person has approved the code, or it has lapsed.
    pub async fn await_device(&self, device: &Device) -> Result<()> {
        let (clock, mut interval) = (&self.resolver.clock, device.interval);
        while clock.now() < device.until {
            let request = self
                .client
                .create_token()
                .grant_type(DEVICE_GRANT)
                .device_code(device.code.expose());
            let Err(problem) = self.create_token(request, &[device.code.expose()]).await else {
                return Ok(());
            };
            match problem.refusal.as_ref().map(|refusal| refusal.code.as_str()) {
                Some("AuthorizationPendingException") => {}
                Some("SlowDownException") => interval += POLL_STEP,
                Some("ExpiredTokenException") => break,
                _ if problem.kind == Kind::Unreachable => {}
                _ => return Err(problem),
            }
            clock.sleep_until(clock.now() + interval).await;
        }
        Err(timed_out())
    }

    async fn judge<T>(&self, reply: Result<T>) -> Result<T> {
        match reply {
            Err(problem) if problem.refusal.is_some() => {
                registration::check(self.portal, &problem).await;
                Err(problem.with_hint("run the login again"))
            }
            reply => reply,
        }
    }

    async fn create_token(
        &self,
        request: CreateTokenFluentBuilder,
        secrets: &[&str],
    ) -> Result<()> {
        let secret = self.client_secret.expose();
        let reply = request.client_id(&self.client_id).client_secret(secret).send().await.map_err(
            |error| {
                let secrets = secrets.iter().copied().chain([secret]);
                aws::problem(SERVICE, "the login", &error, secrets)
            },
        );
        let reply = self.judge(reply).await?;
        let file = self.resolver.sign_ins.get(&self.portal.cache_file);
        let mut json =
            file.read(self.resolver).await?.map_or_else(|| json!({}), |cached| cached.json);
        json.as_object_mut().and_then(|fields| fields.shift_remove("refreshToken"));
        json["startUrl"] = self.portal.start_url.as_str().into();
        json["region"] = self.portal.region.as_str().into();
        token::record(&mut json, reply, self.resolver.clock.now())?;
        json["clientId"] = self.client_id.as_str().into();
        json["clientSecret"] = secret.into();
        json["registrationExpiresAt"] = self.registered_until.as_str().into();
        file.write(&json, self.key.as_ref()).await?;
        // Or an earlier person's sealed sign-in would come back with the setting.
        let [sealed, _] = super::token_files(&self.resolver.context.paths, self.portal);
        match self.portal.plain_file {
            Some(_) => Ok(()),
            None => self.resolver.sign_ins.get(&sealed).remove().await,
        }
    }
}

pub fn timed_out() -> Problem {
    Problem::failed("the login timed out before it was approved", "run the login again")
}

async fn register(client: &Client, portal: &Portal, issuer: &str, flow: Flow) -> Result<Value> {
    let request = client.register_client().client_name("credkeep").client_type("public");
    let mut request = request.set_scopes(Some(portal.scopes.0.clone()));
    if flow == Flow::Pkce {
        request = request.grant_types("authorization_code").grant_types("refresh_token");
        request =
            request.issuer_url(issuer).redirect_uris(format!("http://127.0.0.1{CALLBACK_PATH}"));
    }
    let reply = request.send().await.map_err(|error| {
        match aws::problem(SERVICE, "the registration", &error, []) {
            problem if problem.refusal.is_some() => {
                problem.with_hint("check sso_start_url and sso_region")
            }
            problem => problem,
        }
    })?;
    let (id, secret) =
        reply.client_id.zip(reply.client_secret).ok_or_else(|| aws::incomplete(SERVICE))?;
    let until = Time::from_seconds(reply.client_secret_expires_at);
    Ok(json!({"version": 1, "clientId": id, "clientSecret": secret, "expiresAt": until}))
}
