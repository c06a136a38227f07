//! The program that `exec`, `each` or `agent` starts.

use std::ffi::OsString;
use std::io;
use std::process::{Command, ExitCode};

use crate::client::Shell;
use crate::model::Problem;
use crate::platform::os;
use crate::terminal::output;

/// With no words, the user's shell.
pub fn command(shell: &Shell, words: &[OsString]) -> Command {
    let program = words.first().cloned().unwrap_or_else(|| os::default_shell(&shell.env));
    let mut command = os::command(&program, &shell.env, "".as_ref());
    command.args(words.iter().skip(1));
    command
}

/// With no arguments, which may be secrets. Nor is a mistyped `NAME=VALUE` kept.
pub fn name(command: &Command) -> String {
    command
        .get_program()
        .to_string_lossy()
        .split(['=', '\n'])
        .next()
        .unwrap_or_default()
        .chars()
        .take(200)
        .collect()
}

pub fn cannot_run(program: &str, error: &io::Error) -> Problem {
    Problem::failed(format!("cannot run {program}: {error}"), "check its name, its mode and PATH")
}

/// Says so, and gives the exit code that a shell would.
pub fn not_started(program: &str, error: &io::Error) -> ExitCode {
    output::error(&cannot_run(program, error));
    if error.kind() == io::ErrorKind::NotFound { 127 } else { 126 }.into()
}
