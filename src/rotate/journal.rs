//! The rotations that have begun and not ended, so that another run can finish one.

use std::time::Duration;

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

/// A key whose making was not seen is taken for ours only if it was made this near to the attempt.
const NEAR: Duration = Duration::from_secs(90);

/// What a user's second key is to a rotation.
#[derive(Debug, PartialEq)]
pub enum OtherKey {
    /// An earlier try made it, and never saved it.
    LeftOver,
    /// An earlier try may have made it, and lost the reply.
    LeftOverIfUnused,
    SomeoneElses,
}

pub fn judge_other_key(begun: Option<&Rotation>, fingerprint: &str, made: Time) -> OtherKey {
    match begun {
        Some(Rotation { new: Some(new), .. }) if new == fingerprint => OtherKey::LeftOver,
        Some(Rotation { new: None, began, .. })
            if (*began - NEAR..*began + NEAR).contains(&made) =>
        {
            OtherKey::LeftOverIfUnused
        }
        _ => OtherKey::SomeoneElses,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_key_that_an_earlier_try_made_may_be_deleted() {
        let began = Time::from_seconds(1000);
        let asked = Rotation {
            id: Id::new("store", "ci"),
            place: String::new(),
            old: "old".into(),
            new: None,
            began,
            leased: None,
        };
        let answered = Rotation { new: Some("new".into()), ..asked.clone() };
        assert_eq!(judge_other_key(None, "new", began), OtherKey::SomeoneElses);
        assert_eq!(judge_other_key(Some(&answered), "new", began), OtherKey::LeftOver);
        assert_eq!(judge_other_key(Some(&answered), "third", began), OtherKey::SomeoneElses);
        assert_eq!(judge_other_key(Some(&asked), "new", began), OtherKey::LeftOverIfUnused);
        assert_eq!(judge_other_key(Some(&asked), "new", began + NEAR), OtherKey::SomeoneElses);
    }
}
