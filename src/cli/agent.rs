use std::ffi::OsString;
use std::process::ExitCode;

use crate::agent;
use crate::client::{self, Shell};
use crate::launch::by_file::Held;
use crate::launch::{Narrowing, Options, program};
use crate::model::control::{Client, Released};
use crate::model::{Kind, Result, call, text};
use crate::person::picker;
use crate::platform::Clock;
use crate::terminal::output;

/// Run a coding agent with one profile, read-only unless told more
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep agent dev -- claude\n  credkeep agent --name review --sandbox-settings > ~/.aws/review.json\n  credkeep agent dev --name review --services s3,logs -- srt --settings ~/.aws/review.json claude"
)]
pub struct Args {
    /// A profile [default: AWS_PROFILE, else this folder's choice, this shell's, or default]
    #[arg(value_name = "PROFILE")]
    id: Option<String>,
    /// For `credkeep allow`, CloudTrail and a sandbox's settings [default: the program's]
    #[arg(long, value_parser = agent::parse_name)]
    name: Option<String>,
    /// Print what a sandbox must deny and allow for that name, and run nothing
    #[arg(long, requires = "name", conflicts_with = "command")]
    sandbox_settings: bool,
    /// The region for the agent and for STS
    #[arg(long)]
    region: Option<String>,
    /// The current code of the MFA device
    #[arg(long, value_name = "CODE")]
    mfa_code: Option<String>,
    #[command(flatten)]
    narrowing: Narrowing,
    /// The agent's command and its arguments
    #[arg(last = true, value_name = "CMD", required_unless_present = "sandbox_settings")]
    command: Vec<OsString>,
}

pub fn run(shell: &Shell, args: Args) -> Result<ExitCode> {
    if let Some(name) = args.name.clone().filter(|_| args.sandbox_settings) {
        let paths = client::call(shell, call::Sandbox(name))?;
        output::json(&agent::sandbox_settings(&paths)?);
        return Ok(ExitCode::SUCCESS);
    }
    let (mut command, mut options) = (program::command(shell, &args.command), Options::default());
    (options.region, options.mfa_code, options.starts) =
        (args.region.clone(), args.mfa_code.clone(), Some(program::name(&command)));
    let (name, held) =
        picker::if_none_is_named(shell, args.id.clone(), |id| open(shell, &args, &options, id))?;
    agent::give_to(&mut command, shell, &held.client, &name)?;
    introduce(&name, &held.client);

    let clock = Clock::new(&shell.env);
    let began = clock.now();
    held.run(command, |released| sum_up(&name, &text::span(clock.now().since(began)), &released))
}

fn open(
    shell: &Shell,
    args: &Args,
    options: &Options,
    id: Option<String>,
) -> Result<(String, Held)> {
    let mut others = agent::names_for(args.command.first().cloned().unwrap_or_default().as_ref());
    let mut name = args.name.clone().or_else(|| others.next()).unwrap_or_default();
    loop {
        let shell = args.narrowing.apply_to_agent(shell, &name)?;
        match (Held::open(&shell, options, id.clone(), args.name.as_deref()), others.next()) {
            (Err(problem), Some(next))
                if problem.kind == Kind::Forbidden && args.name.is_none() =>
            {
                name = next
            }
            (held, _) => return Ok((name, held?)),
        }
    }
}

fn introduce(name: &str, client: &Client) {
    let account = client.account.as_ref().map(|it| format!(", account {it}")).unwrap_or_default();
    output::say(format!(
        "The agent {name} has {}{account}, in {}.",
        client.id.short(),
        client.region
    ));
    output::say(format!("  It may do: {}.", client.may.join("; ")));
    output::say(
        "  No policy limits: kubectl, and outside a sandbox its reading your own AWS files.",
    );
    output::say(format!("  For more, in another terminal: credkeep allow {name} ACTION"));
}

fn sum_up(name: &str, lasted: &str, Released { access_key_ids, allowed }: &Released) {
    output::say(format!("The agent {name} ended after {lasted}, and its access is gone."));
    match &access_key_ids[..] {
        [] => output::say("  `credkeep audit` has its sessions."),
        [.., last] if access_key_ids.len() > 3 => output::say(format!(
            "  It had {} sessions, the last {last}; `credkeep audit` has each.",
            access_key_ids.len()
        )),
        few => output::say(format!("  In CloudTrail it is {}.", few.join(", "))),
    }
    if !allowed.is_empty() {
        output::say(format!("  It was also allowed: {}.", allowed.join("; ")));
    }
}
