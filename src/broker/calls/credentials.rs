//! The calls that resolve an id: `process`, `env` and `exec`, `login`.

use std::rc::Rc;

use super::Exchange;
use super::caller::Chosen;
use crate::access::audit::What;
use crate::access::{ContextKey, Grant, Purpose, Scope};
use crate::broker::ask::Ask;
use crate::broker::supply::Supply;
use crate::broker::view::Order;
use crate::broker::{client_files, documents};
use crate::cache::{Asker, Held};
use crate::model::call;
use crate::model::control::{Client, Keys, SignedIn, Target};
use crate::model::route::Route;
use crate::model::{Id, Kind, Need, Plan, Problem, Result, Secret, Time, text};
use crate::resolve::sts;
use crate::source::{self, Derived};
use crate::workspace::choice;

fn process_json(held: &Held, expiration: Time) -> Secret {
    Secret::new(String::from_utf8_lossy(&documents::process(held, expiration)))
}

/// What a program loses with the generated file.
fn bare_warning(supply: &Supply, id: &Id, held: &Held, with_keys: bool) -> Option<String> {
    if supply.catalog().get(id.as_str()).is_some_and(|entry| entry.has_own_endpoint) {
        return Some(format!(
            "with --bare, programs do not see the endpoint_url or services of {id}; set AWS_ENDPOINT_URL"
        ));
    }
    (held.credentials.session_token.is_none() && !with_keys).then(|| {
format!("{id} has long-term keys, which JS v2 does not take from the endpoint; for that, add --keys")
})
}

impl Exchange {
    /// For a profile that a program names under the caller's grant. Where that takes its source from
    /// key variables that `exec` has unset, that source is the grant's id.
    pub(super) fn supply_for_named(&self, has_keys: bool) -> Rc<Supply> {
        let grant =
            self.caller.grants.iter().find_map(|it| self.broker.access.grants.by_selector(it));
        let id = grant.filter(|_| !has_keys).and_then(|grant| match &grant.scope {
            Scope::Ids(ids) => ids.first().cloned(),
            Scope::Workspace(folder) => {
                Some(self.broker.workspaces.present(&self.supply, folder).ok()?.0)
            }
        });
        id.map_or(self.supply.clone(), |id| self.supply.for_purpose(source::Purpose::InShellOf(id)))
    }

    /// SDKs run `process`, so it asks as a program does.
    pub async fn process(&mut self, call::Process(target): call::Process) -> Result<Secret> {
        let supply = &self.supply.clone();
        let (broker, id) = (&self.broker.clone(), self.choose_id(&target).await?);
        let result = self.for_program(supply, &id, None).await;
        match &result {
            Ok(_) => broker.record(What::Fetch, Some(&id), "credkeep process"),
            Err(problem) => {
                let listed = supply.catalog().get(id.as_str()).is_some();
                broker.record(What::Refused, listed.then_some(&id), problem.kind.code());
            }
        }
        result.map(|held| process_json(&held, supply.expiration(&id, &held, broker.now(), None)))
    }

    /// A helper that has failed with no terminal gets another run on the caller's.
    pub(super) async fn for_program(
        &self,
        supply: &Rc<Supply>,
        id: &Id,
        region: Option<&str>,
    ) -> Result<Rc<Held>> {
        let Some(terminal) = &self.terminal else {
            return self.broker.access.dialogs.credentials(supply, id, region).await;
        };
        let plan = supply.plan(id, region)?;
        let has_failed = |it: &Plan| {
            let problem = supply.stock.cache.report(it).and_then(|report| report.problem);
            it.step().program().is_some()
                && problem.is_some_and(|problem| problem.kind == Kind::Failed)
        };
        let is_cold = supply.warm(id, region, self.broker.now()).is_none();
        let asker =
            if is_cold && plan.prefixes().any(has_failed) { Asker::Person } else { Asker::Program };
        let _attending = supply.resolver.attendants.attend(&plan, terminal);
        supply.credentials(id, region, asker).await
    }

    pub async fn process_named(&mut self, call: call::ProcessNamed) -> Result<Result<Secret>> {
        self.supply = self.supply_for_named(call.has_keys);
        let target = Target { id: Some(call.id), ..Target::default() };
        let problem = match self.process(call::Process(target)).await {
            Ok(json) => return Ok(Ok(json)),
            Err(problem) => problem,
        };
        let access = &self.broker.access;
        let is_noted =
            self.pid.is_some_and(|pid| access.strays.failed(pid, call.above, self.broker.now()));
        // With other variables, the program's endpoint may be another daemon's.
        let is_ours = self.caller.grants.iter().any(|it| access.grants.by_selector(it).is_some());
        if is_noted && is_ours { Ok(Err(problem)) } else { Err(problem) }
    }

    /// Just what the endpoint would answer to the grant's token.
    pub async fn process_granted(&mut self, call: call::ProcessGranted) -> Result<Secret> {
        let (selector, path) = (&*call.grant, call.path.as_deref());
        let grant = self.broker.access.grants.by_selector(selector);
        let own = || grant.as_deref().map(Grant::route);
        let route = path.and_then(|path| Route::parse(path, "")).or_else(own).unwrap_or_default();
        // A program that has lost its URL goes by its own variables.
        let own_key =
            route.context.is_none().then(|| self.broker.contexts.give(&self.supply, None).0);
        let has_files = grant.as_ref().is_some_and(|it| it.basis.has_files_of(self.supply.paths()));
        let own_key = own_key.as_ref().map(Secret::expose).filter(|_| has_files);
        let route = Route { context: route.context.or(own_key), ..route };
        let token = grant.as_ref().map_or(selector, |grant| grant.token.expose());
        if self.terminal.is_some()
            && let Some(grant) = &grant
            && let ([id], Ok(supply)) =
                (grant.ids(), self.broker.contexts.of(grant, route.context).await)
        {
            self.for_program(&supply, id, route.region.as_deref()).await?;
        }
        let (held, expiration) = Ask { token: token.as_bytes(), route }.serve(&self.broker).await?;
        Ok(process_json(&held, expiration))
    }

    /// Resolves for a person, giving their code to the step that turns out to want one.
    /// `renew` also mends a sign-in that is due while credentials are still held.
    pub(super) async fn resolve(
        &mut self,
        purpose: source::Purpose,
        chosen: &Chosen,
        mut code: Option<Secret>,
        renew: bool,
    ) -> Result<Rc<Held>> {
        let supply = &self.supply.for_purpose(purpose);
        let (broker, id, region) = (&self.broker.clone(), &chosen.id, chosen.sts_region.as_deref());
        let terminal = self.terminal.clone();
        let attempt = async || loop {
            let plan = supply.plan(id, region)?;
            let _attending =
                terminal.as_ref().map(|it| supply.resolver.attendants.attend(&plan, it));
            if !renew {
                return supply.credentials(id, region, Asker::Person).await;
            }
            if let Some(result) = broker.stock.cache.refresh(&plan, supply.context()).await {
                return result.map_err(|problem| problem.about(id));
            }
        };
        let attended = usize::from(renew || self.caller.on_terminal);
        broker.stock.attended.set(broker.stock.attended.get() + attended);
        let open_session = || {
            let session = supply.plan(id, region).ok()?.mfa_part()?;
            let held = broker.stock.cache.report(&session)?.held?;
            held.credentials.mfa_serial.is_some().then_some(session)
        };
        let (before, mut result) = (open_session(), attempt().await);
        // A role may want MFA that is more recent than a session from before this call.
        if let (Err(problem), Some(session)) = (&result, before.filter(|_| renew))
            && sts::is_denied(problem)
        {
            let renewed = self.renew_session(id, &session, code.take(), problem).await;
            result = match renewed {
                Ok(()) => attempt().await,
                Err(problem) => Err(problem),
            };
        }
        // A flight that was already under way does not see the code, so it is offered twice.
        for _ in 0..2 {
            let Some(Need::MfaCode { step, .. }) =
                result.as_ref().err().and_then(|p| p.need.as_deref().cloned())
            else {
                break;
            };
            let Some(offered) = code.clone() else { break };
            supply.resolver.codes.offer(step, offered);
            result = attempt().await;
            if !supply.resolver.codes.withdraw(step) {
                code = None;
                let wanted_again = |need: &Need| matches!(need, Need::MfaCode { step: again, .. } if *again == step);
                match result.as_ref().err().and_then(|problem| problem.need.as_deref()) {
                    Some(need) if wanted_again(need) => {
                        broker.record(What::Refused, Some(id), "an MFA code")
                    }
                    _ => broker.record(What::Login, Some(id), "mfa"),
                }
            }
        }
        broker.stock.attended.set(broker.stock.attended.get() - attended);
        self.note_warnings(id);
        if code.is_some() && result.is_ok() {
            self.notes.push(format!("{id} needed no MFA code, so none was sent"));
        }
        result
    }

    async fn renew_session(
        &self,
        id: &Id,
        session: &Derived,
        code: Option<Secret>,
        denial: &Problem,
    ) -> Result<()> {
        let (resolver, step) = (&self.supply.resolver, session.key());
        match (code, session.step().mfa()) {
            (Some(code), _) => resolver.codes.offer(step, code),
            (None, Some(mfa)) if mfa.process.0.is_none() => {
                let need = Some(Box::new(Need::MfaCode { serial: mfa.serial.clone(), step }));
                return Err(Problem { need, ..denial.clone() });
            }
            _ => {}
        }
        let _attending = self.terminal.as_ref().map(|it| resolver.attendants.attend(session, it));
        let renewed = self.broker.stock.cache.redo(session, self.supply.context()).await;
        resolver.codes.withdraw(step);
        renewed
            .inspect(|()| self.broker.record(What::Login, Some(id), "mfa"))
            .map_err(|it| it.about(id))
    }

    pub async fn login(&mut self, call: call::Login) -> Result<SignedIn> {
        let (target, code) = (&call.target, call.mfa_code);
        let chosen = self.choose(target).await?;
        let held = self.resolve(source::Purpose::SignIn, &chosen, code, true).await?;
        Ok(SignedIn { id: chosen.id, expires: held.credentials.expiry })
    }

    pub async fn open(&mut self, call: call::Open) -> Result<Client> {
        let supply = &self.supply.clone();
        let call::Open { mut target, program, follow, keys, bare, lease, mfa_code: code } = call;
        if bare && supply.policy().is_some() {
            let message =
                "--bare cannot go with a session policy, since your own files would get round it";
            return Err(Problem::invalid(message, "use --bare=false, or a container"));
        }
        let broker = &self.broker.clone();
        let workspace =
            target.folder.as_deref().and_then(|folder| broker.workspaces.enclosing(folder));
        let followed = workspace.clone().filter(|_| follow);
        if follow {
            let selection = self.selection(&target).ok_or_else(|| {
                Problem::invalid(
                    "this folder has no selection to follow",
                    "run `credkeep use ID` first",
                )
            })?;
            if target
                .profile_variable
                .as_deref()
                .is_some_and(|name| selection.id.as_str() != format!("profile:{name}"))
            {
                self.notes.push(format!("using {}: --follow wins over AWS_PROFILE", selection.id));
            }
            target.id = Some(selection.id.as_str().into());
        }
        let mut chosen = self.choose(&target).await?;
        if let Some(folder) = &followed {
            chosen.sts_region = broker.workspaces.present(supply, folder)?.1;
        }
        let renew = code.is_some();
        let held = self.resolve(source::Purpose::Credentials, &chosen, code, renew).await?;
        if supply.plan(&chosen.id, None)?.goes_by_context() {
            // The helper may have saved keys under the profile, which changes what it is called here.
            supply.order(Order::CatchUp).await;
        }
        let left = held.credentials.expiry.map(|expiry| expiry.since(broker.now()));
        if let Some(left) = left.filter(|left| Some(*left) < lease) {
            self.notes.push(format!(
                "the credentials of {} end in {}, before the lease, and so will a URL that they sign",
                chosen.id,
                text::span(left)
            ));
        }
        workspace.inspect(|folder| broker.workspaces.activate(supply, folder, Asker::Program));

        let Chosen { id, region, sts_region } = chosen;
        let policy = supply.policy().cloned();
        let route = if follow { Route::default() } else { Route::to(&id, sts_region.as_deref()) };
        let (key, stored) = broker.contexts.give(supply, None);
        self.notes.extend(
            stored
                .err()
                .map(|it| it.within("this will not outlive a restart of the daemon").to_string()),
        );
        let path = Route { lease, context: Some(key.expose()), ..route }.to_string();
        let (kind, label, scope) = match followed.clone() {
            Some(folder) => (
                "follow",
                folder.file_name().unwrap_or_default().to_string_lossy().into_owned(),
                Scope::Workspace(folder),
            ),
            None => ("env", id.name().to_owned(), Scope::Ids(vec![id.clone()])),
        };
        let is_it = |grant: &Grant| {
            grant.context == Some(ContextKey::InUrl)
                && (&grant.scope, &grant.policy) == (&scope, &policy)
                && grant.basis.has_files_of(supply.paths())
        };
        let grant = match broker.access.grants.find(is_it) {
            Some(grant) => grant,
            None => {
                let name = broker.access.grants.free_name(kind, &label);
                self.issue(self.draft(&name, scope, Purpose::Shell, ContextKey::InUrl)?)?
            }
        };
        let env = &supply.context().env;
        if program.is_some_and(|it| broker.client_files.replace_missing_program(it, env)) {
            client_files::update(broker).await;
        }
        let (files, notes) = match bare {
            true => (
                client_files::give_token(broker, supply, &grant)?,
                bare_warning(supply, &id, &held, keys),
            ),
            false => client_files::give(broker, supply, &grant, &id, keys).await?,
        };
        self.notes.extend(notes);
        let (now, credentials) = (broker.now(), &held.credentials);
        let keys = keys.then(|| {
            broker.access.audit.record(now, What::Fetch, Some(&grant.name), Some(&id), "--keys");
            let expires = credentials.expiry.into_iter().chain(lease.map(|it| now + it)).min();
            Keys { expires, ..credentials.into() }
        });
        let plan = supply.plan(&id, sts_region.as_deref())?;
        let report = broker.stock.cache.report(&plan);
        let login_due =
            report.and_then(|report| report.problem).filter(|problem| problem.need.is_some());
        Ok(Client {
            url: format!("http://127.0.0.1:{}{path}", broker.facts.port),
            token: grant.token.clone(),
            login_due: login_due.map(|problem| problem.with_hint_for(&id)),
            account: supply.account_of(&plan).or_else(|| broker.workspaces.account_of(&plan)),
            region_is_in_profile: !bare
                && !supply.settings().export_region
                && region.from == choice::OF_PROFILE
                && !supply.catalog().find(&id)?.region_is_inherited,
            region: region.name,
            files,
            policy,
            followed,
            keys,
            id,
        })
    }
}
