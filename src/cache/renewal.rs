//! The background task: renews what is wanted, and zeroes what has expired.

use std::rc::Rc;

use super::{Asker, Cache, Event};
use crate::model::Time;

impl Cache {
    /// Sleeps until the next thing is due; an idle daemon does not wake.
    pub async fn keep_fresh(self: Rc<Self>) {
        loop {
            let next = self.renew_due(self.clock.now());
            tokio::select! {
                () = self.clock.sleep_until(next) => {}
                () = self.changed.notified() => {}
            }
        }
    }

    /// Returns when to look again.
    fn renew_due(self: &Rc<Self>, now: Time) -> Time {
        let mut next = Time::NEVER;
        for slot in self.slots.borrow().values() {
            match slot.expiry() {
                Some(expiry) if expiry <= now => {
                    slot.held.take();
                    self.emit(Event::Expired(slot.plan.borrow().clone()));
                }
                expiry => next = next.min(expiry.unwrap_or(Time::NEVER)),
            }
            if slot.renews_itself(now) && !slot.is_flying() {
                if slot.is_due(now) {
                    self.launch(slot, Asker::Background);
                } else {
                    next = next.min(slot.due.get());
                }
            }
        }
        next
    }
}
