//! The OS keyring. Items have the service `credkeep` and a name such as `store:ci`.

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::state::Stored;
use super::{Env, Paths, file, os};
use crate::model::step::KeyringItem;
use crate::model::{Problem, Result, Secret};

pub const SERVICE: &str = "credkeep";
const PATIENCE: Duration = Duration::from_secs(os::keyring::PATIENCE_SECONDS);

pub enum Fault {
    Absent,
    Locked,
    Other(String),
}

/// The names of the items that credkeep wrote, so that listing never opens the keyring.
#[derive(Default, Serialize, Deserialize)]
pub struct Index {
    /// Each item's revision.
    pub items: BTreeMap<String, u64>,
    last_revision: u64,
}

impl Stored for Index {
    const FILE: &str = "keyring.json";
    const HOLDS: &str = "the list of stored keys (the keys stay in the keyring)";
}

impl Index {
    pub fn item(&self, name: String) -> KeyringItem {
        KeyringItem { revision: self.items.get(&name).copied().unwrap_or(0), name }
    }
}

async fn bounded<T>(call: impl Future<Output = Result<T, Fault>>) -> Result<T> {
    let late = || Err(Fault::Other(format!("no answer within {} s", PATIENCE.as_secs())));
    tokio::time::timeout(PATIENCE, call).await.unwrap_or_else(|_| late()).map_err(|fault| {
        let hints = os::keyring::HINTS;
        match fault {
            Fault::Absent => Problem::failed("no OS keyring is available", hints.absent),
            Fault::Locked => Problem::failed("the OS keyring is locked", hints.locked),
            Fault::Other(cause) => {
                Problem::failed(format!("the OS keyring failed: {cause}"), hints.failed)
            }
        }
    })
}

pub async fn get(env: &Env, name: &str) -> Result<Option<Secret>> {
    bounded(os::keyring::get(env, name)).await
}

/// Writes the item, reads it back, and only then lists it.
pub async fn set(env: &Env, paths: &Paths, name: &str, secret: &Secret) -> Result<()> {
    let _lock = file::wait_for_lock(&paths.state.join("keyring.lock"))?;
    let mut index = Index::load(paths)?;
    bounded(os::keyring::set(env, name, secret)).await?;
    if get(env, name).await?.as_ref() != Some(secret) {
        let message = format!("the OS keyring did not give {name} back as it was written");
        return Err(Problem::failed(message, "check the keyring, and try again"));
    }
    index.last_revision = index.last_revision.saturating_add(1);
    index.items.insert(name.into(), index.last_revision);
    index.save(paths)
}

pub async fn delete(env: &Env, paths: &Paths, name: &str) -> Result<()> {
    let _lock = file::wait_for_lock(&paths.state.join("keyring.lock"))?;
    let mut index = Index::load(paths)?;
    bounded(os::keyring::delete(env, name)).await?;
    index.items.remove(name);
    index.save(paths)
}

/// Whether secrets have somewhere to go. A locked keyring is an error, not an absent one.
pub async fn is_present(env: &Env) -> Result<bool> {
    bounded(async {
        match os::keyring::get(env, "probe").await {
            Err(Fault::Absent) => Ok(false),
            answer => answer.map(|_| true),
        }
    })
    .await
}
