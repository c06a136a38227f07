//! `whoami` and the prompt: what an SDK's search finds, with all that the daemon knows of it.

use std::rc::Rc;

use super::Exchange;
use crate::access::{Grant, GrantKind, Scope};
use crate::broker::ask::{self, Ask};
use crate::broker::caller::Caller;
use crate::broker::{client_files, readiness};
use crate::cache::Asker;
use crate::model::arn::{self, RoleArn};
use crate::model::control::Delivery;
use crate::model::control::RunFolder;
use crate::model::route::Route;
use crate::model::signer::{Daemon, OtherSigner, Signer, State, Variables, Via};
use crate::model::step::Step;
use crate::model::{Id, Kind, Plan, Problem, Result, call, text};
use crate::signer::{self, Found, Sdk};
use crate::source::ForSdks;

const RUN_ENV: &str =
    "run `eval \"$(credkeep env PROFILE)\"`, or `credkeep exec PROFILE -- COMMAND`";

fn nobody(problem: Problem) -> Signer {
    Signer { reason: problem.message.clone(), problem: Some(problem), ..Signer::default() }
}

fn found(via: Via, reason: impl Into<String>) -> Signer {
    Signer { state: State::Ready, signs: true, via, reason: reason.into(), ..Signer::default() }
}

impl Signer {
    fn stopped(self, state: State, problem: Problem) -> Self {
        Self { state, signs: false, problem: Some(problem), ..self }
    }
}

impl Exchange {
    pub async fn whoami(&mut self, call: call::WhoAmI) -> Result<Signer> {
        let variables = &call.variables;
        let mut signer = self.signer_of(Sdk::Cli, variables).await;
        for sdk in [Sdk::Boto3, Sdk::JavaScript] {
            let other = self.signer_of(sdk, variables).await;
            if !other.is_same_as(&signer) {
                let Signer { id, signs, reason, problem, .. } = other;
                let reason = problem.filter(|_| !signs).map_or(reason, |it| it.message);
                signer.others.push(OtherSigner { sdk: sdk.name().into(), id, signs, reason });
            }
        }
        if !signer.others.is_empty() {
            signer.state = State::SdksDiffer;
        }
        let selections = self.broker.workspaces.selections.borrow();
        let nearest = call.folder.as_deref().and_then(|folder| selections.nearest(folder));
        signer.selection = nearest.map(|(_, selection)| selection.id.clone());
        Ok(signer)
    }

    /// The same. Where a workspace's sign-in may have ended unseen, a later prompt will know.
    pub async fn prompt(&mut self, call::Prompt(call): call::Prompt) -> Result<Signer> {
        let workspaces = self.broker.workspaces.clone();
        let here = call.folder.as_deref().and_then(|folder| workspaces.enclosing(folder));
        let signer = self.whoami(call).await?;
        if let Some(folder) =
            signer.workspace.clone().or(here).filter(|it| workspaces.is_outdated(it))
        {
            workspaces.activate(&self.caller, &folder, Asker::Program);
        }
        Ok(signer)
    }

    pub(super) async fn signer_of(&self, sdk: Sdk, variables: &Variables) -> Signer {
        let grants = &self.broker.access.grants;
        if let (Some(folder), None) = (&variables.file_folder, &variables.access_key_id) {
            let signer = self.of_folder(sdk, variables, folder).await.unwrap_or_else(nobody);
            return Signer { region: variables.region.clone().or(signer.region.clone()), ..signer };
        }
        let of_file = variables.generated_config.as_ref().map(|(selector, file)| {
            let grant = grants.by_selector(selector)?;
            Some((client_files::offered(&self.caller, &grant, file), grant))
        });
        let is_revoked = matches!(of_file, Some(None));
        let (generated, grant) = of_file.flatten().unzip();
        let search = signer::search(sdk, variables, generated.as_ref(), &self.caller.catalog());
        let signer = match (search, grant) {
            (Found::Keys, grant) => Ok(self.of_keys(variables, grant)),
            _ if is_revoked => Err(Problem::invalid(
                "this shell's access was revoked, or went unused for months",
                RUN_ENV,
            )),
            (Found::Profile { id, variable, is_served }, _) => {
                Ok(self.of_profile(variables, id, variable, is_served))
            }
            (Found::GrantByProcess, Some(grant)) => {
                let url = variables.url.as_ref().and_then(|it| url::Url::parse(it.expose()).ok());
                let route = url.as_ref().and_then(|url| Route::parse(url.path(), ""));
                let own = Route { context: route.and_then(|it| it.context), ..grant.route() };
                self.of_grant(variables, &grant, own).await
            }
            (Found::Endpoint, _) => self.of_endpoint(variables).await,
            (Found::Metadata, _) => self.of_metadata(variables).await,
            (Found::WebIdentity, _) => {
                let role = variables.web_identity_role.as_deref().unwrap_or_default();
                let signer =
                    found(Via::Other, "AWS_WEB_IDENTITY_TOKEN_FILE and AWS_ROLE_ARN are set");
                Ok(with_role(signer, role))
            }
            (Found::Other(reason), _) => Ok(found(Via::Other, reason)),
            (Found::Fails(problem), _) => Err(problem),
            (Found::Nothing | Found::GrantByProcess, _) => Err(Problem::new(
                Kind::UnknownId,
                "no variable gives credentials, and neither does [default]",
                RUN_ENV,
            )),
        };
        let signer = signer.unwrap_or_else(nobody);
        Signer { region: variables.region.clone().or(signer.region.clone()), ..signer }
    }

    /// Its config file has one profile, under two names.
    async fn of_folder(
        &self,
        sdk: Sdk,
        variables: &Variables,
        folder: &RunFolder,
    ) -> Result<Signer> {
        let grant = self.broker.access.grants.find(|it| it.folder() == Some(folder));
        let grant = grant.ok_or_else(|| {
            Problem::invalid(
                "this program's file of credentials is no longer kept",
                "start it again",
            )
        })?;
        let default = variables.default_profile.as_ref().filter(|_| sdk != Sdk::JavaScript);
        let named = default.or(variables.profile.as_ref()).map_or("default", String::as_str);
        if named != client_files::made_up(&grant, 1)
            && !grant.ids().contains(&Id::new("profile", named))
        {
            return Err(Problem::invalid(
                format!("this program has no profile {named}"),
                "leave AWS_PROFILE as credkeep set it",
            ));
        }
        self.of_grant(
            variables,
            &grant,
            Route { region: grant.sts_region().map(Into::into), ..grant.route() },
        )
        .await
    }

    fn of_keys(&self, variables: &Variables, grant: Option<Rc<Grant>>) -> Signer {
        let exported = grant.and_then(|grant| {
            let (id, caller) = (grant.ids().first()?, self.caller.under(grant.policy.as_ref()));
            let plan = caller.plan(id, None).ok();
            // A tool may have dropped the variable that tells, and then the keys themselves must.
            let are_held = || {
                let reports = self.broker.engine.cache.reports().into_iter();
                let own = reports.filter(|it| {
                    plan.as_ref().is_some_and(|plan| plan.listed_key() == it.plan.listed_key())
                });
                own.filter_map(|it| it.held).any(|held| {
                    Some(&held.credentials.access_key_id) == variables.access_key_id.as_ref()
                })
            };
            (variables.keys_are_exported || are_held()).then(|| {
                let reason = "credkeep put its keys in the variables, where they do not renew";
                let signer =
                    Signer { policy: grant.policy.clone(), ..found(Via::ExportedKeys, reason) };
                self.described(signer, &caller, id, plan.as_deref())
            })
        });
        let signer = exported.unwrap_or_else(|| {
            let signer =
                found(Via::Keys, "the keys in AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY win");
            let (id, caller) = (Id::new("env", "default"), self.caller.without_policy());
            let plan = caller.plan(&id, None).ok();
            self.described(signer, &caller, &id, plan.as_deref())
        });
        match variables.keys_expire.filter(|end| *end <= self.broker.now()) {
            Some(end) => {
                let message = format!("the keys in the variables expired at {end}");
                signer.stopped(State::Invalid, Problem::invalid(message, RUN_ENV))
            }
            None => signer,
        }
    }

    fn of_profile(
        &self,
        variables: &Variables,
        id: Id,
        variable: Option<&str>,
        is_served: bool,
    ) -> Signer {
        let signer = match variable {
            Some(variable) => found(Via::Profile, format!("{variable} names it")),
            None => found(Via::DefaultProfile, "no variable names another, so SDKs take [default]"),
        };
        if is_served {
            let signer = Signer { policy: self.caller.policy().cloned(), ..signer };
            let has_keys = variables.access_key_id.is_some() && !variables.keys_are_exported;
            return self.served(signer, variables, &self.caller_for_named(has_keys), &id, None);
        }
        let (caller, catalog) = (self.caller.without_policy(), self.caller.catalog());
        let plan = caller.plan(&id, None);
        let signer = self.described(signer, &caller, &id, plan.as_deref().ok());
        let is_sealed = |it: &Plan| matches!(it.root().step(), Step::Sso(role) if role.portal.plain_file.is_some());
        if catalog.get(id.as_str()).is_some_and(|entry| entry.for_sdks == ForSdks::NeedsCredkeep)
            || plan.as_deref().is_ok_and(is_sealed)
        {
            let message = format!("only credkeep can resolve {id}, and this shell does not use it");
            return signer.stopped(State::Invalid, Problem::invalid(message, RUN_ENV));
        }
        match plan.map(|plan| readiness::sign_in_problem(&caller, plan.root().step())) {
            Ok(None) => signer,
            Ok(Some(due)) => Signer {
                login_due: true,
                ..signer.stopped(State::LoginDue, due.with_hint_for(&id))
            },
            Err(problem) => signer.stopped(State::Invalid, problem),
        }
    }

    async fn of_endpoint(&self, variables: &Variables) -> Result<Signer> {
        let url = variables.url.as_ref().and_then(|url| url::Url::parse(url.expose()).ok());
        let own = url.as_ref().filter(|url| text::is_loopback(url)).and_then(|url| {
            Some((Route::parse(url.path(), url.query().unwrap_or_default())?, url.port()))
        });
        let Some((route, port)) = own else {
            return Ok(found(Via::Other, "AWS_CONTAINER_CREDENTIALS_FULL_URI is not credkeep's"));
        };
        if variables.daemon == Daemon::Answering && port != Some(self.broker.facts.port) {
            return Err(Problem::invalid("this shell's URL does not lead to this daemon", RUN_ENV));
        }
        let token = variables.token.as_ref().map_or("", |token| token.expose());
        let grant = ask::grant(&self.broker, token.as_bytes(), self.broker.now())?;
        Ok(unless_down(self.of_grant(variables, &grant, route).await?, variables))
    }

    /// In the context that the shell's URL and token lead to.
    pub(super) async fn caller_at_endpoint(&self, variables: &Variables) -> Option<Rc<Caller>> {
        let url = url::Url::parse(variables.url.as_ref()?.expose()).ok()?;
        let token = variables.token.as_ref()?.expose().as_bytes();
        let grant = ask::grant(&self.broker, token, self.broker.now()).ok()?;
        self.broker.contexts.of(&grant, Route::parse(url.path(), "")?.context).await.ok()
    }

    async fn of_metadata(&self, variables: &Variables) -> Result<Signer> {
        let listener = variables.metadata_port.map(Delivery::Imds);
        let Some(grant) = self.broker.access.grants.find(|grant| grant.delivery() == listener)
        else {
            return Ok(found(Via::Other, "AWS_EC2_METADATA_SERVICE_ENDPOINT is not credkeep's"));
        };
        let region = grant.sts_region().map(Into::into);
        let signer = self.of_grant(variables, &grant, Route { region, ..grant.route() }).await?;
        Ok(unless_down(signer, variables))
    }

    async fn of_grant(
        &self,
        variables: &Variables,
        grant: &Grant,
        route: Route<'_>,
    ) -> Result<Signer> {
        let caller = self.broker.contexts.of(grant, route.context).await?;
        let opened = Ask { token: b"", route }.open(&self.broker, &caller, grant)?;
        let signer = match &grant.scope {
            Scope::Workspace(folder) => {
                let reason =
                    format!("this shell follows the workspace {}", caller.paths().show(folder));
                Signer { workspace: Some(folder.clone()), ..found(Via::Workspace, reason) }
            }
            Scope::Ids(_) if grant.kind == GrantKind::Shell => {
                found(Via::Pinned, "`credkeep switch`, `env` or `exec` gave it to this shell")
            }
            Scope::Ids(_) => found(Via::Pinned, format!("this shell has the grant {}", grant.name)),
        };
        let signer = Signer { policy: grant.policy_now(), ..signer };
        Ok(self.served(signer, variables, &caller, &opened.id, opened.region.as_deref()))
    }

    /// For an id whose credentials come from the daemon.
    fn served(
        &self,
        signer: Signer,
        variables: &Variables,
        caller: &Caller,
        id: &Id,
        region: Option<&str>,
    ) -> Signer {
        let plan = caller.plan(id, region);
        let signer = self.described(signer, caller, id, plan.as_deref().ok());
        let plan = match plan {
            Ok(plan) => plan,
            // Only running the plugin would tell.
            Err(_)
                if caller.settings().plugins.contains_key(id.kind())
                    && caller.catalog().get(id.as_str()).is_none() =>
            {
                return signer;
            }
            Err(problem) => return signer.stopped(State::Invalid, problem),
        };
        let obstacle = readiness::obstacle(caller, &plan, variables.daemon != Daemon::Silent);
        match (obstacle, self.broker.workspaces.refusal_of(&plan)) {
            (Some(it), _) if it.problem.need.is_some() => Signer {
                login_due: true,
                signs: it.is_served_meanwhile,
                ..signer.stopped(State::LoginDue, it.problem.with_hint_for(id))
            },
            (Some(it), _) => signer.stopped(State::Invalid, it.problem.with_hint_for(id)),
            (None, Some(problem)) => signer.stopped(State::Invalid, problem),
            (None, None) => signer,
        }
    }

    fn described(&self, signer: Signer, caller: &Caller, id: &Id, plan: Option<&Plan>) -> Signer {
        let region = caller.catalog().get(id.as_str()).and_then(|entry| entry.region.clone());
        let mut signer = Signer { id: Some(id.clone()), region, ..signer };
        let Some(plan) = plan else { return signer };
        let held = plan.prefixes().find_map(|it| caller.engine.cache.report(it)?.held);
        let held = held.as_ref().map(|held| &held.credentials);
        if let Some(role) = plan.prefixes().find_map(|it| it.step().role()) {
            return with_role(signer, role.arn.as_str());
        }
        if let Step::Sso(step) = plan.root().step() {
            signer.role = Some(step.role_name.clone());
        } else if let Some(role) = held.and_then(|it| RoleArn::parse(it.role_arn.as_deref()?)) {
            return with_role(signer, role.as_str());
        }
        signer.account =
            caller.account_of(plan).or_else(|| self.broker.workspaces.account_of(plan));
        signer
    }
}

fn with_role(signer: Signer, arn: &str) -> Signer {
    let (account, name) = (arn::account_of(arn), arn.rsplit('/').next());
    Signer { account: account.map(Into::into), role: name.map(Into::into), ..signer }
}

fn unless_down(signer: Signer, variables: &Variables) -> Signer {
    if variables.daemon != Daemon::Down {
        return signer;
    }
    let problem = Problem::failed("the daemon is down", "run `credkeep check`, which starts it");
    signer.stopped(State::DaemonDown, problem)
}
