//! Credentials from a `credential_process` or a plugin, or from the session that one has saved.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::time::Duration;

use super::{Resolver, keys, process, sts};
use crate::model::step::{Keys, Process, Saved};
use crate::model::{Credentials, Plan, Problem, Result, Secret, Time};

pub const PLUGIN_PROTOCOL: (&str, &str) = ("CREDKEEP_PLUGIN_PROTOCOL", "1");
/// With less than this left, a saved session has run out, unless a helper has only just given it.
const MARGIN: Duration = Duration::from_secs(120);
const REMEMBERED: usize = 256;

/// What helpers have given: the key id, when it came, and its end, which they may not save.
#[derive(Default)]
pub struct Sessions(RefCell<VecDeque<(Secret, Time, Option<Time>)>>);

pub(super) async fn credentials(
    resolver: &Resolver,
    plan: &Plan,
    step: &Process,
) -> Result<Credentials> {
    if let Some(saved) = &step.saved
        && let Some(credentials) = Box::pin(while_it_lasts(resolver, plan, saved)).await
    {
        return Ok(credentials);
    }
    let (what, variables): (_, &[_]) = match step.plugin_revision {
        Some(_) => ("the plugin", &[PLUGIN_PROTOCOL]),
        None => ("credential_process", &[]),
    };
    let output = process::run(resolver, Some(plan), what, &step.command, variables).await?;
    let credentials = process::parse(&output).map_err(|why| {
        let hint = "it must print JSON with Version 1, AccessKeyId and SecretAccessKey";
        Problem::failed(format!("the output of {what} \"{}\" {why}", step.command.program), hint)
    })?;
    let mut sessions = resolver.sessions.0.borrow_mut();
    sessions.truncate(REMEMBERED);
    sessions.push_front((
        credentials.access_key_id.clone(),
        resolver.clock.now(),
        credentials.expiry,
    ));
    Ok(Credentials { may_carry_mfa: true, ..credentials })
}

async fn while_it_lasts(resolver: &Resolver, plan: &Plan, saved: &Saved) -> Option<Credentials> {
    let credentials =
        keys::plain(resolver, plan, &Keys { expiry: None, ..saved.keys.clone() }).await.ok()?;
    let given =
        resolver.sessions.0.borrow().iter().find(|it| it.0 == credentials.access_key_id).cloned();
    let now = resolver.clock.now();
    let is_new = given.as_ref().is_some_and(|it| now.since(it.1) < MARGIN);
    // An expiry in the file may be left over from an earlier session.
    let expiry = given.and_then(|it| it.2).or(saved.keys.expiry);
    let lasts = match expiry {
        Some(expiry) => (if is_new { now } else { now + MARGIN }) < expiry,
        None => {
            let problem = sts::identity(resolver, &saved.sts.0, &credentials).await.err();
            problem.and_then(|it| it.refusal).is_none_or(|it| !it.code.starts_with("ExpiredToken"))
        }
    };
    lasts.then_some(Credentials { expiry, ..credentials })
}
