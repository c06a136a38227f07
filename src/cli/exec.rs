use std::ffi::OsString;
use std::io::ErrorKind;
use std::process::ExitCode;

use crate::client::Shell;
use crate::launch::Open;
use crate::launch::exports::{self};
use crate::model::call::Use;
use crate::model::{Problem, Result};
use crate::person::picker;
use crate::platform::os;
use crate::terminal::output;

/// Run a command with a profile's credentials, kept fresh for as long as it runs
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep exec dev -- python app.py\n  credkeep exec dev\n  credkeep exec dev --keys -- docker run -e AWS_ACCESS_KEY_ID -e AWS_SECRET_ACCESS_KEY -e AWS_SESSION_TOKEN app"
)]
pub struct Args {
    #[command(flatten)]
    pub open: Open,
    /// The command and its arguments [default: your shell]
    #[arg(last = true, value_name = "CMD")]
    pub command: Vec<OsString>,
}

pub fn run(shell: &Shell, args: Args) -> Result<ExitCode> {
    let mut words = args.command.iter().map(OsString::as_os_str);
    let program = words.next().map_or_else(|| os::default_shell(&shell.env), Into::into);
    let (mut command, client) = (
        os::command(&program, &shell.env, "".as_ref()),
        picker::if_none_is_named(shell, args.open.id.clone(), |id| {
            args.open.options.client(shell, id, Use::Program)
        })?,
    );
    exports::give_to(&mut command, shell, &client);
    if args.command.is_empty() && shell.on_terminal() {
        output::note(format!("this is a new shell for {}; `exit` leaves it", client.id));
    }
    shell.show_notices();
    let error = os::hand_over(command.args(words));
    let message = format!("cannot run {}: {error}", command.get_program().display());
    output::error(&Problem::failed(message, "check its name, its mode and PATH"));
    // As a shell reports it.
    Ok(if error.kind() == ErrorKind::NotFound { 127 } else { 126 }.into())
}
