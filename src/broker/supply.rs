//! An id in, credentials out, in one context. Whether the caller may have them is settled before.

use std::cell::{Cell, RefCell};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::{mpsc, oneshot, watch};

use super::view::{Order, Ordered, Orders, View};
use crate::cache::{self, Asker, Cache, Held};
use crate::model::plan::Key;
use crate::model::step::{Step, Sts};
use crate::model::{Id, Kind, Plan, Policy, Problem, Result, Secret, Time};
use crate::platform::context::digest_of;
use crate::platform::{Clock, Context, Paths};
use crate::resolve::Resolver;
use crate::settings::Settings;
use crate::source::Catalog;

pub type Events = mpsc::UnboundedReceiver<cache::Event>;

/// What all contexts draw on.
pub struct Stock {
    pub cache: Rc<Cache>,
    /// In the daemon's own context.
    pub resolver: Rc<Resolver>,
    /// Ticks when a catalog or the cache has changed.
    pub changed: watch::Sender<()>,
    /// Calls under way from a person who will see a due login for themselves.
    pub attended: Cell<usize>,
    /// By key id: until when some program may hold these long-term keys.
    pub leases: RefCell<HashMap<Secret, Time>>,
    orders: mpsc::UnboundedSender<Ordered>,
}

impl Stock {
    pub fn new(resolver: Rc<Resolver>) -> (Rc<Self>, Orders, Events) {
        let own = resolver.clone();
        let resolve: cache::Resolve = Box::new(move |plan, context, source| {
            let resolver = own.within(context);
            Box::pin(async move {
                resolver.step(&plan, source.as_ref().map(|held| &held.credentials)).await
            })
        });
        let (cache, events) = Cache::new(resolver.clock.clone(), resolve);
        let ((changed, attended, leases), (orders, receiver)) =
            (Default::default(), mpsc::unbounded_channel());
        (Rc::new(Self { cache, resolver, changed, attended, leases, orders }), receiver, events)
    }

    pub fn clock(&self) -> &Clock {
        &self.resolver.clock
    }
}

/// The plans of one catalog that go by the context, by their key without it.
type Marked = (Weak<Catalog>, HashMap<Key, Plan>);
type Shape = dyn Fn(Plan, &Sts) -> Result<Plan>;

#[derive(Clone)]
pub struct Supply {
    pub stock: Rc<Stock>,
    pub view: Rc<View>,
    pub resolver: Rc<Resolver>,
    marked: Rc<RefCell<Marked>>,
    /// What is made of each plan before it is resolved.
    shape: Option<Rc<Shape>>,
}

impl Supply {
    pub fn new(stock: Rc<Stock>, view: Rc<View>, context: Arc<Context>) -> Rc<Self> {
        Rc::new(Self {
            resolver: stock.resolver.within(context),
            stock,
            view,
            marked: Rc::default(),
            shape: None,
        })
    }

    /// A supply whose plans go through `next`, which also gets the id's STS.
    pub fn shaped(&self, next: impl Fn(Plan, &Sts) -> Result<Plan> + 'static) -> Rc<Self> {
        let shape: Rc<Shape> = match self.shape.clone() {
            Some(first) => Rc::new(move |plan, sts| next(first(plan, sts)?, sts)),
            None => Rc::new(next),
        };
        Rc::new(Self { shape: Some(shape), ..self.clone() })
    }

    /// A supply that gives nothing wider than the policy.
    pub fn under(self: &Rc<Self>, policy: Option<&Arc<Policy>>) -> Rc<Self> {
        match policy.cloned() {
            Some(policy) => self.shaped(move |plan, sts| plan.narrowed(&policy, sts)),
            None => self.clone(),
        }
    }

    pub fn context(&self) -> &Arc<Context> {
        &self.resolver.context
    }

    pub fn paths(&self) -> &Arc<Paths> {
        &self.context().paths
    }

    pub fn catalog(&self) -> Rc<Catalog> {
        self.view.catalog.borrow().clone()
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.view.settings.borrow().clone()
    }

    pub async fn order(&self, order: Order) {
        let (done, wait) = oneshot::channel();
        if self.stock.orders.send((self.view.clone(), order, done)).is_ok() {
            let _ = wait.await;
        }
    }

    /// Gives a plugin the chance to list `id`. Only that plugin's ids wait for it.
    pub async fn await_listing(&self, id: &Id) {
        if self.settings().plugins.contains_key(id.kind()) {
            let again = self.catalog().get(id.as_str()).is_none();
            self.order(Order::Listing { kind: Some(id.kind().into()), again }).await;
        }
    }

    /// A plan of the catalog, with what it takes from this context.
    pub fn own(&self, plan: Plan) -> Plan {
        if !plan.goes_by_context() {
            return plan;
        }
        let (catalog, context) = (self.catalog(), self.context());
        let mark = |step: &Step| match (step.helper(), step.token_file()) {
            (Some(command), _) => Some(context.mark_for(command, catalog.variables_of(command))),
            (_, Some(path)) => {
                Some(digest_of([context.locate(path).as_os_str().as_encoded_bytes()]))
            }
            _ => None,
        };
        let (of, known) = &mut *self.marked.borrow_mut();
        if !std::mem::replace(of, Rc::downgrade(&catalog)).ptr_eq(of) {
            known.clear();
        }
        known.entry(plan.key()).or_insert_with(|| plan.marked(&mark)).clone()
    }

    /// The problem names the id.
    pub fn plan(&self, id: &Id, region: Option<&str>) -> Result<Plan> {
        let catalog = self.catalog();
        let entry = catalog.find(id)?;
        let plan = entry.plan_in(region).map_err(|problem| problem.about(id))?;
        if self.context().is_partial() && plan.prefixes().any(|it| it.step().helper().is_some()) {
            let message = "it runs a helper, and this grant has not kept the variables for one";
            let hint = "run the `credkeep` command that made the grant again";
            return Err(Problem::new(Kind::Mismatch, message, hint).about(id));
        }
        let Some(shape) = &self.shape else { return Ok(self.own(plan)) };
        let sts = entry.sts_in(region.unwrap_or(&entry.sts.region));
        shape(self.own(plan), &sts).map_err(|problem| problem.about(id))
    }

    /// What is held for the id, with no waiting and no I/O.
    pub fn warm(&self, id: &Id, region: Option<&str>, now: Time) -> Option<Rc<Held>> {
        self.stock.cache.warm(&self.plan(id, region).ok()?, now)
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
            if let Some(result) = self.stock.cache.get(&plan, self.context(), asker).await
                && self.plan(id, region)?.key() == plan.key()
            {
                return result.map_err(|problem| problem.about(id));
            }
        }
    }

    pub fn lease(&self, id: &Id) -> Duration {
        let own = self.view.catalog.borrow().get(id.as_str()).and_then(|entry| entry.lease);
        own.unwrap_or_else(|| self.view.settings.borrow().lease)
    }

    /// The earlier of the real expiry and one lease ahead. A lease that was `asked` for beats the
    /// id's own.
    pub fn expiration(&self, id: &Id, held: &Held, now: Time, asked: Option<Duration>) -> Time {
        let (credentials, lease) = (&held.credentials, asked.unwrap_or_else(|| self.lease(id)));
        let end = credentials.expiry.unwrap_or(Time::NEVER).min(now + lease);
        if credentials.session_token.is_none() {
            let mut leases = self.stock.leases.borrow_mut();
            match leases.get_mut(&credentials.access_key_id) {
                Some(last) => *last = end.max(*last),
                None => {
                    leases.retain(|_, last| now < *last);
                    leases.insert(credentials.access_key_id.clone(), end);
                }
            }
        }
        end
    }
}
