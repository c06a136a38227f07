//! Finds a program that named another profile, and whose SDK has gone on to the endpoint all the
//! same. It would sign as the shell's id without a word.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::Semaphore;

use crate::model::{Kind, Problem, Result, Time};
use crate::platform::os;

/// An SDK comes to the endpoint at once after a failure, and tries it for some seconds.
const REMEMBERED: Duration = Duration::from_secs(10);
const MOST_TRACED: usize = 4096;
/// So that a flood of connections leaves threads for the disk.
static TRACES_AT_ONCE: Semaphore = Semaphore::const_new(4);

#[derive(Default)]
pub struct WrongProfileGuard {
    /// The programs whose `credential_process` has just failed.
    failed: RefCell<Vec<(i32, Time)>>,
    /// By the number of the connection.
    traced: RefCell<HashMap<u64, Option<Program>>>,
}

/// Its number, the caller's address, and ours.
type TcpEnds = (u64, SocketAddr, SocketAddr);

#[derive(Clone, Copy)]
struct Program {
    pid: i32,
    names_another_profile: bool,
}

/// Whether to find out which program this is. The Rust SDK names no agent.
pub fn is_traced(agent: &[u8], after_a_failure: bool) -> bool {
    let is = |names: &[&str]| names.iter().any(|name| agent.starts_with(name.as_bytes()));
    // These stop at a profile that fails, so they come here only for the id itself.
    !is(&["python-urllib3", "Botocore"])
        && (after_a_failure
            || agent.is_empty()
            || is(&["aws-sdk-", "Go-http-client", "object_store"]))
}

impl WrongProfileGuard {
    /// Notes the program that is so many processes `above` this one. Returns whether it was found.
    pub fn failed(&self, process: i32, above: RangeInclusive<usize>, now: Time) -> bool {
        let line = std::iter::successors(Some(process), |pid| os::parent_of(*pid));
        let programs: Vec<_> =
            line.take(above.end().saturating_add(1).min(3)).skip(*above.start()).collect();
        let mut failed = self.failed.borrow_mut();
        failed.retain(|(_, until)| now < *until);
        failed.extend(programs.iter().map(|pid| (*pid, now + REMEMBERED)));
        !programs.is_empty()
    }

    /// Once for each connection, since it takes I/O, and a process's variables do not change.
    async fn trace(&self, (number, theirs, ours): TcpEnds) -> Option<Program> {
        if let Some(known) = self.traced.borrow().get(&number) {
            return *known;
        }
        let find = move || {
            let pid = os::owner_of_connection(theirs, ours)?;
            let variables = os::variables_of(pid).unwrap_or_default();
            Some(Program { pid, names_another_profile: variables.names_another_profile() })
        };
        let _turn = TRACES_AT_ONCE.acquire().await;
        let program = tokio::task::spawn_blocking(find).await.ok().flatten();
        let mut traced = self.traced.borrow_mut();
        if traced.len() >= MOST_TRACED {
            traced.clear();
        }
        *traced.entry(number).or_insert(program)
    }

    pub async fn check(&self, agent: &[u8], now: Time, connection: Option<TcpEnds>) -> Result<()> {
        let has_failed = |pid: Option<i32>| {
            self.failed.borrow().iter().any(|it| now < it.1 && pid.is_none_or(|pid| pid == it.0))
        };
        let Some(connection) = connection.filter(|_| is_traced(agent, has_failed(None))) else {
            return Ok(());
        };
        let is_wrong = |it: Program| it.names_another_profile || has_failed(Some(it.pid));
        if !self.trace(connection).await.is_some_and(is_wrong) {
            return Ok(());
        }
        Err(Problem::new(
            Kind::Forbidden,
            "this program named another profile than the shell's, and its SDK got nothing from it",
            "run `credkeep check PROFILE`, or start the program with `credkeep exec PROFILE`",
        ))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_unknown_client_is_traced_only_after_a_failure_and_botocore_never() {
        for (agent, traced) in [
            ("aws-sdk-java/2", [true, true]),
            ("Go-http-client/1.1", [true, true]),
            ("", [true, true]),
            ("curl/8", [false, true]),
            ("python-urllib3/2", [false, false]),
        ] {
            assert_eq!([false, true].map(|it| is_traced(agent.as_bytes(), it)), traced, "{agent}");
        }
    }
}
