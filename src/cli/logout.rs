use crate::client::{self, Shell};
use crate::model::Result;
use crate::model::call;
use crate::model::control::SignedOut;
use crate::terminal::output;

/// Sign out, and forget all credentials that came from that sign-in
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep logout dev")]
pub struct Args {
    /// A profile, or another name from `credkeep list`
    #[arg(value_name = "PROFILE")]
    id: Option<String>,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let SignedOut { id, ended } =
        client::call_or_read(shell, call::Logout(shell.target(args.id, None)))?;
    match ended.is_empty() {
        true => output::line(format!("{id} has no sign-in; its cached credentials are dropped")),
        false => output::line(format!("{id}: ended {}", ended.join(" and "))),
    }
    Ok(())
}
