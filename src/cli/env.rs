use crate::client::Shell;
use crate::launch::Open;
use crate::launch::exports::{self, Change};
use crate::launch::syntax::{self, Format};
use crate::model::Result;
use crate::model::call::Use;
use crate::platform::env::OVERRIDING_VARIABLES;
use crate::terminal::output;

/// Print the variables that point SDKs at a profile
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  eval \"$(credkeep env dev)\"\n  credkeep env dev --format fish | source\n  credkeep env dev --format powershell | Invoke-Expression\n  eval \"$(credkeep env --unset)\""
)]
pub struct Args {
    #[command(flatten)]
    open: Open,
    /// The syntax to print [default: sh; on Windows, that of the shell that runs this]
    #[arg(long, value_enum)]
    format: Option<Format>,
    /// Print the commands that undo it
    #[arg(long)]
    unset: bool,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let format = args.format.unwrap_or_else(Format::native);
    if args.unset {
        return syntax::print(&exports::to_undo(shell), &shell.actual, format, true);
    }
    let client = args.open.options.client(shell, args.open.id, Use::Program)?;
    let is_file = matches!(format, Format::Dotenv | Format::Json);
    if let Some(keys) = client.keys.as_ref().filter(|_| is_file) {
        return syntax::print(&exports::to_carry(&client, keys), &shell.actual, format, false);
    }
    let changes = exports::to_use(shell, &client);
    let is_unset =
        |name: &str| changes.iter().any(|it| it.0 == name && matches!(it.1, Change::Unset));
    let winning: Vec<_> = OVERRIDING_VARIABLES
        .into_iter()
        .filter(|name| shell.actual.get_os(name).is_some() && is_unset(name))
        .collect();
    if is_file && !winning.is_empty() {
        output::warning(format!(
            "this format cannot unset {}, which SDKs prefer to credkeep",
            winning.join(", ")
        ));
    }
    syntax::print(&changes, &shell.actual, format, false)
}
