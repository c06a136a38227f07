//! axum routers on hyper: a request in, a broker call, a response out.

pub mod callback;
mod connection;
mod connections;
pub mod control;
pub mod endpoint;
mod guards;
pub mod handover;
pub mod imds;
mod limits;
mod listener;
pub mod relay;
mod reply;

use std::rc::Rc;
use std::sync::Arc;

use send_wrapper::SendWrapper;

use crate::broker::Broker;
pub use connections::Connections;
pub use listener::Listener;

/// axum wants what it holds to be `Send`, but here all of it runs on the broker's one thread.
/// `SendWrapper` checks that at run time, for the broker and for the futures that use it.
type Shared = Arc<SendWrapper<Rc<Broker>>>;

fn share(broker: Rc<Broker>) -> Shared {
    Arc::new(SendWrapper::new(broker))
}
