//! The calls behind `use` and `check`.

use std::path::PathBuf;

use super::Exchange;
use crate::access::Scope;
use crate::broker::client_files;
use crate::cache::Asker;
use crate::model::call;
use crate::model::control::Validation;
use crate::model::{Id, Problem, Result};
use crate::platform::file;
use crate::workspace::{Selection, choice};

impl Exchange {
    /// An id that does not exist is refused. One that is invalid or fails is kept, to be mended.
    pub async fn select(
        &mut self,
        call::Select { target, root }: call::Select,
    ) -> Result<(PathBuf, Id)> {
        let caller = &self.caller.clone();
        let target = &target;
        let broker = &self.broker.clone();
        let (present, enclosing) = (
            self.selection(target),
            target.folder.as_deref().and_then(|f| broker.workspaces.enclosing(f)),
        );
        let id = match (&target.id, &present) {
            (None, Some(present)) => present.id.clone(),
            _ => self.choose_id(target).await?,
        };
        let catalog = caller.catalog();
        let entry = catalog.find(&id)?;
        if target.region.is_some() {
            choice::region(target, None, entry, &catalog, &mut self.notes)
                .map_err(|problem| problem.about(&id))?;
        }
        // A region alone goes to the selection in force, unless that is outside this repository.
        let git = root.join(".git");
        let in_repository = file::ask_disk(move || file::exists(&git)).await;
        let in_force = enclosing
            .clone()
            .filter(|folder| target.id.is_none() && (!in_repository || folder.starts_with(&root)));
        let folder = in_force.unwrap_or(root);
        if let Some(nearer) =
            enclosing.filter(|nearer| *nearer != folder && nearer.starts_with(&folder))
        {
            let nearer = broker.paths().show(&nearer);
            self.notes.push(format!("{nearer} has its own selection, which wins there; `credkeep use --clear` forgets it"));
        }
        let kept = present.filter(|present| present.id == id).and_then(|present| present.region);
        let selection = Selection {
            region: target.region.clone().or(kept),
            id: id.clone(),
            selected: broker.now(),
        };
        broker.workspaces.change(|selections| selections.select(folder.clone(), selection)).await?;
        broker.workspaces.activate(caller, &folder, Asker::Person);
        broker.workspaces.review();
        // Before it returns, so that one id's keys do not go to another's `endpoint_url`.
        client_files::update(broker).await;
        Ok((folder, id))
    }

    pub async fn unselect(
        &mut self,
        call::Unselect { folder, root }: call::Unselect,
    ) -> Result<Option<PathBuf>> {
        let Some(workspace) = self.broker.workspaces.enclosing(&folder) else { return Ok(None) };
        if root.is_some_and(|root| !workspace.starts_with(root)) {
            let message = format!(
                "this repository takes its selection from {}",
                self.broker.paths().show(&workspace)
            );
            return Err(Problem::invalid(
                message,
                "run `credkeep use --clear` there, or `credkeep use PROFILE` here",
            ));
        }
        self.broker
            .workspaces
            .change(|selections| drop(selections.workspaces.remove(&workspace)))
            .await?;
        self.broker.workspaces.review();
        Ok(Some(workspace))
    }

    pub async fn check(&mut self, call::Check(target): call::Check) -> Result<Validation> {
        let caller = &self.caller.clone();
        let target = &target;
        let broker = &self.broker.clone();
        let id =
            self.vet_choice(target).await?.unwrap_or_else(|| self.caller.catalog().default_id());
        self.note_warnings(&id);
        let subject = broker.workspaces.subject(caller, target, &mut self.notes)?;
        let workspace =
            target.folder.as_deref().and_then(|folder| broker.workspaces.enclosing(folder));
        let followed = workspace.clone().map(Scope::Workspace).is_some_and(|scope| {
            broker.access.grants.find(|grant| grant.scope == scope).is_some()
                && self.selection(target).is_some_and(|selection| selection.id == id)
        });
        let validation = broker.workspaces.check(caller, workspace, subject).await;
        if followed && validation.arn.is_none() {
            self.notes.push(format!(
                "until {id} works, a running program that follows this workspace may keep its earlier identity"
            ));
        }
        Ok(validation)
    }

    pub async fn watch(&mut self, call: call::Watch) -> Result<()> {
        let caller = &self.caller.clone();
        self.stream = Some(self.broker.workspaces.watch(caller, call.folder.as_deref()));
        Ok(())
    }
}
