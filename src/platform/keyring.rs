//! The OS keyring. Items have the service `credkeep` and a name such as `store:ci`.

use std::collections::{BTreeMap, BTreeSet};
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
    /// Those that are in the encrypted file. An item is always read from where it was written.
    #[serde(default, skip_serializing_if = "BTreeSet::is_empty")]
    pub in_file: BTreeSet<String>,
}

impl Stored for Index {
    const FILE: &str = "keyring.json";
    const HOLDS: &str = "the list of stored keys (the keys stay in the keyring)";
    const VERSION: u32 = 2;

    /// A release that knows no file would forget which items are there.
    fn version(&self) -> u32 {
        1 + u32::from(!self.in_file.is_empty())
    }
}

impl Index {
    pub fn item(&self, name: String) -> KeyringItem {
        let revision = self.items.get(&name).copied().unwrap_or(0);
        KeyringItem { revision, is_in_file: self.in_file.contains(&name), name }
    }

    /// Nobody else changes the index while the file is held.
    pub fn lock(paths: &Paths) -> Result<(Self, std::fs::File)> {
        let lock = file::wait_for_lock(&paths.state.join("keyring.lock"))?;
        Ok((Self::load(paths)?, lock))
    }

    pub fn list(&mut self, name: &str, is_in_file: bool) {
        self.unlist(name);
        self.last_revision = self.last_revision.saturating_add(1);
        self.items.insert(name.into(), self.last_revision);
        self.in_file.extend(is_in_file.then(|| name.into()));
    }

    pub fn unlist(&mut self, name: &str) {
        self.items.remove(name);
        self.in_file.remove(name);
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

/// Writes the item, and reads it back.
pub async fn set(env: &Env, name: &str, secret: &Secret) -> Result<()> {
    bounded(os::keyring::set(env, name, secret)).await?;
    if get(env, name).await?.as_ref() != Some(secret) {
        let message = format!("the OS keyring did not give {name} back as it was written");
        return Err(Problem::failed(message, "check the keyring, and try again"));
    }
    Ok(())
}

pub async fn delete(env: &Env, name: &str) -> Result<()> {
    bounded(os::keyring::delete(env, name)).await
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
