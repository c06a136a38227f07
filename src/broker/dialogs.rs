//! Asks for an MFA code with the setting `prompt_command`, for a program that has no terminal.

use std::cell::RefCell;
use std::collections::HashMap;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Mutex;

use super::caller::Caller;
use crate::cache::{Asker, Held};
use crate::model::plan::Key;
use crate::model::{Id, Need, Problem, Result, Secret, Time};
use crate::resolve::process;

/// After a dialog that gave no good code, so that a retrying SDK does not bring it straight back.
const PAUSE: Duration = Duration::from_secs(60);
const WRONG_CODES: usize = 3;

/// By step: when the next dialog may open. The lock is held while one is open.
#[derive(Default)]
pub struct Dialogs(RefCell<HashMap<Key, Rc<Mutex<Time>>>>);

fn code_due(result: &Result<Rc<Held>>) -> Option<(&Problem, &str, Key)> {
    let problem = result.as_ref().err()?;
    let Need::MfaCode { serial, step } = problem.need.as_deref()? else { return None };
    Some((problem, serial, *step))
}

impl Dialogs {
    /// The id's credentials, for a program's request.
    pub async fn credentials(
        &self,
        caller: &Rc<Caller>,
        id: &Id,
        region: Option<&str>,
    ) -> Result<Rc<Held>> {
        let result = caller.credentials(id, region, Asker::Program).await;
        let Some((.., step)) =
            code_due(&result).filter(|_| caller.settings().prompt_command.is_some())
        else {
            return result;
        };
        let next = self.0.borrow_mut().entry(step).or_default().clone();
        // A task of its own, since the SDK gives up long before the person has typed.
        let (caller, id, region) = (caller.clone(), id.clone(), region.map(String::from));
        let asking =
            async move { ask(&caller, &id, region.as_deref(), &mut *next.lock().await).await };
        tokio::task::spawn_local(asking).await.unwrap_or(result)
    }
}

async fn ask(caller: &Caller, id: &Id, region: Option<&str>, next: &mut Time) -> Result<Rc<Held>> {
    let (clock, settings) = (&caller.engine.clock, caller.settings());
    let mut result = caller.credentials(id, region, Asker::Program).await;
    let Some(command) = settings.prompt_command.as_ref().filter(|_| clock.now() >= *next) else {
        return result;
    };
    for _ in 0..WRONG_CODES {
        let Some((problem, serial, step)) = code_due(&result) else { return result };
        let variables = [
            ("CREDKEEP_LOGIN_ID", id.as_str()),
            ("CREDKEEP_LOGIN_MESSAGE", &problem.message),
            ("CREDKEEP_MFA_SERIAL", serial),
        ];
        match process::run_dialog(&caller.resolver(), "prompt_command", command, &variables).await {
            Ok(code) if !code.trim_ascii().is_empty() => {
                caller.engine.codes.offer(step, Secret::new(String::from_utf8_lossy(&code)));
            }
            cancelled => {
                cancelled.inspect_err(|problem| tracing::warn!("{problem}")).ok();
                break;
            }
        }
        result = caller.credentials(id, region, Asker::Person).await;
        caller.engine.codes.withdraw(step);
    }
    if result.is_err() {
        *next = clock.now() + PAUSE;
    }
    result
}
