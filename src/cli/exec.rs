use std::ffi::OsString;

use std::process::ExitCode;

use crate::client::Shell;
use crate::launch::by_file::Held;
use crate::launch::{Open, exports, program};
use crate::model::Result;
use crate::model::call::Use;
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
    /// How credentials reach the command; a file suits a sandbox with no sockets
    #[arg(long, value_enum, conflicts_with_all = ["follow", "keys", "bare", "lease"])]
    via: Option<Via>,
    /// The command and its arguments [default: your shell]
    #[arg(last = true, value_name = "CMD")]
    pub command: Vec<OsString>,
}

#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
enum Via {
    Endpoint,
    File,
}

pub fn run(shell: &Shell, Args { mut open, via, command: words }: Args) -> Result<ExitCode> {
    let mut command = program::command(shell, &words);
    let name = open.options.starts.insert(program::name(&command)).clone();
    let Open { id, options } = open;
    if via == Some(Via::File) {
        let shell = &options.narrowing.apply(shell)?;
        let held = picker::if_none_is_named(shell, id, |id| Held::open(shell, &options, id, None))?;
        exports::give_to(&mut command, shell, &held.client);
        return held.run(command, drop);
    }
    let client = picker::if_none_is_named(shell, id, |id| options.client(shell, id, Use::Program))?;
    exports::give_to(&mut command, shell, &client);
    if words.is_empty() && shell.on_terminal() {
        output::note(format!("this is a new shell for {}; `exit` leaves it", client.id));
    }
    shell.show_notices();
    Ok(program::not_started(&name, &os::hand_over(&mut command)))
}
