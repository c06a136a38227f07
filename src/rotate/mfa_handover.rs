//! MFA sessions that wait for a rotated key, so that a rotation costs no new code.

use std::cell::RefCell;

use crate::model::plan::Key;
use crate::model::{Credentials, Plan, Secret, Time};

/// Each is for one step, and only when that rests on the key with this id.
#[derive(Default)]
pub struct MfaHandover(RefCell<Vec<(Secret, Key, Credentials)>>);

fn key_of_step(plan: &Plan) -> Key {
    Plan::base(plan.step().clone(), plan.place().clone()).key()
}

impl MfaHandover {
    pub fn add(&self, access_key_id: &Secret, plan: &Plan, session: Credentials) {
        self.0.borrow_mut().push((access_key_id.clone(), key_of_step(plan), session));
    }

    pub fn take(&self, plan: &Plan, source: &Credentials, now: Time) -> Option<Credentials> {
        let mut all = self.0.borrow_mut();
        all.retain(|(.., session)| session.is_valid_at(now));
        let is_due = |(id, step, _): &mut (Secret, Key, _)| {
            *id == source.access_key_id && *step == key_of_step(plan)
        };
        all.extract_if(.., is_due).last().map(|(.., session)| session)
    }

    pub fn clear(&self) {
        self.0.take();
    }
}
