//! `token`, and the Docker credential helper. kubectl and Docker run these, so they ask as a
//! program does.

use std::time::Duration;

use super::Exchange;
use super::target::Chosen;
use crate::access::audit::What;
use crate::broker::caller::Caller;
use crate::cache::Held;
use crate::model::control::Target;
use crate::model::registry::Registry;
use crate::model::signer::{Variables, Via};
use crate::model::step::{Sts, Upstream};
use crate::model::token::{Domain, Issuer, Token, Wanted, under_policy};
use crate::model::{Id, Kind, Problem, Result, Secret, Time, call};
use crate::resolve::presign::{EKS_LIFETIME, Presigner};
use crate::resolve::{codeartifact, ecr};
use crate::signer::Sdk;

/// A registry's password with less than this left is fetched again.
const PASSWORD_MARGIN: Duration = Duration::from_secs(20 * 60);
/// A password that ends this near to its session's end has all the time that a new one could get.
const SAME_END: Duration = Duration::from_secs(60);

fn is_fresh(password: &Token, session_ends: Option<Time>, now: Time) -> bool {
    let ends_with_session = session_ends.is_some_and(|ends| ends <= password.expires + SAME_END);
    now + PASSWORD_MARGIN < password.expires || (ends_with_session && now < password.expires)
}

impl Exchange {
    pub async fn token(&mut self, call: call::Token) -> Result<Token> {
        let call::Token { target, wanted, variables, is_optional } = call;
        self.asks_nobody = is_optional;
        wanted.check()?;
        let chosen = self.choose_as_sdk(target, &variables).await?;
        let token = self.make_token(&chosen, &wanted).await;
        // It is given all the same, since a resource's own policy may allow its use.
        self.notes.extend(self.ruled_out(&wanted, &chosen.id).filter(|_| token.is_ok()));
        match &token {
            Ok(_) => self.broker.record(What::Fetch, Some(&chosen.id), wanted.name()),
            Err(problem) => {
                self.broker.record(What::Refused, Some(&chosen.id), problem.kind.code())
            }
        }
        token
    }

    fn ruled_out(&self, wanted: &Wanted, id: &Id) -> Option<String> {
        let (policy, form) =
            (self.caller.policy()?, self.caller.form_of(&*self.caller.plan(id, None).ok()?));
        let actions = under_policy::ruled_out(&wanted.needs(), policy, form).join(" or ");
        (!actions.is_empty()).then(|| {
            format!("the session policy does not allow {actions}, which this token needs; add it with --allow, or use no policy")
        })
    }

    /// For a refusal of the call that gets the token.
    fn explained(&self, problem: Problem, wanted: &Wanted, id: &Id) -> Problem {
        if !problem.refusal.as_ref().is_some_and(|it| it.code.starts_with("AccessDenied")) {
            return problem.about(id);
        }
        let allow = || format!("allow the profile {}", wanted.needs().join(" and "));
        problem.with_hint(self.ruled_out(wanted, id).unwrap_or_else(allow)).about(id)
    }

    /// What the variables give comes before the folder's selection, and `[default]` after it.
    async fn choose_as_sdk(&mut self, target: Target, variables: &Variables) -> Result<Chosen> {
        if target.id.is_some() {
            return self.choose(&target).await;
        }
        let signer = self.signer_of(Sdk::Cli, variables).await;
        match (signer.via, &signer.id, &signer.problem) {
            (Via::None, _, Some(problem)) if problem.kind != Kind::UnknownId => {
                Err(problem.clone())
            }
            (Via::DefaultProfile, ..) | (_, None, _) => {
                let chosen = self.choose(&target).await?;
                self.notes.extend(signer.unless_it_is(&chosen.id).filter(|_| signer.signs));
                Ok(chosen)
            }
            (via, Some(id), _) => {
                if matches!(via, Via::Pinned | Via::Workspace) {
                    self.go_by_grant(id, variables).await;
                }
                let folder = signer.workspace.or(target.folder);
                self.choose(&Target { id: Some(id.as_str().into()), folder, ..target }).await
            }
        }
    }

    /// The name may mean another identity by now, as after a `cd` with a relative `AWS_CONFIG_FILE`.
    /// SDKs still get the grant's.
    async fn go_by_grant(&mut self, id: &Id, variables: &Variables) {
        let Some(theirs) = self.caller_at_endpoint(variables).await else { return };
        let theirs = theirs.under(self.caller.policy());
        let key = |caller: &Caller| caller.plan(id, None).map(|plan| plan.key()).ok();
        if key(&theirs) != key(&self.caller) {
            self.caller = theirs;
        }
    }

    async fn make_token(&mut self, chosen: &Chosen, wanted: &Wanted) -> Result<Token> {
        let region = &chosen.region.name;
        match wanted {
            Wanted::Eks { cluster } => {
                if self.caller.policy().is_some() {
                    self.notes.push(format!("no session policy limits kubectl: this token has all the Kubernetes rights of {}", chosen.id));
                }
                self.presigned(chosen, EKS_LIFETIME, async |it| it.eks(cluster).await).await
            }
            Wanted::Presigned(request) => {
                let of_host = request.region_of_host();
                self.notes.extend(of_host.filter(|its| its != region).map(|its| {
                    format!(
                        "the host is in {its}, and the token is for {region}; add --region {its}"
                    )
                }));
                let lifetime = Duration::from_secs(request.seconds);
                self.presigned(chosen, lifetime, async |it| it.url(request)).await
            }
            Wanted::Ecr(registry) => {
                let own = || Registry { region: region.clone(), ..Registry::default() };
                self.registry_password(chosen, wanted, registry.clone().unwrap_or_else(own)).await
            }
            Wanted::CodeArtifact(domain) => self.domain_token(chosen, wanted, domain).await,
        }
    }

    /// It expires no later than the credentials that sign it, or their lease.
    async fn presigned(
        &self,
        chosen: &Chosen,
        lifetime: Duration,
        sign: impl AsyncFnOnce(Presigner<'_>) -> Result<Secret>,
    ) -> Result<Token> {
        let (caller, id) = (&self.caller, &chosen.id);
        let held = self.for_program(caller, id, chosen.sts_region.as_deref()).await?;
        let upstream = caller.catalog().find(id)?.sts.upstream.clone();
        let sts = &Sts { region: chosen.region.name.clone(), upstream };
        let (resolver, credentials, now) =
            (&*caller.resolver(), &held.credentials, self.broker.now());
        let expires = caller.expiration(id, &held, now, Some(lifetime.min(caller.lease(id))));
        Ok(Token { value: sign(Presigner { resolver, credentials, sts }).await?, expires })
    }

    async fn registry_password(
        &self,
        chosen: &Chosen,
        wanted: &Wanted,
        registry: Registry,
    ) -> Result<Token> {
        let (catalog, id) = (self.caller.catalog(), &chosen.id);
        let entry = catalog.find(id)?;
        entry.check_region(&registry.region).map_err(|problem| problem.about(id))?;
        let services = catalog.services_of(entry);
        let own = if registry.is_public { &services.ecr_public } else { &services.ecr };
        let upstream = Upstream {
            fips: own.fips || (registry.fips && own.url.is_none()),
            dual_stack: own.dual_stack || (registry.dual_stack && own.url.is_none()),
            ..Upstream::clone(own)
        };
        let held = self.for_program(&self.caller, id, chosen.sts_region.as_deref()).await?;
        let (resolver, issuer) = (self.caller.resolver(), Issuer::Registry(registry.clone()));
        let fetch = ecr::password(&resolver, &registry, &upstream, &held.credentials);
        self.kept_or(fetch, &held, &issuer, &upstream)
            .await
            .map_err(|it| self.explained(it, wanted, id))
    }

    async fn domain_token(
        &self,
        chosen: &Chosen,
        wanted: &Wanted,
        domain: &Domain,
    ) -> Result<Token> {
        let (catalog, id, region) = (self.caller.catalog(), &chosen.id, &chosen.region.name);
        let upstream = &catalog.services_of(catalog.find(id)?).codeartifact;
        let held = self.for_program(&self.caller, id, chosen.sts_region.as_deref()).await?;
        let issuer = Issuer::Domain { domain: domain.clone(), region: region.clone() };
        let resolver = self.caller.resolver();
        let fetch = codeartifact::token(&resolver, domain, region, upstream, &held.credentials);
        self.kept_or(fetch, &held, &issuer, upstream)
            .await
            .map_err(|it| self.explained(it, wanted, id))
    }

    /// While `fetch` fails, the old password is given until it expires.
    async fn kept_or(
        &self,
        fetch: impl Future<Output = Result<Token>>,
        held: &Held,
        issuer: &Issuer,
        upstream: &Upstream,
    ) -> Result<Token> {
        let password = held.password_of(issuer, upstream);
        let (mut password, now) = (password.lock().await, self.broker.now());
        if let Some(known) =
            password.clone().filter(|it| is_fresh(it, held.credentials.expiry, now))
        {
            return Ok(known);
        }
        match fetch.await {
            Ok(new) => Ok(password.insert(new).clone()),
            Err(problem) => {
                password.clone().filter(|it| self.broker.now() < it.expires).ok_or(problem)
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_password_is_fetched_again_only_if_a_new_one_could_last_longer() {
        let password = Token { value: Secret::new(""), expires: Time::from_seconds(3600) };
        for (session_ends, now, fresh) in [
            (None, 2399, true),
            (None, 2400, false),
            (Some(7200), 2400, false),
            (Some(3600), 3599, true),
            (Some(3602), 3599, true),
            (Some(3602), 3600, false),
        ] {
            let (ends, now) = (session_ends.map(Time::from_seconds), Time::from_seconds(now));
            assert_eq!(is_fresh(&password, ends, now), fresh, "{session_ends:?} {now}");
        }
    }
}
