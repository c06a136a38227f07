use crate::client::{self, Shell};
use crate::model::Result;
use crate::terminal::output;

/// Stop the daemon, once it has answered the requests in flight
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep stop")]
pub struct Args {}

pub fn run(shell: &Shell) -> Result<()> {
    output::say(if client::stop(shell)? { "stopped" } else { "the daemon is not running" });
    Ok(())
}
