use crate::client::Shell;
use crate::model::Result;
use crate::rotate::command::{self, Mode};

/// Replace a profile's long-term key with a new one, in IAM and where it is saved
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  credkeep rotate work\n  credkeep rotate work --dry-run")]
pub struct Args {
    /// A profile name or store:NAME; for a role, the keys that it rests on
    #[arg(value_name = "PROFILE")]
    id: String,
    /// Only ask IAM for the key's age, and note it
    #[arg(long)]
    dry_run: bool,
    /// Delete the old key without waiting for running programs to let go of it
    #[arg(long, conflicts_with = "dry_run")]
    now: bool,
    /// The current code of the MFA device
    #[arg(long, value_name = "CODE")]
    mfa_code: Option<String>,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let mode = match (args.dry_run, args.now) {
        (true, _) => Mode::DryRun,
        (_, true) => Mode::DeleteAtOnce,
        _ => Mode::DeleteAfterLeases,
    };
    command::rotate(shell, args.id, args.mfa_code.as_deref(), mode)
}
