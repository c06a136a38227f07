//! Settles what a command means.

use super::Exchange;
use crate::model::control::Target;
use crate::model::{Id, Kind, Problem, Result};
use crate::workspace::{Selection, choice};

pub(super) struct Chosen {
    pub id: Id,
    pub region: choice::Region,
    /// The region to ask for, where it is not the plan's own.
    pub sts_region: Option<String>,
}

impl Exchange {
    /// Waits for the id to be listed, and refuses a helper that asks for what it is to give.
    pub(super) async fn vet(&mut self, id: &Id) -> Result<()> {
        self.caller.await_listing(id).await;
        let Ok(plan) = self.caller.plan(id, None) else { return Ok(()) };
        self.caller.engine.loops.until_known(self.pid).await;
        let asks =
            self.caller.engine.loops.asks(self.command.resolving.as_deref(), self.pid, &plan);
        asks.map_err(|problem| problem.about(id))
    }

    /// A slip that leaves an id valid may still have changed who it is.
    pub(super) fn note_warnings(&mut self, id: &Id) {
        let catalog = self.caller.catalog();
        let warnings = catalog.get(id.as_str()).into_iter().flat_map(|entry| &entry.warnings);
        self.notes.extend(warnings.map(|warning| format!("{id}: {warning}")));
    }

    pub(super) fn selection(&self, target: &Target) -> Option<Selection> {
        let selections = self.broker.workspaces.selections.borrow();
        Some(selections.nearest(target.folder.as_deref()?)?.1.clone())
    }

    /// The id that something names, if any, once it or the default has passed `vet`.
    pub(super) async fn vet_choice(&mut self, target: &Target) -> Result<Option<Id>> {
        let (selection, catalog) = (self.selection(target), self.caller.catalog());
        let id = choice::id(target, selection.as_ref(), &catalog, &mut self.notes);
        self.vet(&id.clone().unwrap_or_else(|| self.caller.catalog().default_id()))
            .await
            .map(|()| id)
    }

    pub(super) async fn choose_id(&mut self, target: &Target) -> Result<Id> {
        if let Some(id) = self.vet_choice(target).await? {
            return Ok(id);
        }
        match self.caller.catalog().find(&self.caller.catalog().default_id()) {
            Err(problem) if problem.kind == Kind::UnknownId => Err(Problem::new(
                Kind::UnknownId,
                "no profile is given or selected, and profile:default does not exist",
                "name a profile, or run `credkeep use PROFILE`; `credkeep list` shows them",
            )),
            _ => Ok(self.caller.catalog().default_id()),
        }
    }

    pub(super) async fn choose(&mut self, target: &Target) -> Result<Chosen> {
        let id = self.choose_id(target).await?;
        self.choose_region(id, target)
    }

    pub(super) fn choose_region(&mut self, id: Id, target: &Target) -> Result<Chosen> {
        let (catalog, selection) = (self.caller.catalog(), self.selection(target));
        let entry = catalog.find(&id)?;
        let region = choice::region(target, selection.as_ref(), entry, &catalog, &mut self.notes);
        let region = region.map_err(|problem| problem.about(&id))?;
        // Under a policy, even bare keys go to STS.
        let sts_region = match self.caller.policy() {
            Some(_) => region.if_other(entry),
            None => region.for_sts(entry),
        };
        Ok(Chosen { sts_region: sts_region.map(Into::into), id, region })
    }
}
