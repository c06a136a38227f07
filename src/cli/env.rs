use crate::client::Shell;
use crate::launch::Open;
use crate::launch::exports::{self, Change, Format};
use crate::model::Result;
use crate::platform::env::OVERRIDING_VARIABLES;
use crate::terminal::output;

/// Print the variables that point SDKs at an id
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  eval \"$(credkeep env dev)\"\n  credkeep env dev --format fish | source\n  eval \"$(credkeep env --unset)\""
)]
pub struct Args {
    #[command(flatten)]
    open: Open,
    /// The syntax to print
    #[arg(long, value_enum, default_value_t)]
    format: Format,
    /// Print what takes the variables away again
    #[arg(long)]
    unset: bool,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    if args.unset {
        return exports::print(&exports::to_undo(shell), args.format, true);
    }
    let client = args.open.client(shell)?;
    let is_file = matches!(args.format, Format::Dotenv | Format::Json);
    if let Some(keys) = client.keys.as_ref().filter(|_| is_file) {
        return exports::print(&exports::to_carry(&client, keys), args.format, false);
    }
    let changes = exports::to_use(shell, &client, args.open.follow);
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
    exports::print(&changes, args.format, false)
}
