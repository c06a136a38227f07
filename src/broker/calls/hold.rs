//! Grants that last only as long as one command: those of `each`, `agent` and `exec --via file`.

use std::rc::Rc;

use tokio::sync::mpsc;

use super::Exchange;
use super::target::Chosen;
use crate::access::audit::What;
use crate::access::{ContextKey, Grant, GrantKind, Scope};
use crate::broker::{Broker, client_files, deliveries, private_folder};
use crate::model::call::ByFile;
use crate::model::control::Released;
use crate::model::{Id, Result, Secret, call};
use crate::platform::random;

async fn release(broker: &Rc<Broker>, hold: &str) -> Released {
    // A tool may have saved a setting.
    let held = broker.access.grants.all().into_iter().filter(|it| it.hold.as_deref() == Some(hold));
    client_files::take_saves(broker, &held.map(|it| it.selector().into()).collect::<Vec<_>>())
        .await;
    let mut released = Released::default();
    for grant in broker.access.grants.release(hold) {
        let removed = if grant.folder().is_some() {
            broker.access.audit.record(
                broker.now(),
                What::Revoke,
                Some(&grant.name),
                grant.ids().first(),
                "its command ended",
            );
            deliveries::close(broker, &grant).await
        } else {
            client_files::remove(broker, &grant).await
        };
        removed.unwrap_or_else(|problem| tracing::warn!("{problem}"));
        released.access_key_ids.extend(grant.access_key_ids.take());
        released.allowed.extend(grant.widening.take().all_so_far);
    }
    broker.contexts.forget(&Secret::new(hold)).await;
    released
}

impl Exchange {
    /// However the command ends, its connection closes.
    pub async fn hold(&mut self, _: call::Hold) -> Result<String> {
        let (name, (sender, receiver)) = (random::hex(16)?, mpsc::channel(1));
        let (broker, hold) = (self.broker.clone(), name.clone());
        // The name is also the key to the context, which so can go with the hold.
        if let Err(problem) = broker.contexts.keep(&Secret::new(&hold), &self.caller, None).await {
            tracing::warn!("{problem}");
        }
        broker.access.grants.begin_hold(&hold);
        tokio::task::spawn_local(async move {
            sender.closed().await;
            release(&broker, &hold).await;
        });
        self.stream = Some(receiver);
        Ok(name)
    }

    pub async fn release(&mut self, call::Release(hold): call::Release) -> Result<Released> {
        Ok(release(&self.broker, &hold).await)
    }

    pub(super) fn held_grant(&self, id: &Id, hold: &str) -> Result<Rc<Grant>> {
        let (grants, scope) = (&self.broker.access.grants, Scope::Ids(vec![id.clone()]));
        let name = grants.free_name("each", id.name());
        grants.add_held(self.draft(&name, scope, GrantKind::Shell, ContextKey::InUrl)?, hold)
    }

    pub(super) async fn file_grant(&self, chosen: &Chosen, by: &ByFile) -> Result<Rc<Grant>> {
        let (grants, ByFile { hold, folder, .. }) = (&self.broker.access.grants, by.clone());
        let _only = grants.issuing.lock().await;
        self.check_agent_is_new()?;
        private_folder::claim(&self.broker, by).await?;
        let name =
            self.agents_grant_name().unwrap_or_else(|| grants.free_name("exec", chosen.id.name()));
        let (region, sts_region) = (chosen.region.name.clone(), chosen.sts_region.clone());
        let (scope, kind) =
            (Scope::Ids(vec![chosen.id.clone()]), GrantKind::File { folder, region, sts_region });
        let grant = grants.add_held(
            self.draft(&name, scope, kind, ContextKey::Kept(Secret::new(&hold)))?,
            &hold,
        )?;
        self.record(What::Grant, &grant);
        Ok(grant)
    }
}
