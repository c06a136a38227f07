use crate::client::{self, Shell};
use crate::model::Result;
use crate::model::call;
use crate::model::control::Listing;
use crate::terminal::output;

/// List your profiles, and other identities such as stored keys
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep list --all")]
pub struct Args {
    /// Add the invalid ones, each with its problem
    #[arg(long)]
    all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let Listing { mut rows, warnings, old_keys, .. } = client::call_or_read(shell, call::List)?;
    warnings.iter().for_each(output::warning);
    old_keys.iter().for_each(|old| output::warning(old.to_string()));
    let hidden = rows.extract_if(.., |row| row.problem.is_some() && !args.all).count();
    if args.json {
        output::json(&rows);
        return Ok(());
    }
    if hidden > 0 {
        output::note(format!("{hidden} invalid left out; `credkeep list --all` says why"));
    } else if rows.is_empty() {
        let config = shell.paths.show(&shell.paths.aws_config);
        output::note(format!(
            "there are no profiles yet; add one to {config}, or try `credkeep serve --sample`"
        ));
    }
    let cells = |row: crate::model::control::Row| {
        let problem = row.problem.map(|problem| format!("invalid: {problem}"));
        vec![row.id.to_string(), row.region.unwrap_or_default(), problem.unwrap_or_default()]
    };
    output::table(&rows.into_iter().map(cells).collect::<Vec<_>>());
    Ok(())
}
