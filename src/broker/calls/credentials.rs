//! The calls that resolve an id: `process`, `env` and `exec`, `login`.

use std::rc::Rc;

use super::Exchange;
use super::target::Chosen;
use crate::access::audit::What;
use crate::access::{ContextKey, Grant, GrantKind, Scope};
use crate::broker::ask::Ask;
use crate::broker::caller::Caller;
use crate::broker::live_context::Order;
use crate::broker::{client_files, documents};
use crate::cache::{Asker, Held};
use crate::model::control::{Client, Keys, SignedIn, Target};
use crate::model::route::Route;
use crate::model::{Id, Kind, Need, Plan, Problem, Result, Secret, Time, call, text};
use crate::resolve::sts;
use crate::source::{self, Derived};
use crate::workspace::choice;

fn process_json(held: &Held, expiration: Time) -> Secret {
    Secret::new(String::from_utf8_lossy(&documents::process(held, expiration)))
}

/// What a program loses with the generated file.
fn bare_warning(caller: &Caller, id: &Id, held: &Held, with_keys: bool) -> Option<String> {
    if caller.catalog().get(id.as_str()).is_some_and(|entry| entry.has_own_endpoint) {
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
        let result = self.for_program(caller, &id, None).await;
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
        caller.credentials(id, region, asker).await
    }

    pub async fn process_named(&mut self, call: call::ProcessNamed) -> Result<Result<Secret>> {
        self.caller = self.caller_for_named(call.has_keys);
        let target = Target { id: Some(call.id), ..Target::default() };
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
        let own_key =
            route.context.is_none().then(|| self.broker.contexts.give(&self.caller, None).0);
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

    /// Resolves for a person, giving their code to the step that turns out to want one.
    /// `renew` also mends a sign-in that is due while credentials are still held.
    pub(super) async fn resolve(
        &mut self,
        purpose: source::Purpose,
        chosen: &Chosen,
        mut code: Option<Secret>,
        renew: bool,
    ) -> Result<Rc<Held>> {
        let caller = &self.caller.for_purpose(purpose);
        let (broker, id, region) = (&self.broker.clone(), &chosen.id, chosen.sts_region.as_deref());
        let terminal = self.terminal.clone();
        let attempt = async || loop {
            let plan = caller.plan(id, region)?;
            let _waiting = terminal.as_ref().map(|it| caller.engine.terminals.wait_for(&plan, it));
            if !renew {
                return caller.credentials(id, region, Asker::Person).await;
            }
            if let Some(result) = broker.engine.cache.refresh(&plan, caller.context()).await {
                return result.map_err(|problem| problem.about(id));
            }
        };
        let watching_people = usize::from(renew || self.command.on_terminal);
        broker.engine.watching_people.set(broker.engine.watching_people.get() + watching_people);
        let open_session = || {
            let session = caller.plan(id, region).ok()?.mfa_part()?;
            let held = broker.engine.cache.report(&session)?.held?;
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
            caller.engine.codes.offer(step, offered);
            result = attempt().await;
            if !caller.engine.codes.withdraw(step) {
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
        broker.engine.watching_people.set(broker.engine.watching_people.get() - watching_people);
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
        let (engine, step) = (&self.broker.engine, session.key());
        match (code, session.step().mfa()) {
            (Some(code), _) => engine.codes.offer(step, code),
            (None, Some(mfa)) if mfa.process.0.is_none() => {
                let need = Some(Box::new(Need::MfaCode { serial: mfa.serial.clone(), step }));
                return Err(Problem { need, ..denial.clone() });
            }
            _ => {}
        }
        let _waiting = self.terminal.as_ref().map(|it| engine.terminals.wait_for(session, it));
        let renewed = self.broker.engine.cache.redo(session, self.caller.context()).await;
        engine.codes.withdraw(step);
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
        let caller = &self.caller.clone();
        let call::Open { mut target, program, follow, keys, bare, lease, mfa_code: code } = call;
        if bare && caller.policy().is_some() {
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
            chosen.sts_region = broker.workspaces.present(caller, folder)?.1;
        }
        let renew = code.is_some();
        let held = self.resolve(source::Purpose::Credentials, &chosen, code, renew).await?;
        if caller.plan(&chosen.id, None)?.goes_by_context() {
            // The helper may have saved keys under the profile, which changes what it is called here.
            caller.order(Order::CatchUp).await;
        }
        let left = held.credentials.expiry.map(|expiry| expiry.since(broker.now()));
        if let Some(left) = left.filter(|left| Some(*left) < lease) {
            self.notes.push(format!(
                "the credentials of {} end in {}, before the lease, and so will a URL that they sign",
                chosen.id,
                text::span(left)
            ));
        }
        workspace.inspect(|folder| broker.workspaces.activate(caller, folder, Asker::Program));

        let Chosen { id, region, sts_region } = chosen;
        let policy = caller.policy().cloned();
        let route = if follow { Route::default() } else { Route::to(&id, sts_region.as_deref()) };
        let (key, stored) = broker.contexts.give(caller, None);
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
                && grant.issued_for.has_files_of(caller.paths())
        };
        let grant = match broker.access.grants.find(is_it) {
            Some(grant) => grant,
            None => {
                let name = broker.access.grants.free_name(kind, &label);
                self.issue(self.draft(&name, scope, GrantKind::Shell, ContextKey::InUrl)?)?
            }
        };
        let env = &caller.context().env;
        if program.is_some_and(|it| broker.client_files.replace_missing_program(it, env)) {
            client_files::update(broker).await;
        }
        let (files, notes) = match bare {
            true => (
                client_files::give_token(broker, caller, &grant)?,
                bare_warning(caller, &id, &held, keys),
            ),
            false => client_files::give(broker, caller, &grant, &id, keys).await?,
        };
        self.notes.extend(notes);
        let (now, credentials) = (broker.now(), &held.credentials);
        let keys = keys.then(|| {
            broker.access.audit.record(now, What::Fetch, Some(&grant.name), Some(&id), "--keys");
            let expires = credentials.expiry.into_iter().chain(lease.map(|it| now + it)).min();
            Keys { expires, ..credentials.into() }
        });
        let plan = caller.plan(&id, sts_region.as_deref())?;
        let report = broker.engine.cache.report(&plan);
        let login_due =
            report.and_then(|report| report.problem).filter(|problem| problem.need.is_some());
        Ok(Client {
            url: format!("http://127.0.0.1:{}{path}", broker.facts.port),
            token: grant.token.clone(),
            login_due: login_due.map(|problem| problem.with_hint_for(&id)),
            account: caller.account_of(&plan).or_else(|| broker.workspaces.account_of(&plan)),
            region_is_in_profile: !bare
                && !caller.settings().export_region
                && region.from == choice::OF_PROFILE
                && !caller.catalog().find(&id)?.region_is_inherited,
            region: region.name,
            files,
            policy,
            followed,
            keys,
            id,
        })
    }
}
