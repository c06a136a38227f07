use super::{Shell, client, output};
use crate::model::Result;
use crate::model::control::Call;

/// Stop the daemon, once it has answered the requests in flight
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep stop")]
pub struct Args {}

pub fn run(shell: &Shell) -> Result<()> {
    output::say(if stop(shell)? { "stopped" } else { "the daemon is not running" });
    Ok(())
}

/// Returns when the daemon has gone, with whether there was one.
pub fn stop(shell: &Shell) -> Result<bool> {
    let Some(mut connection) = client::connect(shell)? else { return Ok(false) };
    connection.call::<()>(shell, Call::Stop, client::PROMPTLY)?;
    connection.lines().for_each(drop);
    Ok(true)
}
