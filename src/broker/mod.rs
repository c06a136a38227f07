//! What the daemon does: a caller and an id in, credentials out. It knows no HTTP.

pub mod ask;
pub mod caller;
pub mod calls;
pub mod client_files;
mod contexts;
pub mod deliveries;
mod dialogs;
pub mod documents;
pub mod engine;
mod fresh_file;
mod kept_sessions;
pub mod live_context;
pub mod private_folder;
pub mod pruning;
mod readiness;
pub mod sealed_sign_ins;
pub mod workspaces;
pub mod wrong_profile;

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::Notify;

use crate::access::audit::What;
use crate::access::{Audit, Grants};
use crate::model::control::Started;
use crate::model::{Id, Time};
use crate::platform::{Context, Paths};
use crate::workspace::Selections;
use contexts::Contexts;
use engine::Engine;

/// How the daemon was started, for `status`. A one-off command has no port.
#[derive(Default)]
pub struct Facts {
    pub started: Started,
    pub port: u16,
    pub log: Option<PathBuf>,
}

/// Who may ask, and who did.
pub struct Access {
    pub grants: Grants,
    pub audit: Audit,
    pub wrong_profile: wrong_profile::WrongProfileGuard,
    pub dialogs: dialogs::Dialogs,
}

/// All of it lives on one thread, so a request takes no lock.
pub struct Broker {
    pub engine: Rc<Engine>,
    pub contexts: Rc<Contexts>,
    pub access: Access,
    pub workspaces: Rc<workspaces::Workspaces>,
    pub client_files: client_files::ClientFiles,
    pub deliveries: deliveries::Deliveries,
    pub facts: Facts,
    pub stop: Notify,
}

impl Broker {
    pub fn new(
        engine: Rc<Engine>,
        own: Arc<Context>,
        facts: Facts,
        grants: Grants,
        selections: Selections,
    ) -> Rc<Self> {
        let contexts = Rc::new(Contexts::new(engine.clone(), own));
        let audit = Audit::new(contexts.own.paths().audit());
        Rc::new(Self {
            access: Access {
                grants,
                audit,
                wrong_profile: Default::default(),
                dialogs: Default::default(),
            },
            workspaces: workspaces::Workspaces::new(contexts.clone(), selections),
            client_files: client_files::ClientFiles::new(&contexts.own.context().env),
            deliveries: Default::default(),
            stop: Notify::new(),
            engine,
            contexts,
            facts,
        })
    }

    pub fn now(&self) -> Time {
        self.engine.clock.now()
    }

    /// For the daemon's state. The AWS files are each caller's own.
    pub fn paths(&self) -> &Arc<Paths> {
        self.contexts.own.paths()
    }

    /// After a catalog has changed or gone: drops what none has a plan for any more.
    pub fn review_catalogs(&self) {
        let (own, all_live) = (&self.contexts.own, self.contexts.all_live());
        let mut catalogs: Vec<_> =
            all_live.iter().map(|live| live.catalog.borrow().clone()).collect();
        catalogs.sort_by_key(Rc::as_ptr);
        catalogs.dedup_by_key(|catalog| Rc::as_ptr(catalog));
        let settings = own.settings();
        let warm = settings.keep_warm.iter().filter(|_| self.facts.port != 0);
        let warm = warm.filter_map(|id| {
            Some((own.plan(&own.catalog().id(id), None).ok()?, own.context().clone()))
        });
        let plans = catalogs.iter().flat_map(|catalog| catalog.plans().map(|(_, plan)| plan));
        self.engine.cache.lease.set(settings.lease);
        self.engine.cache.retain(plans, &warm.collect::<Vec<_>>());
        self.engine.changed.send_replace(());
        self.workspaces.review();
    }

    pub fn record(&self, what: What, id: Option<&Id>, detail: &'static str) {
        self.access.audit.record(self.now(), what, None, id, detail);
    }
}
