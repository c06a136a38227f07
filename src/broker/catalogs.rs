//! What the files say at present, and the way to the task that loads them.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

use crate::model::Problem;
use crate::settings::Settings;
use crate::source::Catalog;

/// What the broker asks of the task that loads files. It answers when it has done so.
pub enum Order {
    /// Take in any edit that has been saved but not yet noticed.
    CatchUp,
    /// Wait for a plugin's listing, or for every plugin's. `again` asks for a new one.
    Listing { kind: Option<String>, again: bool },
}

pub type Orders = mpsc::UnboundedReceiver<(Order, oneshot::Sender<()>)>;

/// What loading last found.
#[derive(Default)]
pub struct Health {
    /// Why files are polled, if they are.
    pub polling: Option<String>,
    pub problems: Vec<Problem>,
}

pub struct Catalogs {
    pub health: RefCell<Health>,
    catalog: RefCell<Rc<Catalog>>,
    settings: RefCell<Arc<Settings>>,
    orders: mpsc::UnboundedSender<(Order, oneshot::Sender<()>)>,
}

impl Catalogs {
    pub fn new() -> (Self, Orders) {
        let (orders, receiver) = mpsc::unbounded_channel();
        let (health, catalog, settings) = Default::default();
        (Self { health, catalog, settings, orders }, receiver)
    }

    pub fn catalog(&self) -> Rc<Catalog> {
        self.catalog.borrow().clone()
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.borrow().clone()
    }

    pub fn replace(&self, catalog: Catalog, settings: Arc<Settings>) {
        self.catalog.replace(Rc::new(catalog));
        self.settings.replace(settings);
    }

    pub async fn order(&self, order: Order) {
        let (done, wait) = oneshot::channel();
        if self.orders.send((order, done)).is_ok() {
            let _ = wait.await;
        }
    }
}
