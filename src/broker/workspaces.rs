//! Drives each workspace's state machine: feeds it events, and validates when it says so.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::{Mutex, Notify, mpsc};

use super::caller::Caller;
use super::contexts::Contexts;
use crate::cache::{self, Asker};
use crate::model::control::{Target, Validation};
use crate::model::step::Sts;
use crate::model::{Id, Kind, Plan, Problem, Result};
use crate::platform::state::Stored;
use crate::resolve::sts::{self, Identity};
use crate::source::Derived;
use crate::workspace::machine::{Event, Machine, State, Subject};
use crate::workspace::{Selections, choice};

/// Older workspaces are validated when someone asks, so that a start runs no stale project's process.
const RESTORED_WITHIN: Duration = Duration::from_secs(14 * 86_400);
const RECHECK_OUTAGE: Duration = Duration::from_secs(30);

pub struct Workspaces {
    contexts: Rc<Contexts>,
    /// By workspace: the context of the latest command there, in which it is validated.
    callers: RefCell<BTreeMap<PathBuf, Rc<Caller>>>,
    pub(super) selections: RefCell<Selections>,
    /// Also has folders with no selection, while someone watches them.
    machines: RefCell<BTreeMap<PathBuf, Machine>>,
    watchers: RefCell<Vec<mpsc::Sender<String>>>,
    settled: Notify,
    changing: Mutex<()>,
}

impl Workspaces {
    pub fn new(contexts: Rc<Contexts>, selections: Selections) -> Rc<Self> {
        let (callers, machines, watchers, settled, changing) = Default::default();
        Rc::new(Self {
            contexts,
            callers,
            selections: selections.into(),
            machines,
            watchers,
            settled,
            changing,
        })
    }

    pub(super) fn validation(&self, folder: &Path) -> Validation {
        let state = self.machines.borrow().get(folder).map(|machine| machine.state().clone());
        Validation { workspace: Some(folder.into()), ..state.unwrap_or_default().validation() }
    }

    /// One that has not been validated yet shows its selection.
    pub(super) fn validations(&self) -> Vec<Validation> {
        let selections = self.selections.borrow();
        let of = |(folder, selection): (&PathBuf, &crate::workspace::Selection)| {
            let validation = self.validation(folder);
            Validation { id: Some(selection.id.clone()), ..validation }
        };
        selections.workspaces.iter().map(of).collect()
    }

    pub(super) fn enclosing(&self, folder: &Path) -> Option<PathBuf> {
        self.selections.borrow().nearest(folder).map(|(workspace, _)| workspace.clone())
    }

    pub(super) fn is_outdated(&self, folder: &Path) -> bool {
        self.machines.borrow().get(folder).is_some_and(|machine| machine.subject().is_none())
    }

    /// The state of a workspace that has this very plan, and has been checked with STS.
    fn state_of(&self, plan: &Plan) -> Option<State> {
        let has_it = |machine: &&Machine| matches!(machine.subject(), Some(Subject::Ready { plan: key, .. }) if *key == plan.key());
        self.machines.borrow().values().find(has_it).map(|machine| machine.state().clone())
    }

    pub(super) fn account_of(&self, plan: &Plan) -> Option<String> {
        let State::Valid { identity, .. } = self.state_of(plan)? else { return None };
        Some(identity.account)
    }

    /// Keys that AWS no longer takes show only in such a check.
    pub(super) fn refusal_of(&self, plan: &Plan) -> Option<Problem> {
        let State::Invalid { problem, .. } = self.state_of(plan)? else { return None };
        (problem.kind == Kind::Refused).then_some(problem)
    }

    fn caller_of(&self, folder: &Path) -> Rc<Caller> {
        self.callers.borrow().get(folder).unwrap_or(&self.contexts.own).clone()
    }

    fn is_watched(&self) -> bool {
        self.watchers.borrow().iter().any(|watcher| !watcher.is_closed())
    }

    /// What `target` comes to. Only an unfit `--region` is an error.
    pub(super) fn subject(
        &self,
        caller: &Caller,
        target: &Target,
        notes: &mut Vec<String>,
    ) -> Result<Subject> {
        let (catalog, selections) = (caller.catalog(), self.selections.borrow());
        let selection =
            target.folder.as_deref().and_then(|folder| Some(selections.nearest(folder)?.1));
        let Some(id) = choice::id(target, selection, &catalog, notes)
            .or_else(|| catalog.default_has_source.then(|| catalog.default_id()))
        else {
            let message =
                "no profile is selected, and there is no default profile with credentials";
            return Ok(Subject::Missing {
                id: None,
                problem: Problem::new(Kind::UnknownId, message, "run `credkeep use PROFILE`"),
            });
        };
        let entry = match catalog.find(&id) {
            Ok(entry) => entry,
            Err(problem) => return Ok(Subject::Missing { id: Some(id), problem }),
        };
        let region = choice::region(target, selection, entry, &catalog, notes)
            .map_err(|problem| problem.about(&id))?;
        Ok(match caller.plan(&id, region.for_sts(entry)) {
            Ok(plan) => Subject::Ready { id, region: region.name, plan: plan.key() },
            Err(problem) => Subject::Broken { problem, id, region: region.name },
        })
    }

    /// For a follower: this very workspace's id, and its region where that moves the call to STS.
    pub fn present(&self, caller: &Caller, folder: &Path) -> Result<(Id, Option<String>)> {
        let (catalog, selections) = (caller.catalog(), self.selections.borrow());
        let selection = selections.workspaces.get(folder).ok_or_else(|| {
            let message = format!("the workspace {} has no selection", caller.paths().show(folder));
            Problem::new(Kind::UnknownId, message, "run `credkeep use PROFILE` there")
        })?;
        let region = catalog.get(selection.id.as_str()).and_then(|entry| {
            let region = choice::region(
                &Target::default(),
                Some(selection),
                entry,
                &catalog,
                &mut Vec::new(),
            );
            region.ok()?.for_sts(entry).map(Into::into)
        });
        Ok((selection.id.clone(), region))
    }

    fn plan_of(caller: &Caller, id: &Id, region: &str) -> Result<(Derived, Option<String>, Sts)> {
        let catalog = caller.catalog();
        let entry = catalog.find(id)?;
        let region = choice::Region { name: region.into(), from: String::new() };
        let asked = region.for_sts(entry).map(String::from);
        Ok((caller.plan(id, asked.as_deref())?, asked, entry.sts_in(&region.name)))
    }

    /// Resolves the id and asks STS who it is.
    async fn validate(caller: &Caller, id: &Id, region: &str, asker: Asker) -> Result<Identity> {
        let (_, asked, sts) = Self::plan_of(caller, id, region)?;
        let held = caller.credentials(id, asked.as_deref(), asker).await?;
        sts::identity(&caller.resolver(), &sts, &held.credentials)
            .await
            .map_err(|problem| problem.about(id))
    }

    fn apply(self: &Rc<Self>, folder: &Path, event: Event, asker: Asker) {
        let before = self.validation(folder);
        let (round, state) = match self.machines.borrow_mut().get_mut(folder) {
            Some(machine) => (machine.apply(event), machine.state().clone()),
            None => return,
        };
        let after = self.validation(folder);
        if after != before {
            // A watcher that does not keep up is dropped.
            let line = serde_json::to_string(&after).unwrap_or_default();
            self.watchers.borrow_mut().retain(|watcher| watcher.try_send(line.clone()).is_ok());
            self.settled.notify_waiters();
        }
        let (Some(round), State::Validating { id, region }) = (round, state) else { return };
        let (this, folder) = (self.clone(), folder.to_owned());
        tokio::task::spawn_local(async move {
            let result = Self::validate(&this.caller_of(&folder), &id, &region, asker).await;
            let outage = result.as_ref().is_err_and(|problem| problem.kind == Kind::Unreachable);
            this.apply(&folder, Event::Answer { round, result }, asker);
            if outage {
                this.contexts
                    .own
                    .engine
                    .clock
                    .sleep_until(this.contexts.own.engine.clock.now() + RECHECK_OUTAGE)
                    .await;
                let current =
                    this.machines.borrow().get(&folder).is_some_and(|m| m.round() == round);
                if current && this.is_watched() {
                    this.apply(&folder, Event::Retry, Asker::Program);
                }
            }
        });
    }

    /// Starts the folder's machine if need be, and tells it what its selection now comes to.
    pub(super) fn activate(self: &Rc<Self>, caller: &Rc<Caller>, folder: &Path, asker: Asker) {
        let caller = &caller.without_policy();
        self.callers.borrow_mut().insert(folder.into(), caller.clone());
        self.machines.borrow_mut().entry(folder.into()).or_default();
        if let Ok(subject) = self.subject(caller, &own_target(folder), &mut Vec::new()) {
            self.apply(folder, Event::Subject(subject), asker);
        }
    }

    pub fn restore(self: &Rc<Self>) {
        let selections = self.selections.borrow().clone();
        let since = self.contexts.own.engine.clock.now() - RESTORED_WITHIN;
        for (folder, _) in
            selections.workspaces.iter().filter(|(_, selection)| selection.selected > since)
        {
            self.activate(&self.contexts.own, folder, Asker::Program);
        }
    }

    /// After an edit or a change of selection.
    pub(super) fn review(self: &Rc<Self>) {
        let is_kept = |folder: &PathBuf| {
            self.is_watched() || self.selections.borrow().workspaces.contains_key(folder)
        };
        self.callers
            .borrow_mut()
            .retain(|folder, it| is_kept(folder) && self.contexts.is_live(&it.live));
        self.machines.borrow_mut().retain(|folder, _| self.callers.borrow().contains_key(folder));
        self.settled.notify_waiters();
        let folders: Vec<_> = self.machines.borrow().keys().cloned().collect();
        folders
            .iter()
            .for_each(|folder| self.activate(&self.caller_of(folder), folder, Asker::Program));
    }

    /// The disk first, so that a selection that was reported is one that a restart keeps.
    pub(super) async fn change(&self, edit: impl FnOnce(&mut Selections)) -> Result<()> {
        let _only = self.changing.lock().await;
        let mut selections = self.selections.borrow().clone();
        edit(&mut selections);
        selections.save_off_the_loop(self.contexts.own.paths()).await?;
        self.selections.replace(selections);
        Ok(())
    }

    /// In the background, since nothing is lost with it but an order.
    pub(super) fn note_use(self: &Rc<Self>, id: &Id) {
        if self.selections.borrow().recent.first() != Some(id) {
            let (this, id) = (self.clone(), id.clone());
            tokio::task::spawn_local(async move { this.change(|it| it.note_use(id)).await });
        }
    }

    /// Validates `subject` now. Where it is the workspace's own, the workspace's machine does it.
    pub(super) async fn check(
        self: &Rc<Self>,
        caller: &Rc<Caller>,
        workspace: Option<PathBuf>,
        subject: Subject,
    ) -> Validation {
        let is_own = |folder: &PathBuf| {
            self.subject(caller, &own_target(folder), &mut Vec::new()).as_ref() == Ok(&subject)
        };
        if let Some(folder) = workspace.filter(|it| caller.policy().is_none() && is_own(it)) {
            self.activate(caller, &folder, Asker::Person);
            if self.validation(&folder).terminal {
                self.apply(&folder, Event::Retry, Asker::Person);
            }
            while self
                .machines
                .borrow()
                .get(&folder)
                .is_some_and(|machine| machine.subject() == Some(&subject))
            {
                let validation = self.validation(&folder);
                if validation.terminal {
                    return validation;
                }
                self.settled.notified().await;
            }
        }
        let mut machine = Machine::default();
        if let (Some(round), State::Validating { id, region }) =
            (machine.apply(Event::Subject(subject)), machine.state())
        {
            let result = Self::validate(caller, id, region, Asker::Person).await;
            machine.apply(Event::Answer { round, result });
        }
        machine.state().validation()
    }

    /// The present states, then each change. `folder` is followed even if it has no selection.
    pub(super) fn watch(
        self: &Rc<Self>,
        caller: &Rc<Caller>,
        folder: Option<&Path>,
    ) -> mpsc::Receiver<String> {
        let validations = self.validations();
        let (sender, receiver) = mpsc::channel(validations.len() + 1024);
        for validation in validations {
            let _ = sender.try_send(serde_json::to_string(&validation).unwrap_or_default());
        }
        self.review();
        self.watchers.borrow_mut().push(sender);
        if let Some(folder) = folder {
            let own = self.enclosing(folder).unwrap_or_else(|| folder.into());
            if self.enclosing(folder).is_none() {
                self.machines.borrow_mut().remove(&own);
            }
            self.activate(caller, &own, Asker::Program);
        }
        receiver
    }

    /// A login, a logout or a lapse in the cache changes the workspaces that rest on that plan.
    pub fn on_cache_event(self: &Rc<Self>, event: &cache::Event) {
        let ready = |(folder, machine): (&PathBuf, &Machine)| {
            let Subject::Ready { id, region, .. } = machine.subject()? else { return None };
            let (plan, ..) = Self::plan_of(&self.caller_of(folder), id, region).ok()?;
            let rests_on_it = plan.prefixes().any(|prefix| prefix.key() == event.plan().key());
            rests_on_it.then(|| (folder.clone(), machine.state().clone(), plan, id.clone()))
        };
        let affected: Vec<_> = self.machines.borrow().iter().filter_map(ready).collect();
        for (folder, state, plan, id) in affected {
            let failing = matches!(state, State::Invalid { .. } | State::NeedsUserAction { .. });
            let lapse = self
                .contexts
                .own
                .engine
                .cache
                .report(&plan)
                .filter(|report| report.held.is_none())
                .and_then(|r| r.problem);
            let next = match event {
                cache::Event::Dropped(_) if state.is_terminal() => Event::Retry,
                cache::Event::Resolved(_) if failing && lapse.is_none() => Event::Retry,
                cache::Event::Failed(..) | cache::Event::Expired(_)
                    if let Some(problem) = lapse =>
                {
                    Event::Lapsed(problem.about(&id))
                }
                // Nobody renewed it, so nobody knows whether its sign-in still stands.
                cache::Event::Expired(expired)
                    if expired.key() == plan.key() && plan.may_need_a_person() && !failing =>
                {
                    if self.is_watched() {
                        Event::Retry
                    } else {
                        Event::Outdated
                    }
                }
                _ => continue,
            };
            self.apply(&folder, next, Asker::Program);
        }
    }
}

fn own_target(folder: &Path) -> Target {
    Target { folder: Some(folder.into()), ..Target::default() }
}
