//! Finds a process that waits, through the daemon, for itself.
//!
//! Two ids can call each other from both ends at once, so the chain of callers does not show the
//! loop. The daemon keeps who waits for whom instead.

use std::cell::RefCell;

use crate::model::plan::Key;
use crate::model::{Kind, Plan, Problem, Result};
use crate::platform::os::Group;

#[derive(Default)]
pub struct Loops {
    running: RefCell<Vec<Running>>,
}

struct Running {
    step: Key,
    mark: String,
    group: Option<Group>,
    awaits: Vec<Key>,
}

/// One run of a program, until this is dropped.
pub(super) struct Watch<'a>(&'a Loops, &'a str);

impl Watch<'_> {
    pub fn has_group(&self, group: &Group) {
        let mut running = self.0.running.borrow_mut();
        running
            .iter_mut()
            .filter(|it| it.mark == self.1)
            .for_each(|it| it.group = Some(group.clone()));
    }
}

impl Drop for Watch<'_> {
    fn drop(&mut self) {
        self.0.running.borrow_mut().retain(|running| running.mark != self.1);
    }
}

impl Loops {
    pub(super) fn watch<'a>(&'a self, step: Key, mark: &'a str) -> Watch<'a> {
        self.running.borrow_mut().push(Running {
            step,
            mark: mark.into(),
            group: None,
            awaits: Vec::new(),
        });
        Watch(self, mark)
    }

    /// Notes that a caller asks for `plan`, if the daemon started that caller. It is known by the
    /// mark in its variables or, where it cleared them, by its process group.
    pub fn asks(&self, mark: Option<&str>, pid: Option<i32>, plan: &Plan) -> Result<()> {
        let mut running = self.running.borrow_mut();
        if running.is_empty() {
            return Ok(());
        }
        let is_caller = |r: &Running| {
            Some(&*r.mark) == mark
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
                    "point credential_process at another id, or at the program that has the keys",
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
