//! `token`, and the Docker credential helper. kubectl and Docker run these, so they ask as a
//! program does.

use std::time::Duration;

use super::Exchange;
use super::target::Chosen;
use crate::access::audit::What;
use crate::model::control::Target;
use crate::model::registry::Registry;
use crate::model::signer::{Variables, Via};
use crate::model::step::{Sts, Upstream};
use crate::model::token::{Token, Wanted};
use crate::model::{Kind, Result, Secret, call, region};
use crate::resolve::ecr;
use crate::resolve::presign::{EKS_LIFETIME, Presigner, RDS_LIFETIME};
use crate::signer::Sdk;

/// A registry's password with less than this left is fetched again.
const PASSWORD_MARGIN: Duration = Duration::from_secs(20 * 60);

impl Exchange {
    pub async fn token(&mut self, call: call::Token) -> Result<Token> {
        let call::Token { target, wanted, variables } = call;
        wanted.check()?;
        let chosen = self.choose_as_sdk(target, &variables).await?;
        let token = self.make_token(&chosen, &wanted).await;
        match &token {
            Ok(_) => self.broker.record(What::Fetch, Some(&chosen.id), wanted.name()),
            Err(problem) => {
                self.broker.record(What::Refused, Some(&chosen.id), problem.kind.code())
            }
        }
        token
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
            (_, Some(id), _) => {
                let folder = signer.workspace.or(target.folder);
                self.choose(&Target { id: Some(id.as_str().into()), folder, ..target }).await
            }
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
            Wanted::Rds { host, port, user } => {
                let of_host = host.split('.').find(|label| region::is_listed(label));
                self.notes.extend(of_host.filter(|its| its != region).map(|its| {
                    format!(
                        "the host is in {its}, and the token is for {region}; add --region {its}"
                    )
                }));
                self.presigned(chosen, RDS_LIFETIME, async |it| it.rds(host, *port, user)).await
            }
            Wanted::Ecr(registry) => {
                let own = || Registry { region: region.clone(), ..Registry::default() };
                self.registry_password(chosen, registry.clone().unwrap_or_else(own)).await
            }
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

    async fn registry_password(&self, chosen: &Chosen, registry: Registry) -> Result<Token> {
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
        let held = self.for_program(&self.caller, id, None).await?;
        let password = held.password_of(&registry, &upstream);
        let (mut password, now) = (password.lock().await, self.broker.now());
        let ends = held.credentials.expiry;
        let is_fresh = |it: &Token| now + PASSWORD_MARGIN < it.expires || Some(it.expires) == ends;
        if let Some(known) = password.clone().filter(is_fresh) {
            return Ok(known);
        }
        match ecr::password(&self.caller.resolver(), &registry, &upstream, &held.credentials).await
        {
            Ok(new) => Ok(password.insert(new).clone()),
            Err(problem) => password.clone().filter(|it| now < it.expires).ok_or(problem.about(id)),
        }
    }
}
