mod profile;
mod sso;

use crate::client::Shell;
use crate::model::Result;

/// Make profiles from an IAM Identity Center sign-in, or put a profile's keys in the keyring
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep import sso corp --write\n  credkeep import profile ci --move"
)]
pub struct Args {
    #[command(subcommand)]
    what: What,
}

#[derive(clap::Subcommand)]
enum What {
    Sso(sso::Args),
    Profile(profile::Args),
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    match args.what {
        What::Sso(args) => sso::import(shell, &args),
        What::Profile(args) => profile::import(shell, &args),
    }
}
