use std::path::PathBuf;

use super::check;
use crate::client::{self, Shell};
use crate::model::call;
use crate::model::control::Target;
use crate::model::{Id, Problem, Result};
use crate::person::picker;
use crate::platform::file;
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
    let git_root =
        folder.ancestors().find(|above| file::exists(&above.join(".git"))).map(PathBuf::from);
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
    if !crate::switch::folder::is_due(shell) {
        client::signer::note_unless_it_signs(shell, &id);
    }
    Ok(())
}

fn pick(shell: &Shell) -> Result<Id> {
    if !shell.is_typed() {
        let hint = "run `credkeep use PROFILE`; `credkeep list` shows the profiles";
        return Err(Problem::invalid(
            "no profile was given, and the picker needs a terminal",
            hint,
        ));
    }
    picker::pick(shell, "Use", picker::usable(client::call(shell, call::Find(Vec::new()))?))
}
