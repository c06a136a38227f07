use std::path::PathBuf;

use super::check;
use crate::client::{self, Shell};
use crate::model::call;
use crate::model::control::{Listing, Target};
use crate::model::{Id, Problem, Result, text};
use crate::platform::os;
use crate::terminal::output;

/// Choose the profile and region for this git repository, or this folder
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep use dev --region eu-west-1\n  credkeep use\n  credkeep use --clear"
)]
pub struct Args {
    /// A profile; without one, a picker opens
    #[arg(value_name = "PROFILE")]
    id: Option<String>,
    /// The project's region; alone, it changes only that
    #[arg(long)]
    region: Option<String>,
    /// Forget the selection
    #[arg(long, conflicts_with_all = ["id", "region"])]
    clear: bool,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let folder = shell.folder()?;
    let git_root = folder.ancestors().find(|above| above.join(".git").exists()).map(PathBuf::from);
    if args.clear {
        match client::call(shell, call::Unselect { folder, root: git_root })? {
            Some(workspace) => {
                output::line(format!("forgot the selection of {}", shell.paths.show(&workspace)))
            }
            None => output::say("this folder has no selection"),
        }
        return Ok(());
    }
    let id = match (args.id, &args.region) {
        (None, None) => Some(pick(shell)?.as_str().into()),
        (id, _) => id,
    };
    let call =
        call::Select { target: shell.target(id, args.region), root: git_root.unwrap_or(folder) };
    let (workspace, id): (PathBuf, Id) = client::call(shell, call)?;
    output::line(format!("{} now uses {id}", shell.paths.show(&workspace)));
    let target = Target { folder: Some(workspace), ..shell.target(Some(id.as_str().into()), None) };
    output::line(check::describe(&client::call(shell, call::Check(target))?));
    client::signer::note_unless_it_signs(shell, &id);
    Ok(())
}

fn pick(shell: &Shell) -> Result<Id> {
    let nothing = |why| {
        Problem::invalid(why, "run `credkeep use PROFILE`; `credkeep list` shows the profiles")
    };
    if !shell.on_terminal() {
        return Err(nothing("no profile was given, and the picker needs a terminal"));
    }
    let Listing { rows, recent, .. } = client::call(shell, call::List)?;
    let mut ids: Vec<Id> =
        rows.into_iter().filter(|row| row.problem.is_none()).map(|row| row.id).collect();
    ids.sort_by_key(|id| recent.iter().position(|recent| recent == id).unwrap_or(usize::MAX));
    if ids.is_empty() {
        return Err(nothing("there is no valid profile to pick"));
    }
    // With the prefix, the letters of `prod` would match `profile:default` best.
    let labels = ids.iter().map(|id| text::printable(id.short()));
    let picker =
        dialoguer::FuzzySelect::new().with_prompt("Use").items(labels).default(0).max_length(15);
    let picked = os::ignoring_interrupts(|| picker.report(false).interact_opt());
    // The picker leaves the cursor hidden after a Ctrl-C.
    let picked = picked.inspect_err(|_| drop(dialoguer::console::Term::stderr().show_cursor()));
    let picked = picked.ok().flatten().and_then(|index| ids.get(index));
    picked.cloned().ok_or_else(|| nothing("nothing was picked"))
}
