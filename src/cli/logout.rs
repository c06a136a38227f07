use crate::client::{self, Shell};
use crate::model::Result;
use crate::model::call;
use crate::model::control::SignedOut;
use crate::terminal::output;

/// End an id's sign-in, and drop all that came from it
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep logout dev")]
pub struct Args {
    /// A profile name, or kind:name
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
