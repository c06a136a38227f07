//! The calls on the encrypted file. Its passphrase never leaves the daemon again.

use super::Exchange;
use crate::access::audit::What;
use crate::model::step::Command;
use crate::model::{Plan, Result, Secret, call};

fn is_in_file(plan: &Plan) -> bool {
    plan.step().items().iter().any(|item| item.is_in_file)
}

/// A helper that is credkeep may have read the file too.
fn reads_the_file(plan: &Plan) -> bool {
    is_in_file(plan) || plan.step().helper().is_some_and(Command::is_credkeep)
}

impl Exchange {
    pub(super) fn store_is_locked(&self) -> bool {
        self.caller.is_store_locked()
            && self.caller.catalog().plans().any(|(_, plan)| plan.prefixes().any(is_in_file))
    }

    pub async fn unlock(&mut self, call::Unlock(passphrase): call::Unlock) -> Result<Vec<String>> {
        let (store, paths) = (&self.caller.engine.store, self.caller.paths());
        if let Some(passphrase) = passphrase {
            let opened = store.unlock(paths, passphrase).await;
            let what = if opened.is_ok() { What::Login } else { What::Refused };
            self.broker.record(what, None, "the store's passphrase");
            opened?;
            self.broker.engine.cache.forget_failures(|plan| plan.prefixes().any(reads_the_file));
        }
        let names = store.read(paths, |it| it.items.keys().cloned().collect()).await;
        let news = store.take_news();
        self.notes.extend(news.notes);
        if news.is_replaced {
            self.broker.engine.cache.drop_where(reads_the_file);
        }
        names
    }

    pub async fn lock(&mut self, _: call::Lock) -> Result<()> {
        self.caller.engine.store.lock().await;
        self.caller.engine.mfa_handover.clear();
        self.broker.engine.cache.drop_where(reads_the_file);
        self.broker.record(What::Logout, None, "the store's passphrase");
        Ok(())
    }

    pub async fn read_item(
        &mut self,
        call::ReadItem(name): call::ReadItem,
    ) -> Result<Option<Secret>> {
        self.caller.engine.store.read(self.caller.paths(), |it| it.items.get(&name).cloned()).await
    }

    pub async fn write_item(
        &mut self,
        call::WriteItem(name, secret): call::WriteItem,
    ) -> Result<()> {
        self.caller.engine.store.write(self.caller.paths(), name, secret).await
    }
}
