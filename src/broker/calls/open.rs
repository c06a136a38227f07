//! `env` and `exec`: a grant, a URL and files for a program.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::Exchange;
use super::grants::long_term_warning;
use super::login::Asking;
use super::target::Chosen;
use crate::access::audit::What;
use crate::access::{ContextKey, Grant, GrantKind, Scope};
use crate::broker::caller::Caller;
use crate::broker::live_context::Order;
use crate::broker::{client_files, deliveries, fresh_file, private_folder};
use crate::cache::{Asker, Held};
use crate::model::call::{ByFile, Use};
use crate::model::control::{Client, ClientFiles, Keys, Target};
use crate::model::policy::Form;
use crate::model::route::Route;
use crate::model::{Id, Policy, Problem, Result, Secret, call, text};
use crate::source::{self};
use crate::workspace::choice;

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
    pub async fn open(&mut self, mut call: call::Open) -> Result<Client> {
        let (broker, caller) = (&self.broker.clone(), &self.caller.clone());
        self.check_agent_is_new()?;
        if call.bare && caller.policy().is_some() {
            let message =
                "--bare cannot go with a session policy, since your own files would get round it";
            return Err(Problem::invalid(message, "use --bare=false, or a container"));
        }
        let workspace =
            call.target.folder.as_deref().and_then(|it| broker.workspaces.enclosing(it));
        let followed = workspace.clone().filter(|_| call.follow);
        let chosen = match &followed {
            Some(folder) => self.choose_followed(&call.target, folder).await?,
            None if call.follow => return Err(nothing_to_follow()),
            None => self.choose(&call.target).await?,
        };
        let id = &chosen.id;
        let held = match &call.used_for {
            Use::Folder | Use::File(ByFile { is_resumed: true, .. }) => {
                caller.plan(id, chosen.sts_region.as_deref()).map(|_| None)?
            }
            _ => Some(self.for_shell(&chosen, call.mfa_code.take(), call.lease).await?),
        };
        if call.used_for == Use::Switch {
            broker.workspaces.note_use(id);
        }
        if let Some(folder) = &workspace {
            broker.workspaces.activate(caller, folder, Asker::Program);
        }

        let url = match &call.used_for {
            Use::File(_) => None,
            _ => Some(self.url_for(&chosen, &call).await),
        };
        let grant = match &call.used_for {
            Use::Held(hold) => self.held_grant(id, hold)?,
            Use::File(by) => self.file_grant(&chosen, by).await?,
            _ => self.shell_grant(id, followed.clone()).await?,
        };
        grant.note_seen(broker.now());
        if let Some(program) = call.starts.clone() {
            broker.access.audit.record(
                broker.now(),
                What::Run,
                Some(&grant.name),
                Some(id),
                program,
            );
        }
        let files = self.files_for(&grant, id, held.as_deref(), &call).await?;
        let keys =
            held.filter(|_| call.keys).map(|held| self.export_keys(&grant, id, &held, call.lease));
        let plan = caller.plan(id, chosen.sts_region.as_deref())?;
        let form = caller.form_of(&plan);
        let may = caller.policy().map(|it| it.in_words(form)).unwrap_or_default();
        let has_common_reads =
            |it: &Arc<Policy>| it.read_only && it.services.is_empty() && it.agent.is_none();
        if self.command.on_terminal
            && form == Form::Inline
            && caller.policy().is_some_and(has_common_reads)
        {
            self.notes
                .push(format!("this session may do {}; --services names others", may.join("; ")));
        }
        let problem = broker.engine.cache.report(&plan).and_then(|report| report.problem);
        Ok(Client {
            endpoint: url.map(|url| (url, grant.token.clone())),
            may,
            login_due: problem.filter(|it| it.need.is_some()).map(|it| it.with_hint_for(id)),
            account: caller.account_of(&plan).or_else(|| broker.workspaces.account_of(&plan)),
            region_is_in_profile: !call.bare
                && !caller.settings().export_region
                && chosen.region.from == choice::OF_PROFILE
                && !caller.catalog().find(id)?.region_is_inherited,
            endpoint_url: caller.catalog().find(id)?.inherited_endpoint.clone(),
            policy: caller.policy().cloned(),
            region: chosen.region.name,
            id: chosen.id,
            files,
            followed,
            keys,
        })
    }

    async fn choose_followed(&mut self, target: &Target, folder: &Path) -> Result<Chosen> {
        let id = self.selection(target).ok_or_else(nothing_to_follow)?.id;
        if target.profile_variable.as_ref().is_some_and(|name| Id::new("profile", name) != id) {
            self.notes.push(format!("using {id}: --follow wins over AWS_PROFILE"));
        }
        let chosen =
            self.choose(&Target { id: Some(id.as_str().into()), ..target.clone() }).await?;
        Ok(Chosen { sts_region: self.broker.workspaces.present(&self.caller, folder)?.1, ..chosen })
    }

    async fn for_shell(
        &mut self,
        chosen: &Chosen,
        mfa_code: Option<Secret>,
        lease: Option<Duration>,
    ) -> Result<Rc<Held>> {
        let asking = Asking { renews: mfa_code.is_some(), mfa_code };
        let held = self.for_person(source::Purpose::Credentials, chosen, asking).await?;
        if self.caller.plan(&chosen.id, None)?.goes_by_context() {
            // The helper may have saved keys under the profile, which changes what it is called here.
            self.caller.order(Order::CatchUp).await;
        }
        let left = held.credentials.expiry.map(|expiry| expiry.since(self.broker.now()));
        if let Some(left) = left.filter(|left| Some(*left) < lease) {
            self.notes.push(format!("the credentials of {} end in {}, before the lease, and so will a URL that they sign", chosen.id, text::span(left)));
        }
        Ok(held)
    }

    async fn url_for(&mut self, chosen: &Chosen, call: &call::Open) -> String {
        let (key, stored) = match &call.used_for {
            Use::Held(hold) => (Secret::new(hold), Ok(())),
            _ => self.broker.contexts.give(&self.caller, None).await,
        };
        if let Err(problem) = stored {
            self.notes
                .push(problem.within("this will not outlive a restart of the daemon").to_string());
        }
        let route = match call.follow {
            true => Route::default(),
            false => Route::to(&chosen.id, chosen.sts_region.as_deref()),
        };
        let route = Route { lease: call.lease, context: Some(key.expose()), ..route };
        format!("http://127.0.0.1:{}{route}", self.broker.facts.port)
    }

    /// Shells with the same id, policy and files share one.
    async fn shell_grant(&self, id: &Id, followed: Option<PathBuf>) -> Result<Rc<Grant>> {
        let grants = &self.broker.access.grants;
        let scope = followed.map_or_else(|| Scope::Ids(vec![id.clone()]), Scope::Workspace);
        let is_it = |grant: &Grant| {
            grant.hold.is_none()
                && grant.context == Some(ContextKey::InUrl)
                && (&grant.scope, grant.policy.as_ref()) == (&scope, self.caller.policy())
                && grant.issued_for.has_files_of(self.caller.paths())
        };
        if let Some(grant) = grants.find(is_it) {
            return Ok(grant);
        }
        let _only = grants.issuing.lock().await;
        // Another command may have made it meanwhile.
        if let Some(grant) = grants.find(is_it) {
            return Ok(grant);
        }
        let name = match &scope {
            Scope::Ids(_) => grants.free_name("env", id.name()),
            Scope::Workspace(folder) => grants
                .free_name("follow", &folder.file_name().unwrap_or_default().to_string_lossy()),
        };
        self.issue(self.draft(&name, scope, GrantKind::Shell, ContextKey::InUrl)?).await
    }

    async fn files_for(
        &mut self,
        grant: &Rc<Grant>,
        id: &Id,
        held: Option<&Held>,
        call: &call::Open,
    ) -> Result<ClientFiles> {
        let (broker, caller) = (&self.broker, &self.caller);
        if let Some(program) = call.program.clone()
            && broker.client_files.replace_missing_program(program, &caller.context().env).await
        {
            client_files::update(broker).await;
        }
        if let Use::File(by) = &call.used_for {
            deliveries::open(broker, grant, None).await?;
            if !by.is_resumed {
                fresh_file::write_now(broker, grant).await?;
            }
            self.notes.extend(held.and_then(|held| long_term_warning(id, held)));
            return Ok(private_folder::given(broker, grant));
        }
        if call.bare {
            self.notes.extend(held.and_then(|held| bare_warning(caller, id, held, call.keys)));
            return client_files::give_token(broker, caller, grant).await;
        }
        let (files, note) = client_files::give(broker, caller, grant, id, call.keys).await?;
        self.notes.extend(note);
        Ok(files)
    }

    fn export_keys(&self, grant: &Grant, id: &Id, held: &Held, lease: Option<Duration>) -> Keys {
        let now = self.broker.now();
        self.broker.access.audit.record(now, What::Fetch, Some(&grant.name), Some(id), "--keys");
        let expires = held.credentials.expiry.into_iter().chain(lease.map(|it| now + it)).min();
        Keys { expires, ..(&held.credentials).into() }
    }
}

fn nothing_to_follow() -> Problem {
    Problem::invalid("this folder has no selection to follow", "run `credkeep use PROFILE` first")
}
