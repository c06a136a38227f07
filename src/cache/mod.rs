//! Credentials by plan, and by each prefix of a plan.
//!
//! The cache lives on the daemon's one event-loop thread, so it needs no lock. A resolution is a
//! task of its own, called a flight: requests wait for it together, and it outlives them.

mod flight;
pub mod policy;
mod renewal;
mod slot;

#[cfg(test)]
mod tests;

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use futures_util::future::LocalBoxFuture;
use tokio::sync::{Notify, mpsc};

use crate::model::plan::Key;
use crate::model::{Credentials, Plan, Problem, Result, Time};
use crate::platform::{Clock, Context};
use crate::source::Derived;
pub use slot::Held;
use slot::Slot;

/// Carries out a plan's last step, given what the steps before it gave.
pub type Resolve = Box<
    dyn Fn(Plan, Arc<Context>, Option<Rc<Held>>) -> LocalBoxFuture<'static, Result<Credentials>>,
>;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Asker {
    /// A renewal that nobody waits for. It gets a remembered failure until that has backed off.
    Background,
    /// Gets a remembered failure for a few seconds.
    Program,
    /// Gets a new attempt.
    Person,
}

pub enum Event {
    Resolved(Plan),
    Failed(Plan, Problem),
    Expired(Plan),
    Dropped(Plan),
}

impl Event {
    pub fn plan(&self) -> &Plan {
        let (Self::Resolved(plan)
        | Self::Failed(plan, _)
        | Self::Expired(plan)
        | Self::Dropped(plan)) = self;
        plan
    }
}

/// One plan as `status` sees it.
pub struct Report {
    pub plan: Plan,
    pub context: Arc<Context>,
    pub held: Option<Rc<Held>>,
    pub renews: Option<Time>,
    pub problem: Option<Problem>,
    pub resolving: bool,
}

pub struct Cache {
    clock: Clock,
    resolve: Resolve,
    slots: RefCell<HashMap<Key, Rc<Slot>>>,
    pub lease: Cell<Duration>,
    events: mpsc::UnboundedSender<Event>,
    /// Wakes the renewal task.
    changed: Notify,
}

impl Cache {
    pub fn new(clock: Clock, resolve: Resolve, events: mpsc::UnboundedSender<Event>) -> Rc<Self> {
        let (slots, lease, changed) = Default::default();
        Rc::new(Self { clock, resolve, slots, lease, events, changed })
    }

    /// The warm path: no I/O and no waiting. What is due is renewed in the background.
    pub fn warm(self: &Rc<Self>, plan: &Derived, now: Time) -> Option<Rc<Held>> {
        let slots = self.slots.borrow();
        let slot = slots.get(&plan.key())?;
        let held = slot.valid(now)?;
        for slot in slot.chain() {
            slot.asked.set(now);
            if slot.is_due(now) || slot.may_retry(now, true) {
                self.launch(slot, Asker::Background);
            }
        }
        Some(held)
    }

    /// `None` when the plan was dropped meanwhile: the caller looks its id up again.
    pub async fn get(
        self: &Rc<Self>,
        plan: &Derived,
        context: &Arc<Context>,
        asker: Asker,
    ) -> Option<Result<Rc<Held>>> {
        let slot = self.slot(plan, context);
        let now = self.clock.now();
        for slot in slot.chain() {
            slot.asked.set(now);
            // A refused renewal gets another try while the old credentials still last.
            if asker == Asker::Person
                && slot.valid(now).is_some()
                && slot.problem().is_some_and(|it| it.need.is_none())
            {
                slot.due.set(now);
            }
        }
        match self.warm(plan, now) {
            Some(held) => Some(Ok(held)),
            None => self.obtain(&slot, asker).await,
        }
    }

    /// For a login: tries each sign-in and each failed step again, though credentials are held,
    /// and fails where a person is needed.
    pub async fn refresh(
        self: &Rc<Self>,
        plan: &Derived,
        context: &Arc<Context>,
    ) -> Option<Result<Rc<Held>>> {
        for prefix in plan.in_order() {
            let slot = self.slot(prefix, context);
            let stale = slot.failure.borrow().is_some() || slot.valid(self.clock.now()).is_none();
            if stale || prefix.step().sign_in_file().is_some() {
                self.fly(&slot, Asker::Person).await?;
            }
            let due = || slot.valid(self.clock.now())?.credentials.login_due.clone();
            if let Some(problem) = slot.problem().or_else(due) {
                return Some(Err(problem));
            }
        }
        self.get(plan, context, Asker::Person).await
    }

    /// Resolves the last step anew, though credentials are held. If that fails they stay as they were.
    pub async fn redo(self: &Rc<Self>, plan: &Derived, context: &Arc<Context>) -> Result<()> {
        let slot = self.slot(plan, context);
        let due = slot.due.get();
        self.fly(&slot, Asker::Person).await;
        slot.failure.take().map_or(Ok(()), |failure| {
            slot.due.set(due);
            Err(failure.problem)
        })
    }

    /// Takes credentials that another daemon resolved for this plan.
    pub fn adopt(&self, plan: &Derived, context: &Arc<Context>, credentials: Credentials) {
        let (slot, now) = (self.slot(plan, context), self.clock.now());
        slot.asked.set(now);
        self.land(&slot, credentials, now);
        self.changed.notify_one();
    }

    /// The slot for `plan`, which takes on the plan's unkeyed values. It is resolved in the context
    /// of its latest caller, who agrees with the others on all that decides the identity.
    fn slot(&self, plan: &Plan, context: &Arc<Context>) -> Rc<Slot> {
        let source = plan.source().map(|source| self.slot(source, context));
        let new = || Rc::new(Slot::new(plan.clone(), context.clone(), source));
        let slot = self.slots.borrow_mut().entry(plan.key()).or_insert_with(new).clone();
        slot.adopt(plan);
        if !context.is_partial() {
            slot.context.replace(context.clone());
        }
        slot
    }

    /// Keeps what the catalog's `plans` still use and drops the rest. `warm` is resolved now and
    /// kept so, whether or not anyone asks.
    pub fn retain<'a>(
        &self,
        plans: impl Iterator<Item = &'a Plan>,
        warm: &[(Derived, Arc<Context>)],
    ) {
        if !self.slots.borrow().is_empty() {
            let mut listed = HashMap::<Key, &Plan>::default();
            for prefix in plans.flat_map(Plan::prefixes) {
                let kept = listed.entry(prefix.key()).or_insert(prefix);
                if kept.step().program().is_none() {
                    *kept = prefix;
                }
            }
            for (key, slot) in self.slots.borrow().iter() {
                listed.get(key).inspect(|plan| slot.relist(plan));
            }
            let is_gone = |plan: &Plan| {
                !listed.contains_key(&plan.key()) && !listed.contains_key(&plan.listed_key())
            };
            for slot in self.slots.borrow().values() {
                let plan = slot.plan.borrow();
                let is_listed =
                    |helper| listed.values().any(|it| it.step().helper() == Some(helper));
                slot.keep_warm.set(false);
                // A helper that saves its own session has changed the plan, and must get to finish.
                slot.is_last_flight.set(
                    slot.is_flying()
                        && is_gone(&plan)
                        && plan.step().helper().is_some_and(is_listed),
                );
            }
            self.drop_slots(|slot| {
                !slot.is_last_flight.get() && slot.chain().any(|it| is_gone(&it.plan.borrow()))
            });
        }
        for (plan, context) in warm {
            self.slot(plan, context).chain().for_each(|slot| slot.keep_warm.set(true));
        }
        self.changed.notify_one();
    }

    /// Drops the plans that `matches`, and all that rests on them.
    pub fn drop_where(&self, matches: impl Fn(&Plan) -> bool) {
        self.drop_slots(|slot| slot.chain().any(|slot| matches(&slot.plan.borrow())));
    }

    /// Drops what was resolved for callers that have gone, and that no other would get.
    pub fn drop_for_contexts(&self, has_gone: impl Fn(&Context) -> bool) {
        self.drop_slots(|slot| {
            slot.chain()
                .any(|it| it.plan.borrow().goes_by_context() && has_gone(&it.context.borrow()))
        });
    }

    /// As `drop_where`, but what was in use is resolved again without waiting to be asked for.
    pub fn replace_where(&self, matches: impl Fn(&Plan) -> bool) {
        let before: Vec<_> = self.slots.borrow().values().cloned().collect();
        self.drop_where(matches);
        for old in before.iter().filter(|old| old.dropped.get()) {
            let new = self.slot(&old.plan.borrow(), &old.context.borrow());
            new.asked.set(old.asked.get());
            new.lifetime.set(old.lifetime.get());
        }
    }

    fn drop_slots(&self, matches: impl Fn(&Rc<Slot>) -> bool) {
        let dropped: Vec<_> = self.slots.borrow_mut().extract_if(|_, slot| matches(slot)).collect();
        for (_, slot) in dropped {
            slot.discard();
            let plan = slot.plan.borrow().clone();
            if slot.keep_warm.get() {
                self.slot(&plan, &slot.context.borrow()).keep_warm.set(true);
            }
            self.emit(Event::Dropped(plan));
        }
        self.changed.notify_one();
    }

    /// Lets the plans that `matches` be tried again, since an input of theirs has changed.
    pub fn forget_failures(&self, matches: impl Fn(&Plan) -> bool) {
        let slots = self.slots.borrow();
        slots
            .values()
            .filter(|slot| matches(&slot.plan.borrow()))
            .for_each(|slot| slot.forget_failure());
        self.changed.notify_one();
    }

    pub fn report(&self, plan: &Plan) -> Option<Report> {
        self.slots.borrow().get(&plan.key()).map(|slot| self.describe(slot))
    }

    pub fn reports(&self) -> Vec<Report> {
        self.slots.borrow().values().map(|slot| self.describe(slot)).collect()
    }

    fn describe(&self, slot: &Rc<Slot>) -> Report {
        let now = self.clock.now();
        let held = slot.valid(now);
        // A login that an earlier step waits for will stop this one too.
        let login_due = slot.chain().find_map(|slot| {
            let failed = slot.problem().filter(|problem| problem.need.is_some());
            failed.or_else(|| slot.valid(now)?.credentials.login_due.clone())
        });
        Report {
            plan: slot.plan.borrow().clone(),
            context: slot.context.borrow().clone(),
            renews: Some(slot.due.get().max(now))
                .filter(|due| *due != Time::NEVER && slot.renews_itself(now)),
            problem: slot.problem().or(login_due),
            resolving: slot.is_flying(),
            held,
        }
    }

    fn emit(&self, event: Event) {
        // A one-off command listens to no events.
        let _ = self.events.send(event);
    }
}
