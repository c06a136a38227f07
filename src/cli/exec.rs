use std::ffi::OsString;
use std::io::ErrorKind;
use std::os::unix::process::CommandExt;
use std::process::{Command, ExitCode};

use super::{Shell, output, person};
use crate::model::{Problem, Result};

/// Run a command with an id's credentials, kept fresh for as long as it runs
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep exec dev -- python app.py")]
pub struct Args {
    #[command(flatten)]
    open: person::Open,
    /// The command and its arguments
    #[arg(last = true, required = true, value_name = "CMD")]
    command: Vec<OsString>,
}

/// Becomes the command, so that signals, terminal and exit code are its own.
pub fn run(shell: &Shell, args: Args) -> Result<ExitCode> {
    let mut words = args.command.iter();
    let mut command = Command::new(words.next().cloned().unwrap_or_default());
    for (name, value) in args.open.changes(shell)? {
        match value {
            Some(value) => command.env(name, value),
            None => command.env_remove(name),
        };
    }
    let error = command.args(words).exec();
    let message = format!("cannot run {}: {error}", command.get_program().display());
    output::error(&Problem::failed(message, "check its name, its mode and PATH"));
    // As a shell reports it.
    Ok(if error.kind() == ErrorKind::NotFound { 127 } else { 126 }.into())
}
