//! When long-term keys were made, where that is known. Only IAM can tell, and it is not asked
//! unless a person rotates a key.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use crate::model::step::{KeyringItem, SecretRef, Step};
use crate::model::{Result, Secret, Time};
use crate::platform::context::digest_of;
use crate::platform::state::Stored;
use crate::platform::{Paths, file};

/// Names a key without giving its id away.
pub fn fingerprint(key_id: &Secret) -> String {
    hex::encode(&digest_of([key_id.expose().as_bytes()])[..16])
}

/// A stored key goes by its revision, since listing opens no store.
pub fn name_of(item: &KeyringItem) -> String {
    format!("{}@{}", item.name, item.revision)
}

#[derive(Default, Serialize, Deserialize)]
pub struct KeyAges {
    /// By `fingerprint` or `name_of`: the key was made at this time, or before it.
    made: BTreeMap<String, Time>,
}

impl Stored for KeyAges {
    const FILE: &str = "key-ages.json";
    const HOLDS: &str = "the ages of keys";
}

impl KeyAges {
    pub fn of(&self, step: &Step) -> Option<Time> {
        match step {
            _ if self.made.is_empty() => None,
            Step::Stored(item) => self.made.get(&name_of(item)).copied(),
            Step::Keys(keys) if let SecretRef::Value(id) = &keys.access_key_id => self.of_key(id),
            _ => None,
        }
    }

    pub fn of_key(&self, key_id: &Secret) -> Option<Time> {
        self.made.get(&fingerprint(key_id)).copied()
    }

    /// Forgets the earlier revisions of a stored key.
    pub fn record(paths: &Paths, name: String, made: Time) -> Result<()> {
        let _lock = file::wait_for_lock(&paths.state.join("key-ages.lock"))?;
        let mut ages = Self::load(paths)?;
        let item = |name: &str| name.rsplit_once('@').map(|(item, _)| item.to_owned());
        ages.made.retain(|other, _| item(other).is_none() || item(other) != item(&name));
        ages.made.insert(name, made);
        ages.save(paths)
    }
}
