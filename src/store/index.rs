//! Which items the store has, and where.

use std::collections::{BTreeMap, BTreeSet};

use serde::{Deserialize, Serialize};

use crate::model::Result;
use crate::model::step::KeyringItem;
use crate::platform::state::Stored;
use crate::platform::{Paths, file};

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
