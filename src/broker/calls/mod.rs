//! What the command line asks of the daemon: a method for each call.

mod caller;
mod credentials;
mod explain;
mod grants;
mod inspect;
mod selection;
mod status;

use std::rc::Rc;

use tokio::sync::mpsc;

use super::Broker;
use crate::model::control::Caller;
use crate::model::{Result, call};

/// One call being answered.
pub struct Exchange {
    broker: Rc<Broker>,
    caller: Caller,
    pid: Option<i32>,
    /// For the caller's stderr.
    pub notes: Vec<String>,
    /// Lines that follow the reply.
    pub stream: Option<mpsc::Receiver<String>>,
}

impl Exchange {
    pub fn new(broker: Rc<Broker>, caller: Caller, pid: Option<i32>) -> Self {
        Self { broker, caller, pid, notes: Vec::new(), stream: None }
    }

    /// The stream carries nothing and stays open, so the caller sees the daemon's exit as its end.
    pub async fn stop(&mut self, _: call::Stop) -> Result<()> {
        let (sender, receiver) = mpsc::channel(1);
        tokio::task::spawn_local(async move { sender.closed().await });
        self.stream = Some(receiver);
        self.broker.stop.notify_one();
        Ok(())
    }

    pub async fn flush_audit(&mut self, _: call::FlushAudit) -> Result<()> {
        self.broker.access.audit.flush().await;
        Ok(())
    }
}
