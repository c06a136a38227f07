//! What the daemon does: a caller and an id in, credentials out. It knows no HTTP.

pub mod ask;
pub mod calls;
pub mod catalogs;
pub mod client_files;
pub mod documents;
pub mod outlets;
mod strays;
pub mod supply;
pub mod workspaces;

use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::Notify;

use crate::access::audit::What;
use crate::access::{Audit, Grants};
use crate::model::control::Started;
use crate::model::{Id, Time};
use crate::platform::Paths;
use crate::settings::Settings;
use crate::source::Catalog;
use crate::workspace::Selections;
use supply::Supply;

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
    pub strays: strays::Strays,
}

/// All of it lives on one thread, so a request takes no lock.
pub struct Broker {
    pub supply: Rc<Supply>,
    pub access: Access,
    pub workspaces: Rc<workspaces::Workspaces>,
    pub client_files: client_files::ClientFiles,
    pub outlets: outlets::Outlets,
    pub facts: Facts,
    pub stop: Notify,
}

impl Broker {
    pub fn new(
        supply: Rc<Supply>,
        facts: Facts,
        grants: Grants,
        selections: Selections,
    ) -> Rc<Self> {
        let audit = Audit::new(supply.paths().audit());
        Rc::new(Self {
            access: Access { grants, audit, strays: Default::default() },
            workspaces: workspaces::Workspaces::new(supply.clone(), selections),
            client_files: client_files::ClientFiles::new(),
            outlets: Default::default(),
            stop: Notify::new(),
            supply,
            facts,
        })
    }

    pub fn now(&self) -> Time {
        self.supply.clock().now()
    }

    pub fn paths(&self) -> &Arc<Paths> {
        self.supply.paths()
    }

    pub fn install(&self, catalog: Catalog, settings: Arc<Settings>) {
        self.supply.install(catalog, settings, self.facts.port != 0);
        self.workspaces.review();
    }

    pub fn record(&self, what: What, id: Option<&Id>, detail: &'static str) {
        self.access.audit.record(self.now(), what, None, id, detail);
    }
}
