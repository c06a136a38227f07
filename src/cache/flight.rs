//! One resolution of one plan, shared by all who wait for it.

use std::rc::Rc;

use super::slot::{Failure, Slot};
use super::{Asker, Cache, Event, Held, policy};
use crate::model::{Credentials, Kind, Problem, Result, Time};

fn expired_already() -> Problem {
    let message = "its source gave credentials that had already expired";
    Problem::new(Kind::Unreachable, message, "check this machine's clock, and the source")
}

impl Cache {
    /// Valid credentials or a failure, resolving if need be. `None` when the slot was dropped.
    pub(super) async fn obtain(
        self: &Rc<Self>,
        slot: &Rc<Slot>,
        asker: Asker,
    ) -> Option<Result<Rc<Held>>> {
        // A second round is for a sleep that outlasts new credentials before their waiter wakes.
        for _ in 0..2 {
            let now = self.clock.now();
            if let Some(held) = slot.valid(now) {
                return Some(Ok(held));
            }
            if let Some(Failure { problem, inherited: false }) = &*slot.failure.borrow()
                && asker != Asker::Person
                && !(asker == Asker::Program && slot.may_retry(now, false))
                && !slot.is_due(now)
                && !slot.is_flying()
            {
                return Some(Err(problem.clone()));
            }
            self.fly(slot, asker).await?;
            if let Some(result) =
                slot.valid(self.clock.now()).map(Ok).or_else(|| slot.problem().map(Err))
            {
                return Some(result);
            }
        }
        Some(Err(expired_already()))
    }

    /// Joins the slot's flight, or starts one, and waits for it to land.
    pub(super) async fn fly(self: &Rc<Self>, slot: &Rc<Slot>, asker: Asker) -> Option<()> {
        if !slot.dropped.get() {
            let landed = slot.landed.notified();
            self.launch(slot, asker);
            landed.await;
        }
        (!slot.dropped.get()).then_some(())
    }

    pub(super) fn launch(self: &Rc<Self>, slot: &Rc<Slot>, asker: Asker) {
        if slot.is_flying() {
            return;
        }
        let (cache, flying) = (self.clone(), slot.clone());
        let flight = tokio::task::spawn_local(async move {
            let outcome = cache.resolve_slot(&flying, asker).await;
            flying.flight.take();
            if flying.is_last_flight.get() {
                cache.drop_slots(|slot| slot.chain().any(|it| Rc::ptr_eq(it, &flying)));
            }
            if let (Some(outcome), false) = (outcome, flying.dropped.get()) {
                let now = cache.clock.now();
                match outcome {
                    Ok(credentials) => cache.land(&flying, credentials, now),
                    Err(failure) => cache.fail(&flying, failure, now),
                }
                flying.decided.set(now);
            }
            flying.landed.notify_waiters();
            cache.changed.notify_one();
        });
        slot.flight.replace(Some(flight.abort_handle()));
    }

    async fn resolve_slot(
        self: &Rc<Self>,
        slot: &Rc<Slot>,
        asker: Asker,
    ) -> Option<Result<Credentials, Failure>> {
        let mut may_repeat = true;
        loop {
            let source = match &slot.source {
                None => None,
                Some(source) => match self.obtain(source, asker).await? {
                    Ok(held) => Some(held),
                    Err(problem) => return Some(Err(Failure { problem, inherited: true })),
                },
            };
            let (plan, began) = (slot.plan.borrow().clone(), self.clock.now());
            let context = slot.context.borrow().clone();
            let result = (self.resolve)(plan, context, source.clone()).await;
            let now = self.clock.now();
            // A sleep in mid-flight can outlast the source, or the result itself.
            let outlasted = |c: &Credentials| c.is_valid_at(began) && !c.is_valid_at(now);
            let slept = match &result {
                Ok(credentials) => outlasted(credentials),
                Err(_) => source.is_some_and(|source| outlasted(&source.credentials)),
            };
            if slept && std::mem::take(&mut may_repeat) {
                continue;
            }
            let result = result
                .and_then(|c| if c.is_valid_at(now) { Ok(c) } else { Err(expired_already()) });
            return Some(result.map_err(|problem| Failure { problem, inherited: false }));
        }
    }

    pub(super) fn land(&self, slot: &Rc<Slot>, credentials: Credentials, now: Time) {
        let plan = slot.plan.borrow().clone();
        let old = slot.held.take();
        let old = old.as_ref().map(|old| &old.credentials);
        let recovered = slot.failure.take().is_some();
        let repeated = old.is_some_and(|old| old.expiry == credentials.expiry);
        slot.streak.set(if repeated { slot.streak.get().saturating_add(1) } else { 0 });
        slot.due.set(match credentials.expiry {
            Some(expiry) => policy::renew_at(now, expiry, slot.streak.get(), fastrand::f64()),
            None if plan.step().may_drift() || slot.source.is_some() => now + self.lease.get(),
            None => Time::NEVER,
        });
        if let (Some(expiry), false) = (credentials.expiry, repeated) {
            slot.lifetime.set(expiry.since(now));
        }
        let changed = old.is_none_or(|old| {
            old.access_key_id != credentials.access_key_id
                || old.secret_access_key != credentials.secret_access_key
        });
        // Keys with no expiry are not renewed but replaced, perhaps by another identity's.
        let replaced = slot.is_outdated.take()
            || changed
                && old.is_some_and(|old| old.expiry.is_none() || old.session_token.is_none());
        let login_due = credentials.login_due.clone();
        slot.held.replace(Some(Rc::new(Held::new(credentials))));
        for other in self.slots.borrow().values().filter(|other| other.rests_on(slot)) {
            if changed || recovered {
                other.forget_failure();
            }
            // It is served until its replacement works, since new keys take some seconds to.
            if replaced && other.source.as_ref().is_some_and(|source| Rc::ptr_eq(source, slot)) {
                other.outdate(now);
            }
        }
        self.emit(match login_due {
            Some(problem) => Event::Failed(plan, problem),
            None => Event::Resolved(plan),
        });
    }

    /// What is held stays, and is served until it expires.
    fn fail(&self, slot: &Slot, failure: Failure, now: Time) {
        let again = slot.failure.borrow().is_some();
        slot.streak.set(if again { slot.streak.get().saturating_add(1) } else { 1 });
        let (kind, runs_helper) = (failure.problem.kind, !failure.inherited && slot.runs_helper());
        slot.due.set(policy::retry_at(now, kind, runs_helper, slot.streak.get(), fastrand::f64()));
        if slot.problem().as_ref() != Some(&failure.problem) {
            self.emit(Event::Failed(slot.plan.borrow().clone(), failure.problem.clone()));
        }
        slot.failure.replace(Some(failure));
    }
}
