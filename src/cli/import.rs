use crate::client::Shell;
use crate::import::{aws_vault, profile, sso};
use crate::model::Result;

/// Make profiles from IAM Identity Center, or store keys from aws-vault or a profile
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep import sso corp --write\n  credkeep import profile ci --move\n  credkeep import aws-vault"
)]
pub struct Args {
    #[command(subcommand)]
    what: What,
}

#[derive(clap::Subcommand)]
enum What {
    Sso(sso::Args),
    Profile(profile::Args),
    AwsVault(aws_vault::Args),
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    match args.what {
        What::Sso(args) => sso::import(shell, &args),
        What::AwsVault(args) => aws_vault::import(shell, &args),
        What::Profile(args) => profile::import(shell, &args),
    }
}
