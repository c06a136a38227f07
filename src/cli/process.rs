use crate::client::{self, Shell, person};
use crate::model::call;
use crate::model::{Result, Secret, route};
use crate::platform::env::{CONTAINER_TOKEN, CONTAINER_URI};
use crate::terminal::output;

/// Print an id's credentials as `credential_process` JSON
#[derive(Default, clap::Args)]
#[command(
    after_help = "Example, in ~/.aws/config:\n  [profile ci]\n  credential_process = credkeep process store:ci"
)]
pub struct Args {
    /// A profile name, or kind:name
    pub id: Option<String>,
    /// For generated config files: the profile that a program named, escaped
    #[arg(long, hide = true, conflicts_with = "id")]
    pub named: Option<String>,
    /// For generated config files: the grant of the program's own id
    #[arg(long, hide = true, conflicts_with_all = ["id", "named"])]
    pub grant: Option<String>,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let id = || args.id.clone().or(args.named.as_deref().and_then(route::unescape));
    let json = person::for_program(shell, || shell.target(id(), None), || ask(shell, &args))?;
    output::raw(format!("{}\n", json.expose()).as_bytes());
    Ok(())
}

fn ask(shell: &Shell, args: &Args) -> Result<Secret> {
    match (&args.named, args.grant.clone()) {
        (Some(word), _) => {
            client::call(shell, call::ProcessNamed(route::unescape(word).unwrap_or(word.clone())))
        }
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
