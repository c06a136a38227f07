use serde_json::value::RawValue;

use super::{Shell, client, output};
use crate::model::Result;
use crate::model::control::Call;

/// Print an id's credentials as `credential_process` JSON
#[derive(clap::Args)]
#[command(
    after_help = "Example, in ~/.aws/config:\n  [profile ci]\n  credential_process = credkeep process store:ci"
)]
pub struct Args {
    /// A profile name, or kind:name
    pub id: Option<String>,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let json: Box<RawValue> = client::call(shell, Call::Process(shell.target(args.id, None)))?;
    output::raw(format!("{}\n", json.get()).as_bytes());
    Ok(())
}
