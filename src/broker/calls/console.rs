//! `console`: credentials that AWS Sign-In takes, and the link that it gives for them.

use std::rc::Rc;
use std::time::Duration;

use super::Exchange;
use super::login::Asking;
use super::target::Chosen;
use crate::access::audit::What;
use crate::cache::{Asker, Held};
use crate::model::step::Step;
use crate::model::{Id, Problem, Result, Secret, call, console};
use crate::resolve::{federation, sts};
use crate::source::Purpose;

/// A console session ends with its credentials, so older ones than this are renewed first.
const WANTED_LIFE: Duration = Duration::from_secs(55 * 60);

impl Exchange {
    pub async fn console(&mut self, call: call::Console) -> Result<(Id, Secret)> {
        let mut chosen = self.choose(&call.target).await?;
        let (catalog, id, region) =
            (self.caller.catalog(), chosen.id.clone(), chosen.region.name.clone());
        let entry = catalog.find(&id)?;
        let page = console::page(call.place.as_deref(), &region)?;
        chosen.sts_region = chosen.region.if_other(entry).map(Into::into);
        let held = self.for_console(chosen, call.mfa_code).await?;
        let (resolver, upstream) = (&self.caller.resolver(), &catalog.services_of(entry).signin);
        let link = federation::link(resolver, upstream, &region, &held.credentials, &page).await;
        let link = link.map_err(|problem| problem.about(&id))?;
        self.broker.record(What::Fetch, Some(&id), "console");
        Ok((id, link))
    }

    async fn for_console(&mut self, chosen: Chosen, code: Option<Secret>) -> Result<Rc<Held>> {
        let (id, region) = (&chosen.id, chosen.sts_region.as_deref());
        let mut caller = self.caller.for_purpose(Purpose::Console);
        caller.plan(id, region)?;
        // A GetSessionToken session opens no console. Its keys do, once it has had its MFA code.
        let signed_in = self
            .for_person(Purpose::SignIn, &chosen, Asking { mfa_code: code, renews: false })
            .await?;
        if signed_in.credentials.mfa_serial.is_some() {
            self.notes.push("AWS does not carry MFA into a federated session, so what needs MFA is refused there".into());
        }
        let mut held = caller.credentials(id, region, Asker::Person).await?;
        if held.credentials.session_token.is_none() {
            caller = caller.for_purpose(Purpose::FederatedConsole);
            held = caller.credentials(id, region, Asker::Person).await?;
        }
        let plan = caller.plan(id, region)?;
        if plan.step().role().is_none() && !matches!(plan.step(), Step::Sso(_) | Step::Narrow(_)) {
            let sts = caller.catalog().find(id)?.sts_in(&chosen.region.name);
            let who = sts::identity(&caller.resolver(), &sts, &held.credentials).await;
            let arn = who.map_err(|problem| problem.about(id))?.arn;
            if !arn.contains(":assumed-role/") && !arn.contains(":federated-user/") {
                let message = "its credentials are a user's session, which AWS does not federate";
                return Err(
                    Problem::invalid(message, "use a role, or the user's long-term keys").about(id)
                );
            }
        } else if !held.credentials.is_valid_at(self.broker.now() + WANTED_LIFE)
            && !plan.needs_code_each_renewal()
            && caller.engine.cache.redo(&plan, caller.context()).await.is_ok()
        {
            held = caller.credentials(id, region, Asker::Person).await?;
        }
        Ok(held)
    }
}
