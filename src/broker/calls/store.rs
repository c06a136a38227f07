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
        self.supply.resolver.locker.needs_a_person(self.supply.paths())
            && self.supply.catalog().plans().any(|(_, plan)| plan.prefixes().any(is_in_file))
    }

    pub async fn unlock(&mut self, call::Unlock(passphrase): call::Unlock) -> Result<Vec<String>> {
        let (locker, paths) = (&self.supply.resolver.locker, self.supply.paths());
        if let Some(passphrase) = passphrase {
            let opened = locker.unlock(paths, passphrase).await;
            let what = if opened.is_ok() { What::Login } else { What::Refused };
            self.broker.record(what, None, "the store's passphrase");
            opened?;
            self.broker.stock.cache.forget_failures(|plan| plan.prefixes().any(reads_the_file));
        }
        let names = locker.read(paths, |it| it.items.keys().cloned().collect()).await;
        let news = locker.news.take();
        self.notes.extend(news.notes);
        if news.is_replaced {
            self.broker.stock.cache.drop_where(reads_the_file);
        }
        names
    }

    pub async fn lock(&mut self, _: call::Lock) -> Result<()> {
        self.supply.resolver.locker.lock().await;
        self.supply.resolver.heirs.clear();
        self.broker.stock.cache.drop_where(reads_the_file);
        self.broker.record(What::Logout, None, "the store's passphrase");
        Ok(())
    }

    pub async fn read_item(
        &mut self,
        call::ReadItem(name): call::ReadItem,
    ) -> Result<Option<Secret>> {
        self.supply
            .resolver
            .locker
            .read(self.supply.paths(), |it| it.items.get(&name).cloned())
            .await
    }

    pub async fn write_item(
        &mut self,
        call::WriteItem(name, secret): call::WriteItem,
    ) -> Result<()> {
        self.supply.resolver.locker.write(self.supply.paths(), name, secret).await
    }
}
