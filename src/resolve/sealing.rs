//! The key that seals sign-ins, under `sign_in_cache = store`. It is an item of the store.

use std::cell::{OnceCell, RefCell};

use tokio::sync::Mutex;

use super::{Resolver, keys};
use crate::model::call::SealingKey;
use crate::model::{Need, Plan, Problem, Result};
use crate::platform::keyring;
use crate::settings::Backend;
use crate::store::envelope::{self, KEY_ITEM};
use crate::store::store_file;

#[derive(Default)]
pub struct SealingKeys {
    /// In a command, which has no open store: those that the daemon gave, the current one first.
    given: OnceCell<Result<Vec<SealingKey>>>,
    /// So that a hundred profiles ask the keyring once.
    of_keyring: RefCell<Option<SealingKey>>,
    making: Mutex<()>,
}

impl SealingKeys {
    pub fn give(&self, keys: Result<Vec<SealingKey>>) {
        self.given.get_or_init(|| keys);
    }

    pub fn forget(&self) {
        self.of_keyring.take();
    }
}

/// The key of that place, if it has one. A `passphrase_command` runs where `plan` is waited for.
pub async fn find(
    resolver: &Resolver,
    plan: Option<&Plan>,
    is_in_file: bool,
) -> Result<Option<SealingKey>> {
    let (own, context) = (&resolver.sign_ins.keys, &resolver.context);
    if let Some(given) = own.given.get() {
        return Ok(given.clone()?.into_iter().find(|key| key.is_in_file == is_in_file));
    }
    let held = own.of_keyring.borrow().clone();
    let value = if is_in_file {
        keys::in_file(resolver, plan, KEY_ITEM).await?
    } else if held.is_some() {
        return Ok(held);
    } else {
        keyring::get(&context.env, KEY_ITEM).await?
    };
    let key = value.map(|value| SealingKey { value, is_in_file });
    let key = key.filter(envelope::is_sound);
    if !is_in_file {
        own.of_keyring.replace(key.clone());
    }
    Ok(key)
}

/// The key for a new sign-in, in the place that `store_backend` names. It is made on first use.
pub async fn current(resolver: &Resolver, plan: Option<&Plan>) -> Result<SealingKey> {
    let (own, context) = (&resolver.sign_ins.keys, &resolver.context);
    if let Some(key) = own.given.get().cloned().transpose()?.into_iter().flatten().next() {
        return Ok(key);
    }
    let is_in_file = match resolver.settings.store_backend.clone()? {
        Backend::Auto if own.of_keyring.borrow().is_some() => false,
        Backend::Auto => !keyring::is_present(&context.env).await?,
        backend => backend == Backend::File,
    };
    if is_in_file && !store_file::exists_off_the_loop(&context.paths).await? {
        return Err(Problem::needs(Need::Passphrase, "there is no store yet to seal sign-ins in"));
    }
    if let Some(key) = find(resolver, plan, is_in_file).await? {
        return Ok(key);
    }
    let _only = own.making.lock().await;
    if let Some(key) = find(resolver, plan, is_in_file).await? {
        return Ok(key);
    }
    let value = envelope::new_key()?;
    if is_in_file {
        resolver.store.write(&context.paths, KEY_ITEM.into(), Some(value.clone())).await?;
    } else {
        keyring::set(&context.env, KEY_ITEM, &value).await?;
    }
    Ok(SealingKey { value, is_in_file })
}
