//! An id in, credentials out, in one context. Whether the caller may have them is settled before.

use std::cell::RefCell;
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::engine::Engine;
use super::kept_sessions::Outline;
use super::live_context::{LiveContext, Order};
use crate::access::Grant;
use crate::cache::{Asker, Held};
use crate::model::plan::Key;
use crate::model::policy::{Agent, Form};
use crate::model::step::Step;
use crate::model::{Id, Plan, Policy, Problem, Result, Time};
use crate::platform::{Context, Paths};
use crate::resolve::Resolver;
use crate::settings::Settings;
use crate::source::{Catalog, Derived, PlanRequest, Purpose, derive};

/// More than any partition has regions, yet a bound on what a client can make the daemon keep.
const REGIONS_PER_ID: usize = 64;

/// A plan with the request that it was derived for, so that a warm request hashes nothing.
struct Remembered {
    region: Option<String>,
    policy: Option<Arc<Policy>>,
    purpose: Purpose,
    plan: Derived,
}

type RememberedById = HashMap<Id, Vec<Remembered>>;

/// Whoever asks: a context with its catalog, under a policy.
#[derive(Clone)]
pub struct Caller {
    pub engine: Rc<Engine>,
    pub live: Rc<LiveContext>,
    context: Arc<Context>,
    policy: Option<Arc<Policy>>,
    purpose: Purpose,
    /// For one catalog.
    remembered: Rc<RefCell<(Weak<Catalog>, RememberedById)>>,
}

impl Caller {
    pub fn new(engine: Rc<Engine>, live: Rc<LiveContext>, context: Arc<Context>) -> Rc<Self> {
        Rc::new(Self {
            context,
            engine,
            live,
            policy: None,
            purpose: Purpose::Credentials,
            remembered: Rc::default(),
        })
    }

    /// Each way in sets this once: `Exchange::begin` from the caller, and `Contexts` from a grant.
    pub fn under(self: &Rc<Self>, policy: Option<&Arc<Policy>>) -> Rc<Self> {
        if self.policy.as_ref() == policy {
            return self.clone();
        }
        Rc::new(Self { policy: policy.cloned(), ..Self::clone(self) })
    }

    /// Under the grant's policy. What a person added for one identity is not for another.
    pub fn for_grant(self: &Rc<Self>, grant: &Grant) -> Rc<Self> {
        let confirmed_for = grant.widening.borrow().confirmed_for;
        if confirmed_for.is_some()
            && confirmed_for != grant.ids().first().and_then(|id| self.listed_key(id))
        {
            let mut widening = grant.widening.borrow_mut();
            (widening.policy, widening.confirmed_for) = (None, None);
        }
        self.under(grant.policy_now().as_ref())
    }

    pub fn listed_key(&self, id: &Id) -> Option<Key> {
        Some(self.catalog().get(id.as_str())?.plan.as_ref().ok()?.key())
    }

    /// For what all callers share and nobody is handed, such as a workspace's state.
    pub fn without_policy(self: &Rc<Self>) -> Rc<Self> {
        self.under(None)
    }

    pub fn policy(&self) -> Option<&Arc<Policy>> {
        self.policy.as_ref()
    }

    pub fn for_purpose(&self, purpose: Purpose) -> Rc<Self> {
        Rc::new(Self { purpose, ..self.clone() })
    }

    pub fn context(&self) -> &Arc<Context> {
        &self.context
    }

    pub fn resolver(&self) -> Rc<Resolver> {
        self.engine.resolver(self.context.clone())
    }

    /// Only a person can open it.
    pub fn is_store_locked(&self) -> bool {
        self.engine.store.needs_a_person(self.settings().passphrase_command.as_ref())
    }

    /// The sealed session that would spare this step a code.
    pub(super) fn kept_session(&self, step: &Step) -> Option<Outline> {
        let kept = self.engine.kept_sessions.of(step, self.engine.clock.now());
        kept.filter(|_| self.settings().seals_sign_ins == Ok(true))
    }

    pub fn paths(&self) -> &Arc<Paths> {
        &self.context().paths
    }

    pub fn catalog(&self) -> Rc<Catalog> {
        self.live.catalog.borrow().clone()
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.live.settings.borrow().clone()
    }

    pub async fn order(&self, order: Order) {
        self.engine.order(&self.live, order).await;
    }

    /// Gives a plugin the chance to list `id`. Only that plugin's ids wait for it.
    pub async fn await_listing(&self, id: &Id) {
        if self.settings().plugins.contains_key(id.kind()) {
            let again = self.catalog().get(id.as_str()).is_none();
            self.order(Order::Listing { kind: Some(id.kind().into()), again }).await;
        }
    }

    /// The problem names the id.
    pub fn plan(&self, id: &Id, region: Option<&str>) -> Result<Derived> {
        let catalog = self.catalog();
        let entry = catalog.find(id)?;
        let (of, by_id) = &mut *self.remembered.borrow_mut();
        if !std::mem::replace(of, Rc::downgrade(&catalog)).ptr_eq(of) {
            by_id.clear();
        }
        let known = by_id.entry(id.clone()).or_default();
        let alike =
            || known.iter().filter(|it| it.policy == self.policy && it.purpose == self.purpose);
        if let Some(same) = alike().find(|it| it.region.as_deref() == region) {
            return Ok(same.plan.clone());
        }
        if region.is_some() && alike().filter(|it| it.region.is_some()).count() >= REGIONS_PER_ID {
            let message = format!("it was asked for in more than {REGIONS_PER_ID} regions");
            return Err(Problem::invalid(message, "use regions from `credkeep regions`").about(id));
        }
        let request = PlanRequest {
            context: self.context(),
            region,
            policy: self.policy(),
            purpose: &self.purpose,
        };
        let plan = derive(&catalog, entry, &request).map_err(|problem| problem.about(id))?;
        known.push(Remembered {
            region: region.map(Into::into),
            policy: self.policy.clone(),
            purpose: self.purpose.clone(),
            plan: plan.clone(),
        });
        Ok(plan)
    }

    /// What is held for the id, with no waiting and no I/O.
    pub fn warm(&self, id: &Id, region: Option<&str>, now: Time) -> Option<Rc<Held>> {
        self.engine.cache.warm(&self.plan(id, region).ok()?, now)
    }

    /// The id's credentials. An edit while they are resolved starts it again with the new plan.
    pub async fn credentials(
        &self,
        id: &Id,
        region: Option<&str>,
        asker: Asker,
    ) -> Result<Rc<Held>> {
        if self.catalog().get(id.as_str()).is_none() {
            self.await_listing(id).await;
        }
        loop {
            let plan = self.plan(id, region)?;
            if let Some(result) = self.engine.cache.get(&plan, self.context(), asker).await
                && self.plan(id, region)?.key() == plan.key()
            {
                return result.map_err(|problem| problem.about(id));
            }
        }
    }

    /// Where the plan or the credentials that are held tell it.
    pub fn account_of(&self, plan: &Plan) -> Option<String> {
        for prefix in plan.prefixes() {
            let held = self.engine.cache.report(prefix).and_then(|report| report.held);
            let account = held.and_then(|held| held.credentials.account_id.clone());
            let account = account.or_else(|| prefix.step().account().map(Into::into));
            // Before a role there may be another account.
            if account.is_some() || prefix.step().role().is_some() {
                return account;
            }
        }
        None
    }

    /// How the plan's policy has gone to STS, or else how it is likely to.
    pub fn form_of(&self, plan: &Plan) -> Form {
        let held = |plan| self.engine.cache.report(plan)?.held;
        let is_inline = match (plan.step(), plan.source(), held(plan)) {
            (.., Some(held)) => held.credentials.is_inline,
            (Step::Narrow(step), Some(source), None) => {
                let is_long_term = held(source).map(|it| it.credentials.session_token.is_none());
                step.policy.arns.is_empty()
                    && source.step().is_long_term().or(is_long_term) != Some(true)
            }
            _ => false,
        };
        if is_inline { Form::Inline } else { Form::Managed }
    }

    pub fn lease(&self, id: &Id) -> Duration {
        if self.policy.as_ref().is_some_and(|it| it.agent.is_some()) {
            return Agent::LEASE;
        }
        let own = self.live.catalog.borrow().get(id.as_str()).and_then(|entry| entry.lease);
        own.unwrap_or_else(|| self.live.settings.borrow().lease)
    }

    /// The earlier of the real expiry and one lease ahead. A lease that was `asked` for beats the
    /// id's own.
    pub fn expiration(&self, id: &Id, held: &Held, now: Time, asked: Option<Duration>) -> Time {
        let (credentials, lease) = (&held.credentials, asked.unwrap_or_else(|| self.lease(id)));
        let end = credentials.expiry.unwrap_or(Time::NEVER).min(now + lease);
        if credentials.session_token.is_none() {
            self.engine.note_lease(&credentials.access_key_id, end, now);
        }
        end
    }
}
