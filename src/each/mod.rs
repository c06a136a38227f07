//! `each`: one command as many profiles, several at a time.

use std::ffi::OsString;
use std::process::{Output, Stdio};

use std::sync::{Mutex, PoisonError};

use crate::client::{self, Shell};
use crate::launch::{Options, exports, program};
use crate::model::call::{self, Use};
use crate::model::control::{Client, Row};
use crate::model::{Id, Need, Problem, Result};
use crate::person::Person;
use crate::resolve::aws;

pub struct Run {
    pub id: Id,
    pub region: Option<String>,
}

/// An invalid profile counts too, so that it fails by name and is not left out unseen.
pub fn matching(rows: &[Row], patterns: &[String]) -> Result<Vec<Id>> {
    if let Some(unused) = patterns.iter().find(|it| !rows.iter().any(|row| row.id.matches(it))) {
        let hint = "`credkeep list` shows the names; quote a pattern, as in '*-prod-*'";
        return Err(Problem::invalid(format!("no profile matches \"{unused}\""), hint));
    }
    let ids = rows.iter().map(|row| &row.id);
    Ok(ids.filter(|id| patterns.iter().any(|it| id.matches(it))).cloned().collect())
}

struct Runner<'a> {
    shell: &'a Shell,
    command: &'a [OsString],
    /// But for its target.
    open: call::Open,
    /// Held while a person is asked. It has what they did not give, so that they are asked once.
    declined: Mutex<Vec<Need>>,
}

impl Runner<'_> {
    fn open(&self, run: &Run) -> Result<Client> {
        let target = self.shell.target(Some(run.id.as_str().into()), run.region.clone());
        let open = |mfa_code| call::Open { target: target.clone(), mfa_code, ..self.open.clone() };
        let result = client::call(self.shell, open(None));
        let Some(need) = result.as_ref().err().and_then(|problem| problem.need.as_deref()) else {
            return result;
        };
        let mut declined = self.declined.lock().unwrap_or_else(PoisonError::into_inner);
        if declined.contains(need) {
            return result;
        }
        let person =
            Person { shell: self.shell, asked_to_log_in: false, browser: &Default::default() };
        person
            .assist(&target, None, open)
            .inspect_err(|it| declined.extend(it.need.as_deref().cloned()))
    }

    fn open_patiently(&self, run: &Run) -> Result<Client> {
        let mut tries = 0;
        loop {
            tries += 1;
            match (self.open(run), aws::pause_after_throttling(tries)) {
                (Err(problem), Some(pause)) if problem.is_throttled => std::thread::sleep(pause),
                (result, _) => return result,
            }
        }
    }

    fn run(&self, run: &Run) -> Result<Output> {
        let mut command = program::command(self.shell, self.command);
        exports::give_to(&mut command, self.shell, &self.open_patiently(run)?);
        let output = command.stdin(Stdio::null()).output();
        output.map_err(|error| program::cannot_run(&program::name(&command), &error))
    }
}

/// `ended` gets each run as it ends, on this thread.
pub fn run_all(
    shell: &Shell,
    runs: &[Run],
    command: &[OsString],
    jobs: usize,
    ended: impl FnMut(&Run, Result<Output>),
) -> Result<()> {
    let mut connection = client::started(shell)?;
    let hold = connection.call(shell, &call::Hold, client::PROMPTLY)?;
    let open = Options::default().call(shell, None, Use::Held(hold.clone()))?;
    let runner = Runner { shell, command, open, declined: Mutex::default() };
    client::parallel::for_each(runs, jobs, |run| runner.run(run), ended);
    client::call(shell, call::Release(hold)).map(drop)
}
