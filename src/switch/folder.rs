//! Before each prompt: follows the folders that have a selection. It waits for no login, nor for AWS.

use super::Given;
use crate::client::Shell;
use crate::launch::exports::{self, Change, Changes};
use crate::model::Result;
use crate::model::call::Use;
use crate::platform::env::{BEFORE_FOLDER, SHELL_DIR, SHELL_FOLLOWS, SHELL_POLICY};
use crate::platform::state::Stored;
use crate::terminal::output;
use crate::workspace::{Selection, Selections};

/// Stands for the selection that the last prompt saw.
pub const SEEN: &str = "CREDKEEP_FOLDER";
const NO_SELECTION: &str = "none";

#[derive(Debug, PartialEq)]
enum Move {
    Stay,
    Enter,
    PutBack,
}

struct Situation {
    has_selection: bool,
    needs_confirming: bool,
    /// What the shell has came from a folder.
    was_switched: bool,
    /// It follows a workspace, has a session policy, or was started with a profile, as by `exec`.
    keeps_its_own: bool,
}

fn decide(it: &Situation) -> Move {
    if it.keeps_its_own {
        Move::Stay
    } else if it.has_selection && !it.needs_confirming {
        Move::Enter
    } else if it.was_switched {
        Move::PutBack
    } else {
        Move::Stay
    }
}

pub fn changes(shell: &Shell) -> Result<Changes> {
    let (env, selections) = (&shell.actual, Selections::load(&shell.paths)?);
    let here = shell.folder().ok().and_then(|folder| selections.nearest(&folder));
    let seen = here.map_or(NO_SELECTION.into(), |(folder, it)| {
        format!(
            "{} {} {}",
            it.id.as_str(),
            it.region.as_deref().unwrap_or_default(),
            folder.display()
        )
    });
    if env.get(SEEN) == Some(&seen) {
        return Ok(Vec::new());
    }
    let (selection, before) = (here.map(|(_, it)| it), Given::in_variable(shell, BEFORE_FOLDER));
    let looks = shell.settings()?.looks;
    let has = |name| env.get_os(name).is_some();
    let situation = Situation {
        has_selection: selection.is_some(),
        needs_confirming: selection.is_some_and(|it| looks.confirms(&it.id)),
        was_switched: before.is_some(),
        keeps_its_own: has(SHELL_FOLLOWS) || has(SHELL_POLICY) || (!has(SEEN) && has(SHELL_DIR)),
    };
    let mut changes = match (decide(&situation), selection) {
        (Move::Enter, Some(selection)) => enter(shell, selection, before),
        (Move::PutBack, _) => put_back(shell, before),
        _ => Vec::new(),
    };
    if let Some(selection) =
        selection.filter(|_| situation.needs_confirming && !situation.keeps_its_own)
    {
        let name = crate::model::text::shell_word(selection.id.short());
        output::say(format!(
            "credkeep: this folder has {name}, which asks first: `credkeep switch {name}`"
        ));
    }
    changes.push(exports::set(SEEN, seen));
    Ok(changes)
}

fn enter(shell: &Shell, selection: &Selection, before: Option<Given>) -> Changes {
    let given = Given {
        id: Some(selection.id.as_str().into()),
        region: selection.region.clone(),
        bare: false,
    };
    match given.give(shell, Use::Folder) {
        Ok(mut changes) => {
            output::say(format!("credkeep: {}, for this folder", given.name()));
            changes
                .retain(|(name, change)| name != BEFORE_FOLDER || !matches!(change, Change::Unset));
            changes.push(exports::set(
                BEFORE_FOLDER,
                before.unwrap_or_else(|| Given::of(shell)).text(),
            ));
            changes
        }
        Err(problem) => {
            output::warning(problem.to_string());
            put_back(shell, before)
        }
    }
}

/// Where that fails, the shell still must not keep the folder's profile.
fn put_back(shell: &Shell, before: Option<Given>) -> Changes {
    let Some(before) = before else { return Vec::new() };
    match before.give(shell, Use::Folder) {
        Ok(changes) => {
            output::say(format!("credkeep: back to {}", before.name()));
            changes
        }
        Err(problem) => {
            output::warning(problem.to_string());
            exports::to_undo(shell)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_that_asks_first_takes_away_another_folders_profile_but_not_the_users_own() {
        let decided = |needs_confirming, was_switched, keeps_its_own| {
            decide(&Situation {
                has_selection: true,
                needs_confirming,
                was_switched,
                keeps_its_own,
            })
        };
        assert_eq!(decided(false, false, false), Move::Enter);
        assert_eq!(decided(true, true, false), Move::PutBack);
        assert_eq!(decided(true, false, false), Move::Stay);
        assert_eq!(decided(false, true, true), Move::Stay);
    }
}
