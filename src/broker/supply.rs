//! An id in, credentials out. Whether the caller may have them is settled before.

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{mpsc, watch};

use super::catalogs::{Catalogs, Order};
use crate::cache::{self, Asker, Cache, Held};
use crate::model::{Id, Plan, Result, Time};
use crate::platform::{Clock, Paths};
use crate::resolve::Resolver;
use crate::settings::Settings;
use crate::source::Catalog;

pub type Events = mpsc::UnboundedReceiver<cache::Event>;

pub struct Supply {
    pub catalogs: Catalogs,
    pub cache: Rc<Cache>,
    pub resolver: Rc<Resolver>,
    /// Ticks when the catalog or the cache has changed.
    pub changed: watch::Sender<()>,
    /// Calls under way from a person who will see a due login for themselves.
    pub attended: Cell<usize>,
}

impl Supply {
    pub fn new(resolver: Rc<Resolver>, catalogs: Catalogs) -> (Rc<Self>, Events) {
        let stepper = resolver.clone();
        let resolve: cache::Resolve = Box::new(move |plan, source| {
            let resolver = stepper.clone();
            Box::pin(async move {
                resolver.step(&plan, source.as_ref().map(|held| &held.credentials)).await
            })
        });
        let (cache, events) = Cache::new(resolver.clock.clone(), resolve);
        let (changed, attended) = Default::default();
        (Rc::new(Self { catalogs, cache, resolver, changed, attended }), events)
    }

    pub fn clock(&self) -> &Clock {
        &self.resolver.clock
    }

    pub fn paths(&self) -> &Arc<Paths> {
        &self.resolver.paths
    }

    pub fn catalog(&self) -> Rc<Catalog> {
        self.catalogs.catalog()
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.catalogs.settings()
    }

    /// Swaps in a new catalog, and drops what it no longer has a plan for.
    pub fn install(&self, catalog: Catalog, settings: Arc<Settings>, keeps_warm: bool) {
        self.cache.lease.set(settings.lease);
        self.resolver.process_timeout.set(settings.process_timeout);
        let warm = settings.keep_warm.iter().filter(|_| keeps_warm);
        let warm: Vec<Plan> =
            warm.filter_map(|id| catalog.get(catalog.id(id).as_str())?.plan.clone().ok()).collect();
        self.cache.retain(catalog.plans().map(|(_, plan)| plan), &warm);
        self.catalogs.replace(catalog, settings);
        self.changed.send_replace(());
    }

    /// What is held for the id, with no waiting and no I/O.
    pub fn warm(&self, id: &Id, region: Option<&str>, now: Time) -> Option<Rc<Held>> {
        self.cache.warm(&self.catalog().get(id.as_str())?.plan_in(region).ok()?, now)
    }

    /// Gives a plugin the chance to list `id`. Only that plugin's ids wait for it.
    pub async fn await_listing(&self, id: &Id) {
        if self.settings().plugins.contains_key(id.kind()) {
            let again = self.catalog().get(id.as_str()).is_none();
            self.catalogs.order(Order::Listing { kind: Some(id.kind().into()), again }).await;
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
        let own = || self.catalog().get(id.as_str())?.lease;
        let lease = asked.or_else(own).unwrap_or_else(|| self.settings().lease);
        held.credentials.expiry.unwrap_or(Time::NEVER).min(now + lease)
    }
}
