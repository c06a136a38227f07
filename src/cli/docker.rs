//! Docker's credential helper protocol, and the command that sets it up.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::process::ExitCode;

use serde_json::json;

use super::{exit_code, token};
use crate::client::{self, Shell, shell};
use crate::model::registry::{self, Registry};
use crate::model::token::Wanted;
use crate::model::{Problem, Result, VERSION, call, text};
use crate::platform::{file, os};
use crate::terminal::{output, prompt};

pub const HELPER: &str = "docker-credential-credkeep";
/// Docker goes by this exact text, and carries on without credentials.
const NOT_FOUND: &str = "credentials not found in native keychain";
const USER: &str = "AWS";

/// Make credkeep the ECR credential helper of Docker and podman
#[derive(clap::Args)]
#[command(
    after_help = "Example:\n  credkeep docker-helper 123456789012.dkr.ecr.eu-west-1.amazonaws.com public.ecr.aws"
)]
pub struct Args {
    /// Registries besides those in the settings [default: that of the current profile]
    #[arg(value_name = "HOST")]
    hosts: Vec<String>,
    /// A folder on PATH for the link [default: that of this binary]
    #[arg(long, value_name = "DIR")]
    dir: Option<PathBuf>,
}

#[derive(Clone, clap::ValueEnum)]
pub enum Verb {
    Get,
    Store,
    Erase,
    List,
    Version,
}

/// A URL that may hold a password is not quoted.
fn not_ecr(server: &str) -> Problem {
    let shown = match server.contains('@') {
        true => "a URL with an @".into(),
        false => format!("\"{}\"", text::excerpt(&registry::host_of(server), 100)),
    };
    let message = format!("{shown} is not a host of ECR");
    Problem::invalid(message, format!("ECR's are {}", Registry::FORM))
}

pub fn set_up(shell: &Shell, args: Args) -> Result<()> {
    let mut hosts: Vec<_> = args.hosts.iter().map(|host| registry::host_of(host)).collect();
    if let Some(bad) = hosts.iter().position(|host| Registry::of_host(host).is_none()) {
        return Err(not_ecr(&args.hosts[bad]));
    }
    hosts.extend(shell.settings()?.registries.into_keys());
    if hosts.is_empty() {
        let own = client::call(shell, call::Check(shell.target(None, None)))?;
        let host = own.account.zip(own.region).and_then(|(it, at)| registry::host_for(&it, &at));
        let message = own.problem.unwrap_or("this profile's account is not known".into());
        hosts.push(host.ok_or_else(|| Problem::failed(message, "name the registry's host"))?);
    }
    let binary = shell::own_path()?;
    let dir = args.dir.unwrap_or_else(|| binary.with_file_name(""));
    let link =
        os::link_program(&binary, &dir.join(HELPER), "docker-credential").map_err(|error| {
            let problem = file::problem("make", &dir.join(HELPER), &error);
            Problem::failed(problem.message, "name another folder on PATH with --dir")
        })?;
    let search = shell.env.get_os("PATH").unwrap_or_default();
    if file::find_program(HELPER, search, &shell.paths.home).is_none() {
        output::warning(format!("Docker will not find it until {} is on PATH", dir.display()));
    }
    let entries: BTreeMap<_, _> = hosts.iter().map(|host| (host, "credkeep")).collect();
    output::json(&json!({"credHelpers": entries}));
    output::note(format!("made {}; add the entry to ~/.docker/config.json", link.display()));
    Ok(())
}

/// The protocol has errors on stdout.
pub fn help(verb: &Verb) -> ExitCode {
    let answered = Shell::new().and_then(|shell| answer(&shell, verb));
    match (&answered, verb) {
        // Docker asks for every registry before a build, and for a public one before a pull. Any
        // other text would stop those, though they may need no password.
        (Err(problem), Verb::Get) => {
            let reason = problem.clone().with_stderr();
            output::warning(format!("credkeep gives no password: {reason}"));
            output::line(NOT_FOUND);
        }
        (Err(problem), _) => output::line(problem.to_string()),
        (Ok(_), _) => {}
    }
    exit_code(answered == Ok(true))
}

fn answer(shell: &Shell, verb: &Verb) -> Result<bool> {
    match verb {
        Verb::Get => return get(shell, prompt::read_stdin()?.expose().trim()),
        // A script's `docker login` goes on working. Any other password would be lost.
        Verb::Store => {
            let given: serde_json::Value =
                serde_json::from_str(prompt::read_stdin()?.expose()).unwrap_or_default();
            let host = registry::host_of(given["ServerURL"].as_str().unwrap_or_default());
            let hint = "name credkeep in credHelpers for ECR's hosts, and not as credsStore";
            Registry::of_host(&host)
                .ok_or(Problem::invalid("credkeep stores no password", hint))?;
        }
        Verb::Erase => drop(prompt::read_stdin()?),
        Verb::List => {
            let hosts = shell.settings()?.registries.into_keys();
            output::json_line(&hosts.map(|host| (host, USER)).collect::<BTreeMap<_, _>>());
        }
        Verb::Version => output::line(format!("{HELPER} {VERSION}")),
    }
    Ok(true)
}

fn get(shell: &Shell, server: &str) -> Result<bool> {
    let host = registry::host_of(server);
    let Some(registry) = Registry::of_host(&host) else {
        if [".ecr", "-ecr"].iter().any(|part| host.contains(part)) && !host.contains('@') {
            return Err(not_ecr(server));
        }
        output::line(NOT_FOUND);
        return Ok(false);
    };
    let mut settings = shell.settings()?;
    let id = settings.registries.remove(&host).transpose()?;
    if id.is_none() {
        // One of them may be about the section that was meant for this host.
        settings
            .warnings
            .iter()
            .for_each(|it| output::warning(format!("credkeep's settings: {it}")));
    }
    // A pull from the public registry needs no password, so it waits for no MFA code.
    let (target, may_ask) = (shell.program_target(id, None), !registry.is_public);
    let token = token::fetch(shell, &target, Wanted::Ecr(Some(registry)), may_ask)?;
    output::json_line(&json!({"ServerURL": server, "Username": USER, "Secret": token.value}));
    Ok(true)
}
