//! `process`: credentials for a program.

use std::rc::Rc;

use super::Exchange;
use crate::access::audit::What;
use crate::access::{Grant, Scope};
use crate::broker::ask::Ask;
use crate::broker::caller::Caller;
use crate::broker::documents;
use crate::cache::{Asker, Held};
use crate::model::control::Target;
use crate::model::route::Route;
use crate::model::{Id, Kind, Plan, Result, Secret, Time, call};
use crate::source::{self};

fn process_json(held: &Held, expiration: Time) -> Secret {
    Secret::new(String::from_utf8_lossy(&documents::process(held, expiration)))
}

impl Exchange {
    /// For a profile that a program names under the caller's grant. Where that takes its source from
    /// key variables that `exec` has unset, that source is the grant's id.
    pub(super) fn caller_for_named(&self, has_keys: bool) -> Rc<Caller> {
        let grant =
            self.command.grants.iter().find_map(|it| self.broker.access.grants.by_selector(it));
        let id = grant.filter(|_| !has_keys).and_then(|grant| match &grant.scope {
            Scope::Ids(ids) => ids.first().cloned(),
            Scope::Workspace(folder) => {
                Some(self.broker.workspaces.present(&self.caller, folder).ok()?.0)
            }
        });
        id.map_or(self.caller.clone(), |id| self.caller.for_purpose(source::Purpose::InShellOf(id)))
    }

    /// SDKs run `process`, so it asks as a program does.
    pub async fn process(&mut self, call::Process(target): call::Process) -> Result<Secret> {
        let caller = &self.caller.clone();
        let (broker, id) = (&self.broker.clone(), self.choose_id(&target).await?);
        let result = match self.choose_region(id.clone(), &target) {
            Ok(chosen) => self.for_program(caller, &id, chosen.sts_region.as_deref()).await,
            Err(problem) => Err(problem),
        };
        match &result {
            Ok(_) => broker.record(What::Fetch, Some(&id), "credkeep process"),
            Err(problem) => {
                let listed = caller.catalog().get(id.as_str()).is_some();
                broker.record(What::Refused, listed.then_some(&id), problem.kind.code());
            }
        }
        result.map(|held| process_json(&held, caller.expiration(&id, &held, broker.now(), None)))
    }

    /// A helper that has failed with no terminal gets another run on the caller's.
    pub(super) async fn for_program(
        &self,
        caller: &Rc<Caller>,
        id: &Id,
        region: Option<&str>,
    ) -> Result<Rc<Held>> {
        if self.asks_nobody {
            return caller.credentials(id, region, Asker::Program).await;
        }
        let Some(terminal) = &self.terminal else {
            return self.broker.access.dialogs.credentials(caller, id, region).await;
        };
        let plan = caller.plan(id, region)?;
        let has_failed = |it: &Plan| {
            let problem = caller.engine.cache.report(it).and_then(|report| report.problem);
            it.step().program().is_some()
                && problem.is_some_and(|problem| problem.kind == Kind::Failed)
        };
        let is_cold = caller.warm(id, region, self.broker.now()).is_none();
        let asker =
            if is_cold && plan.prefixes().any(has_failed) { Asker::Person } else { Asker::Program };
        let _waiting = caller.engine.terminals.wait_for(&plan, terminal);
        let result = caller.credentials(id, region, asker).await;
        self.broker.access.dialogs.open_login_if_due(caller, id, &result);
        result
    }

    pub async fn process_named(&mut self, call: call::ProcessNamed) -> Result<Result<Secret>> {
        self.caller = self.caller_for_named(call.has_keys);
        let context = self.caller.context();
        let target = Target {
            id: Some(call.id),
            folder: context.folder.clone(),
            region_variables: context.env.regions(),
            ..Target::default()
        };
        let problem = match self.process(call::Process(target)).await {
            Ok(json) => return Ok(Ok(json)),
            Err(problem) => problem,
        };
        let access = &self.broker.access;
        let is_noted = self
            .pid
            .is_some_and(|pid| access.wrong_profile.failed(pid, call.above, self.broker.now()));
        // With other variables, the program's endpoint may be another daemon's.
        let is_ours = self.command.grants.iter().any(|it| access.grants.by_selector(it).is_some());
        if is_noted && is_ours { Ok(Err(problem)) } else { Err(problem) }
    }

    /// Just what the endpoint would answer to the grant's token.
    pub async fn process_granted(&mut self, call: call::ProcessGranted) -> Result<Secret> {
        let (selector, path) = (&*call.grant, call.path.as_deref());
        let grant = self.broker.access.grants.by_selector(selector);
        let own = || grant.as_deref().map(Grant::route);
        let route = path.and_then(|path| Route::parse(path, "")).or_else(own).unwrap_or_default();
        // A program that has lost its URL goes by its own variables.
        let own_key = match route.context {
            Some(_) => None,
            None => Some(self.broker.contexts.give(&self.caller, None).await.0),
        };
        let has_files =
            grant.as_ref().is_some_and(|it| it.issued_for.has_files_of(self.caller.paths()));
        let own_key = own_key.as_ref().map(Secret::expose).filter(|_| has_files);
        let route = Route { context: route.context.or(own_key), ..route };
        let token = grant.as_ref().map_or(selector, |grant| grant.token.expose());
        if self.terminal.is_some()
            && let Some(grant) = &grant
            && let ([id], Ok(caller)) =
                (grant.ids(), self.broker.contexts.of(grant, route.context).await)
        {
            self.for_program(&caller, id, route.region.as_deref()).await?;
        }
        let (held, expiration) = Ask { token: token.as_bytes(), route }.serve(&self.broker).await?;
        Ok(process_json(&held, expiration))
    }
}
