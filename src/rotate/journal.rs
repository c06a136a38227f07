//! The rotations that have begun and not ended, so that another run can finish one.

use serde::{Deserialize, Serialize};

use crate::model::{Id, Result, Time};
use crate::platform::Paths;
use crate::platform::state::Stored;

/// Keys go by their fingerprints.
#[derive(Clone, Serialize, Deserialize)]
pub struct Rotation {
    pub id: Id,
    /// Where the keys are saved. Another place may have the old key too, and must not finish this.
    pub place: String,
    pub old: String,
    /// `None` while IAM is asked for it.
    pub new: Option<String>,
    /// By IAM's clock.
    pub began: Time,
    /// A running program may hold the old key until then.
    pub leased: Option<Time>,
}

#[derive(Default, Serialize, Deserialize)]
pub struct Journal {
    pub rotations: Vec<Rotation>,
}

impl Stored for Journal {
    const FILE: &str = "rotations.json";
    const HOLDS: &str = "the record of unfinished rotations";
}

impl Journal {
    /// The rotation to this key, or from it in this place.
    pub fn find(paths: &Paths, place: &str, key: &str) -> Result<Option<Rotation>> {
        let is_it =
            |it: &Rotation| (it.place == place && it.old == key) || it.new.as_deref() == Some(key);
        Ok(Self::load(paths)?.rotations.into_iter().find(is_it))
    }

    /// `None` ends the rotation of this place.
    pub fn put(paths: &Paths, place: &str, rotation: Option<&Rotation>) -> Result<()> {
        let mut journal = Self::load(paths)?;
        journal.rotations.retain(|other| other.place != place);
        journal.rotations.extend(rotation.cloned());
        journal.save(paths)
    }
}
