//! Gives the daemon what only a person can: an MFA code, or a login.

use std::io::{Read, Write};
use std::process::Command;

use serde::de::DeserializeOwned;

use super::{Shell, client, output, portal};
use crate::model::control::{Call, Client, Opening, SignedIn, Target};
use crate::model::{Need, Problem, Result, Secret, text};
use crate::platform::{Clock, file};

/// Wrong codes, and steps that each need a person, before giving up.
const ROUNDS: usize = 8;

// The arguments that `env` and `exec` share.
#[derive(Default, clap::Args)]
pub struct Open {
    /// A profile name, or kind:name [default: AWS_PROFILE, the workspace's, this shell's, default]
    pub id: Option<String>,
    /// The region for the program and for STS
    #[arg(long)]
    region: Option<String>,
    /// Follow the workspace, so that a later `credkeep use` switches the running program
    #[arg(long, conflicts_with = "id")]
    pub follow: bool,
    /// Put the keys themselves in the variables, for a program that reads nothing else
    #[arg(long, conflicts_with = "follow")]
    keys: bool,
    /// How far ahead the expiry that the program sees may lie, as 12h for a presigned URL
    #[arg(long, value_name = "DURATION", value_parser = crate::settings::parse_lease)]
    lease: Option<std::time::Duration>,
    /// The current code of the MFA device
    #[arg(long, value_name = "CODE")]
    mfa_code: Option<String>,
}

impl Open {
    pub fn client(&self, shell: &Shell) -> Result<Client> {
        let target = shell.target(self.id.clone(), self.region.clone());
        let person = Person { shell, asked_to_log_in: false, browser: &portal::Browser::default() };
        let (follow, keys, lease) = (self.follow, self.keys, self.lease);
        let open = |mfa_code| {
            Call::Open(Opening { target: target.clone(), follow, keys, lease, mfa_code })
        };
        let client: Client = person.assist(self.mfa_code.as_deref(), open)?;
        if let Some(due) = &client.login_due {
            let renew = shell.on_terminal() && {
                output::note(format!("{} works for now, but {}", client.id, due.message));
                confirm("Renew it now?")
            };
            let target = Target { id: Some(client.id.as_str().into()), ..target };
            let renewed = match renew {
                true => Person { asked_to_log_in: true, ..person }.log_in(&target, None).map(drop),
                false => Err(due.clone()),
            };
            if let Err(problem) = renewed {
                output::warning(format!("{} will stop working: {problem}", client.id));
            }
        }
        if let Some(keys) = &client.keys {
            let now = Clock::new(&shell.env).now();
            let end = keys.expires.map(|end| format!("; they end at {}", output::when(end, now)));
            output::note(format!("these keys will not renew{}", end.unwrap_or_default()));
        }
        Ok(client)
    }
}

#[derive(Clone, Copy)]
pub struct Person<'a> {
    pub shell: &'a Shell,
    /// Otherwise a login is only offered, and only on a terminal.
    pub asked_to_log_in: bool,
    pub browser: &'a portal::Browser,
}

impl Person<'_> {
    pub fn log_in(&self, target: &Target, code: Option<&str>) -> Result<SignedIn> {
        self.assist(code, |mfa_code| Call::Login { target: target.clone(), mfa_code })
    }

    /// Repeats the call, supplying what it says it needs.
    fn assist<T: DeserializeOwned>(
        &self,
        code: Option<&str>,
        call: impl Fn(Option<Secret>) -> Call,
    ) -> Result<T> {
        let (shell, mut code) = (self.shell, code.map(Secret::new));
        let (mut signed_in, mut lock, mut rounds) = (false, None, 0);
        loop {
            let problem = match client::call(shell, call(code.clone())) {
                Ok(answer) => return Ok(answer),
                Err(problem) => problem,
            };
            rounds += 1;
            match problem.need.as_deref().filter(|_| rounds < ROUNDS) {
                Some(Need::MfaCode { serial, .. }) if shell.on_terminal() => {
                    if code.is_some() || problem.kind != crate::model::Kind::LoginNeeded {
                        output::say(&problem.message);
                    }
                    let typed = ask(&format!("MFA code for {serial}: "))
                        .filter(|code| !code.expose().is_empty());
                    code = Some(typed.ok_or(problem)?);
                }
                Some(Need::Portal(portal)) if !signed_in => match lock.take() {
                    // Whoever held the lock may have just signed in, so the call is made once more.
                    None if self.agrees(&problem) => lock = Some(portal::lock(shell, portal)?),
                    None => return Err(problem),
                    Some(_held) => {
                        portal::sign_in(shell, portal, self.browser)?;
                        signed_in = true;
                    }
                },
                Some(Need::ConsoleLogin { profile }) if !signed_in && self.agrees(&problem) => {
                    self.aws_login(profile)?;
                    signed_in = true;
                }
                _ => return Err(problem),
            }
        }
    }

    pub fn agrees(&self, problem: &Problem) -> bool {
        self.asked_to_log_in
            || (self.shell.on_terminal() && {
                output::say(&problem.message);
                confirm("Log in now?")
            })
    }

    /// The console sign-in is the AWS CLI's own.
    fn aws_login(&self, profile: &str) -> Result<()> {
        let shell = self.shell;
        let hint = format!(
            "run `aws login --profile {}` with AWS CLI 2.32 or later",
            text::shell_word(profile)
        );
        let aws = file::find_program(
            "aws",
            shell.env.get_os("PATH").unwrap_or_default(),
            &shell.paths.home,
        );
        let mut command =
            Command::new(aws.ok_or_else(|| Problem::failed("the AWS CLI is not on PATH", &hint))?);
        command.args(["login", &format!("--profile={profile}")]).env_clear().envs(shell.env.iter());
        command.args(self.browser.is_elsewhere(shell).then_some("--remote"));
        match command.stdout(std::io::stderr()).status() {
            Ok(status) if status.success() => Ok(()),
            _ => Err(Problem::failed("`aws login` failed", hint)),
        }
    }
}

/// `None` at the end of input. It reads no further than the line: the rest is the program's.
fn ask(prompt: &str) -> Option<Secret> {
    let _ = write!(std::io::stderr(), "{}", text::printable(prompt));
    let mut line = file::Bytes::new(vec![0; 256]);
    let length =
        rustix::io::read(std::io::stdin(), &mut line[..]).ok().filter(|length| *length > 0)?;
    Some(Secret::new(String::from_utf8_lossy(&line[..length]).trim()))
}

fn confirm(question: &str) -> bool {
    ask(&format!("{question} [Y/n] "))
        .is_some_and(|answer| ["", "y", "yes"].contains(&&*answer.expose().to_lowercase()))
}

/// All of stdin, for input that may hold secrets.
pub fn read_stdin() -> Result<Secret> {
    let mut bytes = file::Bytes::new(Vec::with_capacity(4096));
    let read = std::io::stdin().take(1 << 20).read_to_end(&mut bytes);
    match read.map_err(|error| file::problem("read", "stdin".as_ref(), &error))? {
        0x10_0000.. => {
            Err(Problem::invalid("the input is larger than 1 MiB", "check what is piped in"))
        }
        _ => Ok(Secret::new(crate::profile::encoding::decode(&bytes).text.as_str())),
    }
}

pub fn ask_hidden(prompt: &str) -> Result<Secret> {
    let typed = dialoguer::Password::new().with_prompt(prompt).report(false).interact();
    let typed = typed.map_err(|error| {
        Problem::failed(format!("the prompt failed: {error}"), "pipe the value in instead")
    })?;
    Ok(Secret::new(Secret::new(typed).expose().trim()))
}
