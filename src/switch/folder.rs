//! Before each prompt: follows the folders that have a selection. It waits for no login, nor for AWS.

use super::{Given, direnv};
use crate::client::Shell;
use crate::launch::exports::{self, Change, Changes};
use crate::model::Result;
use crate::model::call::Use;
use crate::platform::env::{BEFORE_FOLDER, SEEN, SHELL_DIR, SHELL_FOLLOWS, SHELL_POLICY};
use crate::terminal::output;
use crate::workspace::Selection;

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
    /// It follows a workspace, has a session policy or `--keys`, or was started with a profile, as by `exec`.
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

/// `None` where the last prompt saw this selection too, or direnv has the say.
fn situation(
    shell: &Shell,
    seen: &str,
    selection: Option<&Selection>,
) -> Result<Option<Situation>> {
    let env = &shell.actual;
    if env.get(SEEN) == Some(seen) || direnv::sets_identity(env) {
        return Ok(None);
    }
    let (looks, has) = (shell.settings()?.looks, |name| env.get_os(name).is_some());
    Ok(Some(Situation {
        has_selection: selection.is_some(),
        needs_confirming: selection.is_some_and(|it| looks.confirms(&it.id)),
        was_switched: Given::in_variable(shell, BEFORE_FOLDER).is_some(),
        keeps_its_own: has(SHELL_FOLLOWS)
            || has(SHELL_POLICY)
            || env.is_exported("AWS_ACCESS_KEY_ID")
            || (!has(SEEN) && has(SHELL_DIR)),
    }))
}

/// Whether the hook is about to give this shell the folder's profile.
pub fn is_due(shell: &Shell) -> bool {
    let Ok((seen, selection)) = exports::selection_here(shell) else { return false };
    let situation = situation(shell, &seen, selection.as_ref()).ok().flatten();
    shell.actual.get_os(SEEN).is_some() && situation.is_some_and(|it| decide(&it) == Move::Enter)
}

pub fn changes(shell: &Shell) -> Result<Changes> {
    let (seen, selection) = exports::selection_here(shell)?;
    let (selection, before) = (selection.as_ref(), Given::in_variable(shell, BEFORE_FOLDER));
    let Some(situation) = situation(shell, &seen, selection)? else { return Ok(Vec::new()) };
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
        ..Given::default()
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
