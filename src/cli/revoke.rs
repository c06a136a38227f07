use crate::client::{self, Shell};
use crate::model::Result;
use crate::model::call;
use crate::terminal::output;

/// End a grant at once
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  credkeep revoke ci\n  credkeep revoke --all")]
pub struct Args {
    /// A name from `credkeep grant --list`
    #[arg(required_unless_present = "all")]
    grant: Option<String>,
    /// End every grant, with the tokens that `env` and `exec` gave out
    #[arg(long, conflicts_with = "grant")]
    all: bool,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let names: Vec<String> = client::call(shell, call::Revoke { name: args.grant })?;
    names.iter().for_each(|name| output::line(format!("revoked {name}")));
    output::note("credentials that a program has already fetched work at AWS until they expire");
    Ok(())
}
