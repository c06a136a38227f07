//! Commands on a terminal that wait for a plan. One of them runs that plan's helper, so that the
//! helper can ask the person there.

use std::cell::RefCell;
use std::collections::HashMap;

use tokio::sync::{mpsc, oneshot};

use crate::model::control::Job;
use crate::model::plan::Key;
use crate::model::{Plan, Problem, Result};
use crate::platform::file::Bytes;

/// Takes a `Job` as a line of JSON. It closes when the command has gone.
pub type Terminal = mpsc::Sender<String>;

#[derive(Default)]
pub struct WaitingTerminals {
    waiting: RefCell<Vec<(Key, Terminal)>>,
    running: RefCell<HashMap<String, oneshot::Sender<Result<Bytes>>>>,
}

pub struct Waiting<'a>(&'a WaitingTerminals, &'a Terminal);

impl Drop for Waiting<'_> {
    fn drop(&mut self) {
        self.0.waiting.borrow_mut().retain(|(_, terminal)| !terminal.same_channel(self.1));
    }
}

impl WaitingTerminals {
    /// Lasts until the result is dropped.
    pub fn wait_for<'a>(&'a self, plan: &Plan, terminal: &'a Terminal) -> Waiting<'a> {
        self.waiting.borrow_mut().extend(plan.prefixes().map(|it| (it.key(), terminal.clone())));
        Waiting(self, terminal)
    }

    fn first(&self, step: Key) -> Option<Terminal> {
        let waiting = self.waiting.borrow();
        waiting.iter().find(|(key, it)| *key == step && !it.is_closed()).map(|(_, it)| it.clone())
    }

    /// `None` when no terminal waits. If the one who runs it goes away, the next takes over.
    pub(super) async fn run(&self, step: Key, job: &Job) -> Option<Result<Bytes>> {
        let mut terminal = self.first(step)?;
        self.running.borrow_mut().retain(|_, output| !output.is_closed());
        loop {
            let (sender, output) = oneshot::channel();
            self.running.borrow_mut().insert(job.job.clone(), sender);
            let _ = terminal.try_send(serde_json::to_string(job).unwrap_or_default());
            tokio::select! {
                biased;
                Ok(output) = output => return Some(output),
                () = terminal.closed() => {}
            }
            let Some(next) = self.first(step) else {
                return Some(Err(Problem::failed(
                    format!("{} was interrupted", job.what),
                    "try again",
                )));
            };
            terminal = next;
        }
    }

    pub fn finish(&self, job: &str, output: Result<Bytes>) {
        self.running.borrow_mut().remove(job).map(|waiting| waiting.send(output));
    }
}
