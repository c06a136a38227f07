//! Grants that last only as long as one command: those of `each`.

use std::rc::Rc;

use tokio::sync::mpsc;

use super::Exchange;
use crate::broker::{Broker, client_files};
use crate::model::{Result, Secret, call};
use crate::platform::random;

async fn release(broker: &Rc<Broker>, hold: &str) {
    // A tool may have saved a setting.
    let held = broker.access.grants.all().into_iter().filter(|it| it.hold.as_deref() == Some(hold));
    client_files::take_saves(broker, &held.map(|it| it.selector().into()).collect::<Vec<_>>())
        .await;
    for grant in broker.access.grants.release(hold) {
        if let Err(problem) = client_files::remove(broker, &grant).await {
            tracing::warn!("{problem}");
        }
    }
    broker.contexts.forget(&Secret::new(hold)).await;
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

    pub async fn release(&mut self, call::Release(hold): call::Release) -> Result<()> {
        release(&self.broker, &hold).await;
        Ok(())
    }
}
