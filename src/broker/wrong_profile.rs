//! Finds a program that named another profile, and whose SDK has gone on to the endpoint all the
//! same. It would sign as the shell's id without a word.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::model::{Kind, Problem, Result, Time};
use crate::platform::os;

/// An SDK comes to the endpoint at once after a failure, and tries it for some seconds.
const REMEMBERED: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct WrongProfileGuard {
    /// The programs whose `credential_process` has just failed.
    failed: RefCell<Vec<(i32, Time)>>,
}

/// Whether to find out which program this is. The Rust SDK names no agent.
fn is_traced(agent: &[u8], after_a_failure: bool) -> bool {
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

    /// `connection` gives the caller's address, then ours. Finding the caller takes I/O, so it is
    /// done only for an SDK that is known to go on, or just after a failure.
    pub async fn check(
        &self,
        agent: &[u8],
        now: Time,
        connection: impl FnOnce() -> Option<(SocketAddr, SocketAddr)>,
    ) -> Result<()> {
        let failed: Vec<_> =
            self.failed.borrow().iter().filter(|it| now < it.1).map(|it| it.0).collect();
        if !is_traced(agent, !failed.is_empty()) {
            return Ok(());
        }
        let Some((theirs, ours)) = connection() else { return Ok(()) };
        let is_wrong = move || {
            let pid = os::owner_of_connection(theirs, ours)?;
            Some(failed.contains(&pid) || os::variables_of(pid)?.names_another_profile())
        };
        if Box::pin(tokio::task::spawn_blocking(is_wrong)).await.ok().flatten() != Some(true) {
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
