//! The calls on the encrypted file. Its passphrase never leaves the daemon again.

use super::Exchange;
use crate::access::audit::What;
use crate::broker::sealed_sign_ins;
use crate::model::call::{self, SealingKey};
use crate::model::step::Command;
use crate::model::{Need, Plan, Result, Secret};
use crate::resolve::sealing;
use crate::resolve::sso::plain_token;
use crate::store::envelope::KEY_ITEM;

fn is_in_file(plan: &Plan) -> bool {
    plan.step().items().iter().any(|item| item.is_in_file)
}

/// A helper that is credkeep may have read the file too.
fn reads_the_file(plan: &Plan) -> bool {
    is_in_file(plan) || plan.step().helper().is_some_and(Command::is_credkeep)
}

impl Exchange {
    pub(super) fn store_is_locked(&self) -> bool {
        let needs_it = |plan: &Plan| {
            is_in_file(plan)
                || sealed_sign_ins::is_key_in_file(&self.caller, plan.step()) == Some(true)
        };
        self.caller.is_store_locked()
            && self.caller.catalog().plans().any(|(_, plan)| plan.prefixes().any(needs_it))
    }

    pub async fn unlock(&mut self, call::Unlock(passphrase): call::Unlock) -> Result<Vec<String>> {
        let (store, paths) = (&self.caller.engine.store, self.caller.paths());
        if let Some(passphrase) = passphrase {
            let opened = store.unlock(paths, passphrase).await;
            let what = if opened.is_ok() { What::Login } else { What::Refused };
            self.broker.record(what, None, "the store's passphrase");
            opened?;
            sealed_sign_ins::move_plain_tokens(&self.caller).await;
            let cache = &self.broker.engine.cache;
            let need = |plan: &Plan| cache.report(plan)?.problem?.need;
            cache.forget_failures(|plan| {
                plan.prefixes().any(reads_the_file)
                    || need(plan).as_deref() == Some(&Need::Passphrase)
            });
            self.broker.engine.changed.send_replace(());
        }
        let names = store
            .read(paths, |it| it.items.keys().filter(|name| *name != KEY_ITEM).cloned().collect())
            .await;
        let news = store.take_news();
        self.notes.extend(news.notes);
        if news.is_replaced {
            self.drop_what_came_from_file();
        }
        names
    }

    pub async fn lock(&mut self, _: call::Lock) -> Result<()> {
        self.caller.engine.store.lock().await;
        self.caller.engine.mfa_handover.clear();
        self.caller.engine.sign_ins.keys.forget();
        self.drop_what_came_from_file();
        self.broker.engine.changed.send_replace(());
        self.broker.record(What::Logout, None, "the store's passphrase");
        let is_in_keyring =
            |plan: &Plan| sealed_sign_ins::is_key_in_file(&self.caller, plan.step()) == Some(false);
        if self.caller.catalog().plans().any(|(_, plan)| plan.prefixes().any(is_in_keyring)) {
            self.notes.push(
                "sign-ins under the OS keyring go on; `credkeep logout PROFILE` ends one".into(),
            );
        }
        Ok(())
    }

    fn drop_what_came_from_file(&self) {
        self.broker.engine.cache.drop_where(|plan| {
            reads_the_file(plan) || sealed_sign_ins::may_rest_on_file(&self.caller, plan)
        });
    }

    pub async fn sealing_keys(
        &mut self,
        call::SealingKeys(portal): call::SealingKeys,
    ) -> Result<Vec<SealingKey>> {
        let resolver = self.caller.resolver();
        let current = sealing::current(&resolver, None).await?;
        plain_token::move_to_store(&resolver, &portal).await?;
        // One that cannot be had costs a login, which then needs it no more.
        let other = match resolver.sign_ins.get(&portal.cache_file).read_outline().await? {
            Some(it) if it.is_key_in_file == Some(!current.is_in_file) => {
                sealing::find(&resolver, None, !current.is_in_file).await.unwrap_or_default()
            }
            _ => None,
        };
        Ok([current].into_iter().chain(other).collect())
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
