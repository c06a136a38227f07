//! Settles what a command means, and that the daemon sees the world as its caller does.

use super::Exchange;
use crate::model::control::Target;
use crate::model::{Id, Kind, Problem, Result};
use crate::platform::env::{
    CONTAINER_TOKEN, CONTAINER_TOKEN_FILE, CONTAINER_URI, OVERRIDING_VARIABLES,
};
use crate::source::Endpoints;
use crate::workspace::{Selection, choice};

pub(super) struct Chosen {
    pub id: Id,
    pub region: choice::Region,
    /// The region to ask for, where it is not the plan's own.
    pub sts_region: Option<String>,
}

impl Exchange {
    pub(super) fn check_files(&self) -> Result<()> {
        let paths = self.broker.paths();
        let Some((own, theirs)) = paths.differing_input(&self.caller.files) else { return Ok(()) };
        let (own, theirs) = (paths.show(own), paths.show(theirs));
        Err(self.mismatch(format!(
            "the daemon reads {own}, and this shell's file is a different one, {theirs}"
        )))
    }

    fn mismatch(&self, message: String) -> Problem {
        Problem::new(Kind::Mismatch, message, self.broker.supply.resolver.env.restart_hint())
    }

    fn differs(&self, name: &str) -> bool {
        let theirs = self.caller.variables.get(name).copied();
        let unset_by_credkeep = theirs.is_none()
            && self.caller.in_credkeep_shell
            && (OVERRIDING_VARIABLES.contains(&name)
                || [CONTAINER_URI, CONTAINER_TOKEN, CONTAINER_TOKEN_FILE].contains(&name));
        !unset_by_credkeep && theirs != self.broker.supply.resolver.env.fingerprint(name)
    }

    /// Refuses an id that would be another identity in the caller's shell.
    pub(super) async fn vet(&mut self, id: &Id) -> Result<()> {
        match self.check_files() {
            Err(problem) if id.comes_from_files() => return Err(problem),
            Err(problem) => self.notes.push(problem.message),
            Ok(()) => {}
        }
        self.broker.supply.await_listing(id).await;
        let catalog = self.broker.supply.catalog();
        let Some(entry) = catalog.get(id.as_str()) else { return Ok(()) };
        if let Some(name) = entry.variables.iter().find(|name| self.differs(name)) {
            let message =
                format!("it reads {name}, which differs between the daemon and this shell");
            return Err(self.mismatch(message).about(id));
        }
        if entry.partition().is_some()
            && let Some(name) = Endpoints::VARIABLES.iter().find(|name| self.differs(name))
        {
            self.notes.push(format!(
                "{name} differs between the daemon and this shell; the daemon uses its own"
            ));
        }
        let Ok(plan) = &entry.plan else { return Ok(()) };
        let asks = self.broker.supply.resolver.loops.asks(
            self.caller.resolving.as_deref(),
            self.pid,
            plan,
        );
        asks.map_err(|problem| problem.about(id))
    }

    /// A slip that leaves an id valid may still have changed who it is.
    pub(super) fn note_warnings(&mut self, id: &Id) {
        let catalog = self.broker.supply.catalog();
        let warnings = catalog.get(id.as_str()).into_iter().flat_map(|entry| &entry.warnings);
        self.notes.extend(warnings.map(|warning| format!("{id}: {warning}")));
    }

    pub(super) fn selection(&self, target: &Target) -> Option<Selection> {
        let selections = self.broker.workspaces.selections.borrow();
        Some(selections.nearest(target.folder.as_deref()?)?.1.clone())
    }

    /// The id that something names, if any, once it or the default has passed `vet`.
    pub(super) async fn vet_choice(&mut self, target: &Target) -> Result<Option<Id>> {
        let (selection, catalog) = (self.selection(target), self.broker.supply.catalog());
        let id = choice::id(target, selection.as_ref(), &catalog, &mut self.notes);
        self.vet(&id.clone().unwrap_or_else(choice::default_id)).await.map(|()| id)
    }

    pub(super) async fn choose_id(&mut self, target: &Target) -> Result<Id> {
        if let Some(id) = self.vet_choice(target).await? {
            return Ok(id);
        }
        match self.broker.supply.catalog().find(&choice::default_id()) {
            Err(problem) if problem.kind == Kind::UnknownId => Err(Problem::new(
                Kind::UnknownId,
                "no id is given or selected, and profile:default does not exist",
                "name an id, or run `credkeep use ID`; `credkeep list` shows them",
            )),
            _ => Ok(choice::default_id()),
        }
    }

    pub(super) async fn choose(&mut self, target: &Target) -> Result<Chosen> {
        let id = self.choose_id(target).await?;
        let (catalog, selection) = (self.broker.supply.catalog(), self.selection(target));
        let entry = catalog.find(&id)?;
        let region = choice::region(target, selection.as_ref(), entry, &catalog, &mut self.notes);
        let region = region.map_err(|problem| problem.about(&id))?;
        Ok(Chosen { sts_region: region.for_sts(entry).map(Into::into), id, region })
    }
}
