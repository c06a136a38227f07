//! Finds a process that waits, through the daemon, for itself.
//!
//! Two ids can call each other from both ends at once, so the chain of callers does not show the
//! loop. The daemon keeps who waits for whom instead.

use std::cell::RefCell;

use tokio::sync::Notify;

use crate::model::plan::Key;
use crate::model::{Kind, Plan, Problem, Result};
use crate::platform::os::{self, Group};

#[derive(Default)]
pub struct Loops {
    running: RefCell<Vec<Running>>,
    start_ended: Notify,
}

struct Running {
    step: Key,
    run_id: String,
    is_starting: bool,
    group: Option<Group>,
    awaits: Vec<Key>,
}

/// One run of a program, until this is dropped.
pub(super) struct HelperRun<'a>(&'a Loops, &'a str);

impl HelperRun<'_> {
    fn change(&self, change: impl FnOnce(&mut Running)) {
        self.0.running.borrow_mut().iter_mut().find(|it| it.run_id == self.1).map(change);
    }

    pub fn note_starting(&self) {
        self.change(|it| it.is_starting = true);
    }

    /// `None` if it could not be started.
    pub fn note_started(&self, group: Option<&Group>) {
        self.change(|it| (it.is_starting, it.group) = (false, group.cloned()));
        self.0.start_ended.notify_waiters();
    }
}

impl Drop for HelperRun<'_> {
    fn drop(&mut self) {
        self.0.running.borrow_mut().retain(|running| running.run_id != self.1);
        self.0.start_ended.notify_waiters();
    }
}

impl Loops {
    pub(super) fn watch<'a>(&'a self, step: Key, run_id: &'a str) -> HelperRun<'a> {
        self.running.borrow_mut().push(Running {
            step,
            run_id: run_id.into(),
            is_starting: false,
            group: None,
            awaits: Vec::new(),
        });
        HelperRun(self, run_id)
    }

    /// A helper is started on another thread, and may call before its group is known here.
    pub async fn until_known(&self, pid: Option<i32>) {
        let is_own = || pid.is_some_and(|pid| os::descends_from(pid, std::process::id() as i32));
        while self.running.borrow().iter().any(|it| it.is_starting) && is_own() {
            self.start_ended.notified().await;
        }
    }

    /// Notes that a caller asks for `plan`, if the daemon started that caller. It is known by the
    /// id in its variables or, where it cleared them, by its process group.
    pub fn asks(&self, run_id: Option<&str>, pid: Option<i32>, plan: &Plan) -> Result<()> {
        let mut running = self.running.borrow_mut();
        if running.is_empty() {
            return Ok(());
        }
        let is_caller = |r: &Running| {
            Some(&*r.run_id) == run_id
                || r.group.as_ref().zip(pid).is_some_and(|(group, pid)| group.has(pid))
        };
        let Some(caller) = running.iter().position(is_caller) else { return Ok(()) };
        let wanted: Vec<Key> = plan.prefixes().flat_map(|it| [it.key(), it.listed_key()]).collect();
        let mut reached = wanted.clone();
        let mut next = 0;
        while let Some(&key) = reached.get(next) {
            if key == running[caller].step {
                return Err(Problem::new(
                    Kind::Refused,
                    "its credential_process leads back to itself through credkeep: a loop",
                    "point credential_process at another profile, or at the program that has the keys",
                ));
            }
            for awaited in running.iter().filter(|r| r.step == key).flat_map(|r| &r.awaits) {
                if !reached.contains(awaited) {
                    reached.push(*awaited);
                }
            }
            next += 1;
        }
        running[caller].awaits.extend(wanted);
        Ok(())
    }
}
