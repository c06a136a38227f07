//! `switch`: the changes that give the present shell a profile. The hook's function applies them.

mod direnv;
pub mod folder;
pub mod segment;

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use crate::client::{self, Shell};
use crate::launch::Options;
use crate::launch::exports::{self, Changes};
use crate::model::call::{self, Use};
use crate::model::{Id, Policy, Problem, Result};
use crate::person::picker;
use crate::platform::env::{SHELL_FOLLOWS, SHELL_ID, SHELL_REGION};
use crate::terminal::{output, profiles};

/// What the shell had before its last `switch`.
const LAST: &str = "CREDKEEP_LAST";

/// What credkeep has given a shell, as far as that can be given again.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Given {
    id: Option<String>,
    region: Option<String>,
    bare: bool,
    policy: Option<Arc<Policy>>,
}

impl Given {
    fn of(shell: &Shell) -> Self {
        let env = &shell.actual;
        // Keys or a profile that the user has set since are what signs.
        if env.get_os("AWS_ACCESS_KEY_ID").is_some() && !env.is_exported("AWS_ACCESS_KEY_ID") {
            return Self::default();
        }
        let named = env.profile().filter(|_| env.names_another_profile());
        let id = named.map(|name| format!("profile:{name}")).or(env.get(SHELL_ID).map(Into::into));
        let set_since =
            env.get("AWS_REGION").filter(|_| id.is_some() && !env.is_exported("AWS_REGION"));
        let region = set_since.or(env.get(SHELL_REGION)).map(Into::into);
        Self {
            bare: id.is_some() && !env.is_exported("AWS_CONFIG_FILE"),
            id,
            region,
            policy: shell.policy(),
        }
    }

    fn in_variable(shell: &Shell, name: &str) -> Option<Self> {
        serde_json::from_str(shell.actual.get(name)?).ok()
    }

    fn text(&self) -> String {
        serde_json::to_string(self).unwrap_or_default()
    }

    fn give(&self, shell: &Shell, used_for: Use) -> Result<Changes> {
        if self.id.is_none() {
            return Ok(exports::to_undo(shell));
        }
        let mut options = Options::default();
        (options.region, options.bare) = (self.region.clone(), self.bare.then_some(true));
        let narrowed = shell.asking_for(self.policy.clone());
        Ok(exports::to_use(shell, &options.client_as_it_is(&narrowed, self.id.clone(), used_for)?))
    }

    fn name(&self) -> &str {
        self.id
            .as_deref()
            .map_or("no profile from credkeep", |id| id.strip_prefix("profile:").unwrap_or(id))
    }
}

fn with_last(shell: &Shell, mut changes: Changes) -> Changes {
    let before = Given::of(shell);
    let after = exports::applied(&changes, &shell.actual);
    if (after.get(SHELL_ID), after.get(SHELL_REGION))
        != (before.id.as_deref(), before.region.as_deref())
        && shell.actual.get_os(SHELL_FOLLOWS).is_none()
    {
        changes.push(exports::set(LAST, before.text()));
    }
    changes
}

pub fn off(shell: &Shell) -> Changes {
    output::say("this shell now has no profile from credkeep");
    with_last(shell, exports::to_undo(shell))
}

pub fn back(shell: &Shell) -> Result<Changes> {
    let none = || Problem::invalid("this shell has not switched yet", "run `credkeep switch`");
    let last = Given::in_variable(shell, LAST).ok_or_else(none)?;
    picker::confirm(shell, "Switch to", &last.id.as_deref().map(|id| Id::parse(id, |_| true)))?;
    let changes = last.give(shell, Use::Switch)?;
    output::say(format!("this shell now has {}", last.name()));
    Ok(with_last(shell, changes))
}

pub fn to(shell: &Shell, words: &[String], options: &Options) -> Result<Changes> {
    let id = if options.follow { None } else { Some(choose(shell, words)?) };
    picker::confirm(shell, "Switch to", &id)?;
    let client = options.client(shell, id.map(|id| id.as_str().into()), Use::Switch)?;
    if options.follow {
        picker::confirm(shell, "Switch to", [&client.id])?;
    }
    output::say(format!("this shell now has {} in {}", client.id.short(), client.region));
    Ok(with_last(shell, exports::to_use(shell, &client)))
}

fn choose(shell: &Shell, words: &[String]) -> Result<Id> {
    let listing = client::call(shell, call::Find(words.into()))?;
    // An invalid one is not passed over: its own error says what to mend.
    if let ([row], false) = (&listing.rows[..], words.is_empty()) {
        return Ok(row.id.clone());
    }
    let rows = picker::usable(listing);
    if rows.is_empty() && words.is_empty() {
        return Err(Problem::invalid("there are no profiles yet", "run `credkeep setup`"));
    } else if rows.is_empty() {
        let message = format!("no valid profile matches \"{}\"", words.join(" "));
        return Err(Problem::invalid(
            message,
            "`credkeep list` shows them, and `credkeep switch` alone lets you pick",
        ));
    } else if shell.is_typed() {
        return picker::pick(shell, "Switch to", rows);
    }
    profiles::lines(&rows, usize::MAX / 2).iter().for_each(output::say);
    Err(Problem::invalid(
        format!("{} profiles match, so nothing was changed", rows.len()),
        "add a word, or give a whole name",
    ))
}
