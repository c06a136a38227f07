//! Gives the daemon what only a person can: an MFA code, a login or a passphrase.

pub mod browser;
pub mod picker;
pub mod portal;

use std::path::Path;
use std::process::Command;

use crate::client::turn::Turn;
use crate::client::{self, Shell};
use crate::daemon;
use crate::model::call::{self, Call};
use crate::model::control::{SignedIn, Target};
use crate::model::{Need, Problem, Result, Secret, text};
use crate::platform::{file, os};
use crate::resolve::console_login;
use crate::store::command::unlock;
use crate::terminal::prompt;

/// Wrong codes, and steps that each need a person, before giving up.
const ROUNDS: usize = 8;

#[derive(Clone, Copy)]
pub struct Person<'a> {
    pub shell: &'a Shell,
    /// Otherwise a login is only offered, and only on a terminal.
    pub asked_to_log_in: bool,
    pub browser: &'a portal::Browser,
}

/// For a command that a program runs: it starts no login, but asks on a terminal for a code or the
/// store's passphrase.
pub fn for_program<T>(
    shell: &Shell,
    target: impl Fn() -> Target,
    ask: impl Fn() -> Result<T>,
) -> Result<T> {
    let mut answer = ask();
    // Stored keys may need the passphrase, and then a code.
    for _ in 0..2 {
        let is_for_code = match answer.as_ref().err().and_then(|it| it.need.as_deref()) {
            None => break,
            _ if !shell.has_terminal() || os::is_in_background() => break,
            Some(Need::MfaCode { .. }) => true,
            // That command asks nobody, so any program would undo a `lock`.
            Some(Need::Passphrase) if shell.settings()?.passphrase_command.is_none() => false,
            _ => break,
        };
        // A program may run several of these at once. One asks, and the rest then find the answer.
        let (only, target) = (Turn::for_sign_in(shell), target());
        if is_for_code {
            Person { shell, asked_to_log_in: false, browser: &Default::default() }
                .log_in(&target, None)?;
        } else {
            unlock::unlock(shell, || Ok(None))?;
        }
        drop(only);
        answer = ask();
    }
    answer
}

impl Person<'_> {
    pub fn log_in(&self, target: &Target, code: Option<&str>) -> Result<SignedIn> {
        self.assist(target, code, |mfa_code| call::Login { target: target.clone(), mfa_code })
    }

    /// Repeats the call, supplying what it says it needs.
    pub fn assist<C: Call>(
        &self,
        target: &Target,
        code: Option<&str>,
        call: impl Fn(Option<Secret>) -> C,
    ) -> Result<C::Reply> {
        let (shell, mut code) = (self.shell, code.map(Secret::new));
        let (mut signed_in, mut lock, mut rounds) = (false, None, 0);
        let mut turn = None;
        loop {
            let problem = match client::call(shell, call(code.clone())) {
                Ok(answer) => return Ok(answer),
                Err(problem) => problem,
            };
            if problem.need.is_some() && turn.is_none() {
                // The command that had the turn may have given what is needed.
                let taken = turn.insert(Turn::for_sign_in(shell));
                if taken.as_ref().is_some_and(|it| it.has_waited) && code.is_none() {
                    continue;
                }
            }
            rounds += 1;
            match problem.need.as_deref().filter(|_| rounds < ROUNDS) {
                Some(Need::MfaCode { serial, .. }) if shell.has_terminal() => {
                    if code.is_some() || problem.kind != crate::model::Kind::LoginNeeded {
                        prompt::tell(&problem.message);
                    }
                    let _turn = Turn::take(shell, "");
                    let typed = prompt::ask(&format!("MFA code for {serial}: "))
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
                Some(Need::ConsoleLogin { profile, cache_file })
                    if !signed_in && self.agrees(&problem) =>
                {
                    self.aws_login(profile, cache_file, target)?;
                    signed_in = true;
                }
                Some(Need::Passphrase) if self.asked_to_log_in || shell.has_terminal() => {
                    unlock::unlock(shell, || Ok(None))?;
                }
                _ => return Err(problem),
            }
        }
    }

    pub fn agrees(&self, problem: &Problem) -> bool {
        self.asked_to_log_in
            || (self.shell.has_terminal() && {
                prompt::tell(&problem.message);
                prompt::confirm("Log in now?")
            })
    }

    /// The console sign-in is the AWS CLI's own.
    fn aws_login(&self, profile: &str, cache_file: &Path, target: &Target) -> Result<()> {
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
        command.args(target.region.iter().map(|region| format!("--region={region}")));
        let region =
            target.region.as_ref().or(target.region_variables.first().map(|(_, name)| name));
        command.args(self.browser.is_elsewhere(shell).then_some("--remote"));
        command.stdout(std::io::stderr());
        // The streams of a command that only offered the login are its program's.
        if !self.asked_to_log_in
            && let Some((input, output)) = os::terminal_input().zip(os::terminal_output())
        {
            command.stdin(input).stdout(output);
        }
        match command.status() {
            Ok(status) if status.success() => region.map_or(Ok(()), |it| {
                daemon::block_on(async {
                    console_login::note_region(&*shell.resolver()?, cache_file, it).await
                })
            }),
            _ => Err(Problem::failed("`aws login` failed", hint)),
        }
    }
}
