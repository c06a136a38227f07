//! What the daemon does.

pub mod calls;
pub mod client_files;
pub mod documents;
pub mod outlets;
pub mod strays;
pub mod workspaces;

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Notify, mpsc, oneshot, watch};

use crate::access::audit::What;
use crate::access::{Audit, Grants};
use crate::cache::{self, Asker, Cache, Held};
use crate::model::control::Started;
use crate::model::{Id, Plan, Problem, Result, Time};
use crate::platform::{Clock, Paths};
use crate::resolve::Resolver;
use crate::server::http;
use crate::settings::Settings;
use crate::source::Catalog;
use crate::workspace::Selections;

/// What a route asks of the task that loads files. It answers when it has done so.
pub enum Order {
    /// Take in any edit that has been saved but not yet noticed.
    CatchUp,
    /// Wait for a plugin's listing, or for every plugin's. `again` asks for a new one.
    Listing { kind: Option<String>, again: bool },
}

pub type Orders = mpsc::UnboundedReceiver<(Order, oneshot::Sender<()>)>;

/// How the daemon was started, for `status`. A one-off command has no port.
#[derive(Default)]
pub struct Facts {
    pub started: Started,
    pub port: u16,
    pub log: Option<PathBuf>,
}

/// What loading last found.
#[derive(Default)]
pub struct Health {
    /// Why files are polled, if they are.
    pub polling: Option<String>,
    pub problems: Vec<Problem>,
}

/// All of it lives on one thread, so a request takes no lock.
pub struct Broker {
    pub clock: Clock,
    pub paths: Arc<Paths>,
    pub facts: Facts,
    pub resolver: Rc<Resolver>,
    pub cache: Rc<Cache>,
    pub grants: Grants,
    pub audit: Audit,
    pub connections: Rc<http::Connections>,
    pub workspaces: workspaces::Workspaces,
    pub outlets: outlets::Outlets,
    pub client_files: client_files::ClientFiles,
    pub strays: strays::Strays,
    pub health: RefCell<Health>,
    /// Ticks when the catalog or the cache has changed.
    pub changed: watch::Sender<()>,
    pub stop: Notify,
    /// Calls under way from a person who will see a due login for themselves.
    pub attended: Cell<usize>,
    pub catalog: RefCell<Rc<Catalog>>,
    settings: RefCell<Arc<Settings>>,
    orders: mpsc::UnboundedSender<(Order, oneshot::Sender<()>)>,
}

impl Broker {
    pub fn new(
        resolver: Rc<Resolver>,
        facts: Facts,
        grants: Grants,
        selections: Selections,
    ) -> (Rc<Self>, Orders, mpsc::UnboundedReceiver<cache::Event>) {
        let stepper = resolver.clone();
        let resolve: cache::Resolve = Box::new(move |plan, source| {
            let resolver = stepper.clone();
            Box::pin(async move {
                resolver.step(&plan, source.as_ref().map(|held| &held.credentials)).await
            })
        });
        let (cache, events) = Cache::new(resolver.clock.clone(), resolve);
        let (orders, order_receiver) = mpsc::unbounded_channel();
        let broker = Self {
            clock: resolver.clock.clone(),
            paths: resolver.paths.clone(),
            audit: Audit::new(resolver.paths.audit()),
            connections: http::Connections::new(),
            workspaces: workspaces::Workspaces::new(selections),
            outlets: Default::default(),
            client_files: client_files::ClientFiles::new(),
            strays: Default::default(),
            health: Default::default(),
            changed: Default::default(),
            stop: Notify::new(),
            attended: Cell::new(0),
            catalog: Default::default(),
            settings: Default::default(),
            facts,
            resolver,
            cache,
            grants,
            orders,
        };
        (Rc::new(broker), order_receiver, events)
    }

    pub fn catalog(&self) -> Rc<Catalog> {
        self.catalog.borrow().clone()
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.borrow().clone()
    }

    /// Swaps in a new catalog, and drops what it no longer has a plan for.
    pub fn install(self: &Rc<Self>, catalog: Catalog, settings: Arc<Settings>) {
        self.cache.lease.set(settings.lease);
        self.resolver.process_timeout.set(settings.process_timeout);
        let warm = settings.keep_warm.iter().filter(|_| self.facts.port != 0);
        let warm: Vec<Plan> =
            warm.filter_map(|id| catalog.get(catalog.id(id).as_str())?.plan.clone().ok()).collect();
        self.cache.retain(catalog.plans().map(|(_, plan)| plan), &warm);
        self.catalog.replace(Rc::new(catalog));
        self.settings.replace(settings);
        workspaces::review(self);
        self.changed.send_replace(());
    }

    pub async fn order(&self, order: Order) {
        let (done, wait) = oneshot::channel();
        if self.orders.send((order, done)).is_ok() {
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

    /// The problem names the id.
    pub fn plan(&self, id: &Id, region: Option<&str>) -> Result<Plan> {
        self.catalog().find(id)?.plan_in(region).map_err(|problem| problem.about(id))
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
            if let Some(result) = self.cache.get(&plan, asker).await
                && self.plan(id, region)?.key() == plan.key()
            {
                return result.map_err(|problem| problem.about(id));
            }
        }
    }

    /// The earlier of the real expiry and one lease ahead. A lease that was `asked` for beats the
    /// id's own.
    pub fn expiration(&self, id: &Id, held: &Held, now: Time, asked: Option<Duration>) -> Time {
        let own = || self.catalog.borrow().get(id.as_str())?.lease;
        let lease = asked.or_else(own).unwrap_or_else(|| self.settings.borrow().lease);
        held.credentials.expiry.unwrap_or(Time::NEVER).min(now + lease)
    }

    pub fn record(&self, what: What, id: Option<&Id>, detail: &'static str) {
        self.audit.record(self.clock.now(), what, None, id, detail);
    }
}
