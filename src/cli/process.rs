use std::cell::Cell;
use std::process::ExitCode;

use crate::client::{self, Shell};
use crate::model::{Result, Secret, call, route};
use crate::person;
use crate::platform::env::{CONTAINER_TOKEN, CONTAINER_URI};
use crate::terminal::output;

/// The endpoint will refuse the program that named this profile. on_failure.sh goes by it.
const EXIT_NOTED: u8 = 3;

/// Print a profile's credentials as `credential_process` JSON
#[derive(clap::Args)]
#[command(
    after_help = "Example, in ~/.aws/config:\n  [profile ci]\n  credential_process = credkeep process store:ci"
)]
pub struct Args {
    /// A profile, or another name from `credkeep list`
    #[arg(value_name = "PROFILE")]
    pub id: Option<String>,
    /// For generated config files: the profile that a program named, escaped. Where no shell has
    /// read the line, the rest of it follows
    #[arg(long, hide = true, num_args = 1.., allow_hyphen_values = true, conflicts_with = "id")]
    pub for_profile: Vec<String>,
    /// The same, in the files of release 0.2
    #[arg(long, hide = true, conflicts_with = "id")]
    pub named: Option<String>,
    /// For generated config files: the grant of the program's own id
    #[arg(long, hide = true, conflicts_with_all = ["id", "named"])]
    pub grant: Option<String>,
    /// For `agent` and `exec --via file`: the folder that has the credentials
    #[arg(long, hide = true, exclusive = true)]
    pub from: Option<std::path::PathBuf>,
}

impl Args {
    fn named(&self, shell: &Shell) -> Option<call::ProcessNamed> {
        let (word, above) = match (&self.for_profile[..], &self.named) {
            // A shell is between the program and this process.
            ([word], _) => (word, 2..=2),
            ([word, ..], _) => (word, 1..=1),
            ([], word) => (word.as_ref()?, 1..=2),
        };
        let id = route::unescape(word).unwrap_or(word.clone());
        let key = "AWS_ACCESS_KEY_ID";
        let has_keys = shell.actual.get(key).is_some() && !shell.actual.is_exported(key);
        Some(call::ProcessNamed { id, above, has_keys })
    }
}

pub fn run(shell: &Shell, args: Args) -> Result<ExitCode> {
    let is_noted = Cell::new(false);
    let login = || {
        // A prompt may outlast the daemon's memory of the failure before it.
        is_noted.set(false);
        shell.target(args.id.clone().or(args.named(shell).map(|it| it.id)), None)
    };
    match person::for_program(shell, login, || ask(shell, &args, &is_noted)) {
        Ok(json) => output::raw(format!("{}\n", json.expose()).as_bytes()),
        Err(problem) if is_noted.get() => {
            output::error(&problem);
            return Ok(EXIT_NOTED.into());
        }
        Err(problem) => return Err(problem),
    }
    Ok(ExitCode::SUCCESS)
}

fn ask(shell: &Shell, args: &Args, is_noted: &Cell<bool>) -> Result<Secret> {
    match (args.named(shell), args.grant.clone()) {
        (Some(call), _) => client::call(shell, call)?.inspect_err(|_| is_noted.set(true)),
        (_, Some(grant)) => {
            let env = &shell.actual;
            let is_own = env.get(CONTAINER_TOKEN).is_some_and(|token| token.starts_with(&grant));
            let url = env.get(CONTAINER_URI).and_then(|url| url::Url::parse(url).ok());
            let path = url.filter(|_| is_own).map(|url| url.path().into());
            client::call(shell, call::ProcessGranted { grant, path })
        }
        _ => client::call(shell, call::Process(shell.target(args.id.clone(), None))),
    }
}
