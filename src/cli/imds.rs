use crate::client::{self, Shell};
use crate::launch::exports;
use crate::launch::syntax::{self, Format};
use crate::model::call;
use crate::model::control::{Delivery, Issued};
use crate::model::{Result, text};
use crate::terminal::output;

/// Serve a profile as EC2 instance metadata (IMDSv2), for tools that know nothing else
#[derive(clap::Args)]
#[command(after_help = "Example:\n  eval \"$(credkeep imds dev)\"")]
pub struct Args {
    /// A profile, or another name from `credkeep list`
    #[arg(value_name = "PROFILE")]
    id: Option<String>,
    /// The region to report
    #[arg(long)]
    region: Option<String>,
    /// The loopback port [default: a free one, kept from then on]
    #[arg(long)]
    port: Option<u16>,
    /// The syntax to print [default: as for env]
    #[arg(long, value_enum)]
    format: Option<Format>,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let delivery = Delivery::Imds(args.port.unwrap_or(0));
    let issued: Issued =
        client::call(shell, call::Expose { target: shell.target(args.id, args.region), delivery })?;
    let url = format!("http://127.0.0.1:{}", issued.port);
    syntax::print(
        &vec![("AWS_EC2_METADATA_SERVICE_ENDPOINT".into(), exports::Change::Set(url.into()))],
        &shell.actual,
        args.format.unwrap_or_else(Format::native),
        false,
    )?;
    if shell
        .env
        .get("AWS_EC2_METADATA_DISABLED")
        .is_some_and(|value| text::parse_bool(value) == Some(true))
    {
        output::warning("AWS_EC2_METADATA_DISABLED is true here, so SDKs will not ask; unset it");
    }
    output::note(format!(
        "SDKs try keys, profiles and the container endpoint first; `credkeep revoke {}` closes the listener",
        issued.name
    ));
    Ok(())
}
