//! What the files say to callers with the same variables, and the way to the task that loads them.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use tokio::sync::{mpsc, oneshot};

use crate::model::{Problem, Time};
use crate::platform::Context;
use crate::settings::Settings;
use crate::source::Catalog;

/// What the broker asks of the task that loads files. It answers when it has done so.
pub enum Order {
    /// Take in any edit that has been saved but not yet noticed.
    CatchUp,
    /// Wait for a plugin's listing, or for every plugin's. `again` asks for a new one.
    Listing { kind: Option<String>, again: bool },
}

pub type Ordered = (Rc<LiveContext>, Order, oneshot::Sender<()>);
pub type Orders = mpsc::UnboundedReceiver<Ordered>;

/// What loading last found.
#[derive(Clone, Default)]
pub struct Health {
    /// Why files are polled, if they are.
    pub polling: Option<String>,
    pub problems: Vec<Problem>,
    pub readable_files: Vec<Problem>,
}

pub struct LiveContext {
    /// That of its first caller.
    pub context: Arc<Context>,
    /// Shared by the contexts that have the same inputs.
    pub catalog: RefCell<Rc<Catalog>>,
    pub settings: RefCell<Arc<Settings>>,
    pub health: RefCell<Health>,
    /// When a command last came, and when a program last did.
    pub used: Cell<Time>,
    pub served: Cell<Time>,
}

impl LiveContext {
    /// It has no ids until it has been sent with an order.
    pub fn new(context: Arc<Context>, now: Time) -> Rc<Self> {
        let (catalog, settings, health, served) = Default::default();
        Rc::new(Self { context, catalog, settings, health, used: now.into(), served })
    }

    pub fn last_use(&self) -> Time {
        self.used.get().max(self.served.get())
    }
}
