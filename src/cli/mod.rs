//! The command line: one file a command. Results go to stdout and all else to stderr.

mod add;
mod agent;
mod allow;
mod audit;
mod check;
mod completions;
mod console;
mod container;
mod docker;
mod doctor;
mod each;
mod env;
mod exec;
mod explain;
mod grant;
mod hook;
mod imds;
mod import;
mod list;
mod login;
mod logout;
mod process;
mod regions;
mod relay;
mod remove;
mod revoke;
mod rotate;
mod select;
mod serve;
mod service;
mod setup;
mod status;
mod stop;
mod switch;
mod token;
mod unlock;
mod usage;
mod whoami;

use std::ffi::OsString;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::process::ExitCode;

use clap::{CommandFactory, Parser};

use crate::client::Shell;
use crate::launch::by_file;

use crate::model::Result;
use crate::platform::file;
use crate::terminal::output;

/// Keeps AWS credentials fresh and serves them to any SDK, from the files you already have
#[derive(Parser)]
#[command(
    name = "credkeep",
    version,
    defer = true,
    after_help = "Where a PROFILE is asked for, any name from `credkeep list` will do, such as store:ci for stored keys.\n\nExample:\n  credkeep exec dev -- aws s3 ls"
)]
enum Command {
    Setup(setup::Args),
    Switch(switch::Args),
    Each(each::Args),
    Hook(hook::Args),
    Exec(exec::Args),
    Env(env::Args),
    Agent(agent::Args),
    Allow(allow::Args),
    Process(process::Args),
    Console(console::Args),
    Token(token::Args),
    DockerHelper(docker::Args),
    Login(login::Args),
    Logout(logout::Args),
    Unlock(unlock::Unlock),
    Lock(unlock::Lock),
    Use(select::Args),
    Whoami(whoami::Args),
    Check(check::Args),
    List(list::Args),
    Explain(explain::Args),
    Status(status::Args),
    Doctor(doctor::Args),
    Regions(regions::Args),
    Add(add::Args),
    Remove(remove::Args),
    Import(import::Args),
    Rotate(rotate::Args),
    Grant(grant::Args),
    Revoke(revoke::Args),
    Audit(audit::Args),
    Container(container::Args),
    Relay(relay::Args),
    Imds(imds::Args),
    Serve(serve::Args),
    Stop(stop::Args),
    Service(service::Args),
    Completions(completions::Args),
    /// Print the candidates for the last word
    #[command(hide = true)]
    Complete {
        /// The last word, if it is not among the others
        #[arg(long)]
        current: Option<String>,
        #[arg(last = true)]
        words: Vec<String>,
    },
    /// Answer Docker, as docker-credential-credkeep does
    #[command(hide = true)]
    DockerCredential {
        #[arg(value_enum)]
        verb: docker::Verb,
    },
    /// Write the man pages into a folder
    #[command(hide = true)]
    Man {
        dir: PathBuf,
    },
}

pub fn run() -> ExitCode {
    let command = Command::try_parse_from(arguments()).unwrap_or_else(|error| usage::exit(error));
    let is_for_person = command.is_for_person();
    let code = dispatch(command).unwrap_or_else(|problem| {
        output::error(&problem);
        ExitCode::FAILURE
    });
    if is_for_person && let Ok(shell) = Shell::new() {
        shell.show_notices();
    }
    code
}

impl Command {
    /// Nobody may be reading the stderr of the others.
    fn is_for_person(&self) -> bool {
        match self {
            Self::Status(args) => !args.prompt,
            Self::Process(args) => args.id.is_some() && std::io::stderr().is_terminal(),
            Self::Token(_)
            | Self::DockerCredential { .. }
            | Self::Complete { .. }
            | Self::Completions(_)
            | Self::Hook(_)
            | Self::Serve(_)
            | Self::Relay(_) => false,
            _ => true,
        }
    }
}

/// Under the name of Docker's helper, the first word is one of that protocol's verbs.
fn arguments() -> Vec<OsString> {
    let mut words: Vec<_> = std::env::args_os().collect();
    if let [program, verb] = &words[..]
        && Path::new(program).file_stem() == Some(docker::HELPER.as_ref())
        && !verb.as_encoded_bytes().starts_with(b"-")
    {
        words.insert(1, "docker-credential".into());
    }
    words
}

fn dispatch(command: Command) -> Result<ExitCode> {
    // Lazily, because a container's user may have no home folder and `relay` needs none.
    let shell = Shell::new;
    match command {
        Command::Exec(args) => return exec::run(&shell()?, args),
        Command::Agent(args) => return agent::run(&shell()?, args),
        Command::Allow(args) => allow::run(&shell()?, args)?,
        Command::Each(args) => return each::run(&shell()?, args),
        Command::Setup(args) => setup::run(&shell()?, args)?,
        Command::Switch(args) => switch::run(&shell()?, args)?,
        Command::Hook(args) => hook::run(args)?,
        Command::Check(args) => return check::run(&shell()?, args),
        Command::Whoami(args) => return whoami::run(&shell()?, args),
        Command::Doctor(args) => return doctor::run(&shell()?, args),
        Command::Explain(args) => explain::run(&shell()?, args)?,
        Command::Service(args) => return service::run(&shell()?, args),
        Command::Env(args) => env::run(&shell()?, args)?,
        Command::Process(process::Args { from: Some(dir), .. }) => {
            output::raw(&by_file::read(&dir)?)
        }
        Command::Process(args) => return process::run(&shell()?, args),
        Command::Console(args) => console::run(&shell()?, args)?,
        Command::Token(args) => token::run(&shell()?, args)?,
        Command::DockerHelper(args) => docker::set_up(&shell()?, args)?,
        Command::DockerCredential { verb } => return Ok(docker::help(&verb)),
        Command::Login(args) => login::run(&shell()?, args)?,
        Command::Logout(args) => logout::run(&shell()?, args)?,
        Command::Unlock(_) => unlock::unlock(&shell()?)?,
        Command::Lock(_) => unlock::lock(&shell()?)?,
        Command::Use(args) => select::run(&shell()?, args)?,
        Command::List(args) => list::run(&shell()?, args)?,
        Command::Status(args) => status::run(&shell()?, args)?,
        Command::Regions(args) => regions::run(args)?,
        Command::Add(args) => add::run(&shell()?, args)?,
        Command::Remove(args) => remove::run(&shell()?, args)?,
        Command::Import(args) => import::run(&shell()?, args)?,
        Command::Rotate(args) => rotate::run(&shell()?, args)?,
        Command::Grant(args) => grant::run(&shell()?, args)?,
        Command::Revoke(args) => revoke::run(&shell()?, args)?,
        Command::Audit(args) => audit::run(&shell()?, args)?,
        Command::Container(args) => container::run(&shell()?, args)?,
        Command::Relay(args) => relay::run(args)?,
        Command::Imds(args) => imds::run(&shell()?, args)?,
        Command::Serve(args) => serve::run(&shell()?, args)?,
        Command::Stop(_) => stop::run(&shell()?)?,
        Command::Completions(args) => completions::run(args),
        Command::Complete { mut words, current } => {
            words.extend(current);
            completions::complete(usage::whole(), &words);
        }
        Command::Man { dir } => {
            #[expect(clippy::disallowed_methods, reason = "no daemon runs here")]
            std::fs::create_dir_all(&dir)
                .and_then(|()| clap_mangen::generate_to(Command::command(), &dir))
                .map_err(|error| file::problem("write into", &dir, &error))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn exit_code(success: bool) -> ExitCode {
    if success { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_command_has_an_example_that_parses() {
        usage::whole().debug_assert();
        for command in usage::whole()
            .get_subcommands()
            .filter(|it| !it.is_hide_set() && it.get_name() != "help")
        {
            let (name, help) =
                (command.get_name(), command.get_after_help().map(ToString::to_string));
            let help = help.unwrap_or_else(|| panic!("{name} has no example"));
            let start = format!("credkeep {name}");
            let examples: Vec<_> =
                help.lines().filter_map(|line| line.find(&start).map(|at| &line[at..])).collect();
            assert!(!examples.is_empty(), "{name} has no example");
            for example in examples {
                let words =
                    shlex::split(example.split([')', '|', '<', '>']).next().unwrap()).unwrap();
                assert!(Command::try_parse_from(words).is_ok(), "{example}");
            }
        }
    }
}
