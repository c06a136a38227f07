//! `logout`: ends an id's sign-ins, and all that came from them, here and in the AWS CLI.

use super::Exchange;
use crate::access::audit::What;
use crate::broker::client_files;
use crate::broker::kept_sessions::{Owner, owner_of};
use crate::broker::live_context::Order;
use crate::model::control::SignedOut;
use crate::model::step::Step;
use crate::model::{Plan, Result, call};
use crate::platform::file;
use crate::resolve::{cli_cache, sso};

const MFA_SESSION: &str = "its MFA session";

fn is_sign_in(plan: &Plan) -> bool {
    plan.step().sign_in_file().is_some() || plan.step().mfa().is_some()
}

fn is_same_sign_in(one: &Plan, other: &Plan) -> bool {
    let (file, owner) = (one.step().sign_in_file(), owner_of(one.step()));
    one.listed_key() == other.listed_key()
        || (file.is_some() && file == other.step().sign_in_file())
        || (owner.is_some() && owner == owner_of(other.step()))
}

impl Exchange {
    pub async fn logout(&mut self, call::Logout(target): call::Logout) -> Result<SignedOut> {
        let id = self.choose_id(&target).await?;
        let (broker, caller) = (self.broker.clone(), self.caller.without_policy());
        if caller.catalog().get(id.as_str()).is_some_and(|it| it.plan.is_err() && !it.only_signs_in)
        {
            self.end_unused_sessions().await?;
        }
        let plan = caller.plan(&id, None)?;
        let sign_ins: Vec<_> = plan.in_order().into_iter().filter(|it| is_sign_in(it)).collect();
        let mut ended = Vec::new();
        for sign_in in &sign_ins {
            ended.extend(self.end(sign_in).await?);
        }
        let owners: Vec<_> = sign_ins.iter().filter_map(|it| owner_of(it.step())).collect();
        let is_own = move |owner: &Owner| owners.contains(owner);
        let kept = broker.engine.kept_sessions.delete(caller.paths(), broker.now(), is_own).await;
        if matches!(kept, Ok((true, _))) && !ended.iter().any(|it| it == MFA_SESSION) {
            ended.push(MFA_SESSION.into());
        }
        let is_ended = |other: &Plan| {
            other.listed_key() == plan.listed_key()
                || sign_ins.iter().any(|it| is_same_sign_in(it, other))
        };
        broker.engine.cache.drop_where(is_ended);
        caller.engine.mfa_handover.clear();
        let kept = kept.map(drop);
        broker.record(What::Logout, Some(&id), "");
        caller.order(Order::CatchUp).await;
        client_files::update(&broker).await;

        let catalog = caller.catalog();
        let resting = catalog.plans().filter(|(_, plan)| plan.prefixes().any(is_ended));
        let in_cli = cli_cache::Ended {
            portal: matches!(plan.root().step(), Step::Sso(_)),
            roles: resting.filter_map(|(_, plan)| Some(plan.step().role()?.arn.clone())).collect(),
        };
        let home = caller.paths().home.clone();
        file::off_the_loop(move || cli_cache::forget(&home, &in_cli))
            .await
            .map_err(|problem| problem.within("the AWS CLI may still sign from its own cache"))?;
        kept.map_err(|problem| problem.within("its MFA session is still on disk"))?;
        Ok(SignedOut { id, ended })
    }

    /// An invalid profile does not tell which sealed session is its own, and would find it again once mended.
    async fn end_unused_sessions(&mut self) -> Result<()> {
        let (caller, catalog) = (&self.caller, self.caller.catalog());
        let steps = catalog.plans().flat_map(|(_, plan)| plan.prefixes());
        let used: Vec<_> = steps.filter_map(|it| owner_of(it.step())).collect();
        let is_unused = move |owner: &Owner| !used.contains(owner);
        if caller.engine.kept_sessions.delete(caller.paths(), self.broker.now(), is_unused).await?.0
        {
            self.notes.push("ended the sealed MFA sessions that no valid profile uses".into());
        }
        Ok(())
    }

    /// Says what it was, if it was open.
    async fn end(&mut self, sign_in: &Plan) -> Result<Option<String>> {
        let files: Vec<_> = match sign_in.step() {
            Step::Sso(step) => sso::token_files(self.caller.paths(), &step.portal).into(),
            step => step.sign_in_file().map(Into::into).into_iter().collect(),
        };
        let was_open = match files.is_empty() {
            true => self.broker.engine.cache.report(sign_in).is_some_and(|it| it.held.is_some()),
            false => file::ask_disk(move || files.iter().any(|it| file::exists(it))).await,
        };
        let what = match sign_in.step() {
            Step::Sso(step) => {
                self.notes.extend(sso::logout(&self.caller.resolver(), &step.portal).await?.err());
                format!("the IAM Identity Center sign-in {}", step.portal.name())
            }
            Step::ConsoleLogin(step) => {
                self.broker.engine.sign_ins.get(&step.cache_file).remove().await?;
                format!("the `aws login` session {}", step.session)
            }
            Step::Session(_) => MFA_SESSION.into(),
            _ => return Ok(None),
        };
        Ok(was_open.then_some(what))
    }
}
