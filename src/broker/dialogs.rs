//! For a program that has no terminal: an MFA code by `prompt_command`, and a browser by `open_login`.

use std::cell::RefCell;
use std::collections::HashMap;
use std::path::PathBuf;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::Mutex;

use super::caller::Caller;
use crate::cache::{Asker, Held};
use crate::model::plan::Key;
use crate::model::step::Command;
use crate::model::{Id, Need, Problem, Result, Secret, Time};
use crate::resolve::process;

/// After a dialog that gave no good code, so that a retrying SDK does not bring it straight back.
const PAUSE: Duration = Duration::from_secs(60);
/// After a tab that nobody approved.
const PAUSE_AFTER_LOGIN: Duration = Duration::from_secs(3600);
const WRONG_CODES: usize = 3;

#[derive(Default)]
pub struct Dialogs {
    /// By step: when the next dialog may open. The lock is held while one is open.
    codes: RefCell<HashMap<Key, Rc<Mutex<Time>>>>,
    /// The same, by the file of a sign-in.
    logins: RefCell<HashMap<PathBuf, Rc<Mutex<Time>>>>,
}

fn code_due(result: &Result<Rc<Held>>) -> Option<(&Problem, &str, Key)> {
    let problem = result.as_ref().err()?;
    let Need::MfaCode { serial, step } = problem.need.as_deref()? else { return None };
    Some((problem, serial, *step))
}

impl Dialogs {
    /// The request is not kept waiting: a person takes longer than an SDK gives it.
    pub fn open_login_if_due(&self, caller: &Caller, id: &Id, result: &Result<Rc<Held>>) {
        let need = result.as_ref().err().and_then(|problem| problem.need.as_deref());
        let Some(Need::Portal(portal)) = need.filter(|_| caller.settings().open_login) else {
            return;
        };
        let next = self.logins.borrow_mut().entry(portal.cache_file.clone()).or_default().clone();
        let (resolver, id) = (caller.resolver(), id.clone());
        tokio::task::spawn_local(async move {
            let Some(mut next) = next.try_lock().ok().filter(|next| resolver.clock.now() >= **next)
            else {
                return;
            };
            let program =
                std::env::current_exe().unwrap_or_default().to_string_lossy().into_owned();
            let arguments = ["login", "--", id.as_str()].map(Secret::new).into();
            let login = Command { program, arguments, script: None };
            if let Err(problem) = process::run_dialog(&resolver, "open_login", &login, &[]).await {
                tracing::warn!("{problem}");
                *next = resolver.clock.now() + PAUSE_AFTER_LOGIN;
            }
        });
    }

    /// The id's credentials, for a program's request.
    pub async fn credentials(
        &self,
        caller: &Rc<Caller>,
        id: &Id,
        region: Option<&str>,
    ) -> Result<Rc<Held>> {
        let result = caller.credentials(id, region, Asker::Program).await;
        self.open_login_if_due(caller, id, &result);
        let Some((.., step)) =
            code_due(&result).filter(|_| caller.settings().prompt_command.is_some())
        else {
            return result;
        };
        let next = self.codes.borrow_mut().entry(step).or_default().clone();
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
