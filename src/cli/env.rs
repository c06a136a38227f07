use super::exports::{self, Format};
use super::{Shell, output, person};
use crate::model::Result;
use crate::platform::env::OVERRIDING_VARIABLES;

/// Print the variables that point SDKs at an id
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  eval \"$(credkeep env dev)\"\n  credkeep env dev --format fish | source\n  eval \"$(credkeep env --unset)\""
)]
pub struct Args {
    #[command(flatten)]
    open: person::Open,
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
    let changes = args.open.changes(shell)?;
    let winning: Vec<_> = OVERRIDING_VARIABLES
        .into_iter()
        .filter(|name| shell.actual.get_os(name).is_some())
        .collect();
    if matches!(args.format, Format::Dotenv | Format::Json) && !winning.is_empty() {
        output::warning(format!(
            "this format cannot unset {}, which SDKs prefer to credkeep",
            winning.join(", ")
        ));
    }
    exports::print(&changes, args.format, false)
}
