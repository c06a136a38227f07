use std::io::IsTerminal;

use crate::client::{self, Shell};
use crate::model::{Result, call};
use crate::store::command::unlock;
use crate::terminal::{output, prompt};

/// Open the encrypted store with its passphrase, or make it
#[derive(clap::Args)]
#[command(
    after_help = "The passphrase comes from the setting passphrase_command, else from stdin or a prompt.\n\nExample:\n  credkeep unlock"
)]
pub struct Unlock;

/// Lock the encrypted store, and forget the credentials from its keys
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep lock")]
pub struct Lock;

pub fn unlock(shell: &Shell) -> Result<()> {
    unlock::unlock(shell, || {
        (!std::io::stdin().is_terminal()).then(prompt::read_stdin).transpose()
    })?;
    output::line("the store is unlocked, until `credkeep lock` or the daemon's end");
    Ok(())
}

/// It starts a daemon if need be, which then opens nothing by itself.
pub fn lock(shell: &Shell) -> Result<()> {
    client::call(shell, call::Lock)?;
    output::line("the store is locked");
    Ok(())
}
