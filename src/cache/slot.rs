//! What the cache knows of one plan.

use std::cell::{Cell, OnceCell, RefCell};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, Notify};
use tokio::task::AbortHandle;

use super::policy;
use crate::model::step::Upstream;
use crate::model::token::{Issuer, Token};
use crate::model::{Credentials, Plan, Problem, Time};
use crate::platform::Context;
use crate::platform::file::Bytes;

/// A clock that goes back by more than this has spoilt what was timed by it.
const STEP_BACK: Duration = Duration::from_secs(60);

pub struct Held {
    pub credentials: Credentials,
    /// The endpoint's answer, built on first use.
    pub response: OnceCell<Bytes>,
    /// What registries gave for these credentials. So a password goes when they do.
    passwords: RefCell<Vec<(Issuer, Upstream, Password)>>,
}

/// Locked while it is fetched, so that pulls at once make one call.
type Password = Rc<Mutex<Option<Token>>>;

impl Held {
    pub fn new(credentials: Credentials) -> Self {
        Self { credentials, response: OnceCell::new(), passwords: RefCell::default() }
    }

    pub fn password_of(&self, issuer: &Issuer, upstream: &Upstream) -> Password {
        let mut all = self.passwords.borrow_mut();
        if let Some((.., known)) = all.iter().find(|it| (&it.0, &it.1) == (issuer, upstream)) {
            return known.clone();
        }
        let new = Password::default();
        all.push((issuer.clone(), upstream.clone(), new.clone()));
        new
    }
}

pub(super) struct Failure {
    pub problem: Problem,
    /// It was an earlier step that failed, and that step remembers so itself.
    pub inherited: bool,
}

pub(super) struct Slot {
    pub plan: RefCell<Plan>,
    pub context: RefCell<Arc<Context>>,
    pub source: Option<Rc<Slot>>,
    pub held: RefCell<Option<Rc<Held>>>,
    pub failure: RefCell<Option<Failure>>,
    pub flight: RefCell<Option<AbortHandle>>,
    pub landed: Notify,
    pub dropped: Cell<bool>,
    pub keep_warm: Cell<bool>,
    /// Its plan is no longer listed, and it is dropped when its flight ends.
    pub is_last_flight: Cell<bool>,
    /// What it holds came from keys that have since been replaced.
    pub is_outdated: Cell<bool>,
    pub asked: Cell<Time>,
    /// When the next resolution may start, and when that was decided.
    pub due: Cell<Time>,
    pub decided: Cell<Time>,
    /// Failures in a row, or repeats of one expiry.
    pub streak: Cell<u32>,
    pub lifetime: Cell<Duration>,
}

impl Slot {
    pub fn new(plan: Plan, context: Arc<Context>, source: Option<Rc<Self>>) -> Self {
        Self {
            plan: plan.into(),
            context: context.into(),
            source,
            held: RefCell::default(),
            failure: RefCell::default(),
            flight: RefCell::default(),
            landed: Notify::new(),
            dropped: Cell::default(),
            keep_warm: Cell::default(),
            is_last_flight: Cell::default(),
            is_outdated: Cell::default(),
            asked: Cell::default(),
            due: Cell::default(),
            decided: Cell::default(),
            streak: Cell::default(),
            lifetime: Cell::default(),
        }
    }

    /// Plans with one key can differ in how they fetch: one may have an `mfa_process`. A plan that
    /// brings a program is taken on, and gets its own try.
    pub fn adopt(&self, plan: &Plan) {
        let program = plan.step().program();
        let mut own = self.plan.borrow_mut();
        if program.is_some() && own.step().program().is_none() {
            self.forget_failure();
        }
        if program.is_some() || own.step().program().is_none() {
            *own = plan.clone();
        }
    }

    /// Takes on the plan from a new catalog, in which an `mfa_process` may have changed or gone.
    pub fn relist(&self, plan: &Plan) {
        if self.plan.replace(plan.clone()).step().mfa() != plan.step().mfa() {
            self.forget_failure();
        }
    }

    /// This slot, then each that it rests on.
    pub fn chain(self: &Rc<Self>) -> impl Iterator<Item = &Rc<Self>> {
        std::iter::successors(Some(self), |slot| slot.source.as_ref())
    }

    pub fn rests_on(self: &Rc<Self>, other: &Rc<Self>) -> bool {
        self.chain().skip(1).any(|slot| Rc::ptr_eq(slot, other))
    }

    pub fn valid(&self, now: Time) -> Option<Rc<Held>> {
        self.held.borrow().as_ref().filter(|held| held.credentials.is_valid_at(now)).cloned()
    }

    pub fn expiry(&self) -> Option<Time> {
        self.held.borrow().as_ref()?.credentials.expiry
    }

    pub fn problem(&self) -> Option<Problem> {
        self.failure.borrow().as_ref().map(|failure| failure.problem.clone())
    }

    pub fn is_flying(&self) -> bool {
        self.flight.borrow().is_some()
    }

    pub fn is_due(&self, now: Time) -> bool {
        let due = self.due.get();
        now >= due || (due != Time::NEVER && now + STEP_BACK < self.decided.get())
    }

    pub fn runs_helper(&self) -> bool {
        self.plan.borrow().step().program().is_some()
    }

    /// Whether a client's request is a reason to try a failure of its own again.
    pub fn may_retry(&self, now: Time, is_served: bool) -> bool {
        let failure = self.failure.borrow();
        let kind = failure.as_ref().filter(|it| !it.inherited).map(|it| it.problem.kind);
        let pause =
            kind.and_then(|kind| policy::pause_for_clients(kind, self.runs_helper(), is_served));
        let tried = self.decided.get();
        pause.is_some_and(|pause| now >= tried + pause || now < tried)
    }

    pub fn outdate(&self, now: Time) {
        if self.held.borrow().is_some() {
            self.is_outdated.set(true);
            self.due.set(now);
        }
    }

    /// Whether the background renews it. What has no expiry is looked at only when a client asks.
    pub fn renews_itself(&self, now: Time) -> bool {
        let timeless = self.held.borrow().is_some() && self.expiry().is_none();
        let wanted = policy::is_wanted(now, self.asked.get().min(now), self.lifetime.get());
        !timeless && (self.keep_warm.get() || wanted)
    }

    pub fn forget_failure(&self) {
        if self.failure.take().is_some() {
            self.due.set(Time::default());
            self.streak.set(0);
        }
    }

    /// Ends its flight and wakes its waiters, who then look their id up again.
    pub fn discard(&self) {
        self.dropped.set(true);
        self.held.take();
        if let Some(flight) = self.flight.take() {
            flight.abort();
        }
        self.landed.notify_waiters();
    }
}
