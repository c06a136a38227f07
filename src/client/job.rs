//! Runs a helper for the daemon, on this command's terminal.

use std::io::Read;
use std::process::Stdio;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};

use super::shell::Shell;
use super::turn::Turn;
use crate::model::control::Job;
use crate::model::{Problem, Result, Secret};
use crate::platform::file::Bytes;
use crate::platform::os;
use crate::resolve::process::{self, OUTPUT_LIMIT};

/// Its output, in base64.
pub fn run(shell: &Shell, job: &Job) -> Result<Secret> {
    output_of(shell, job).map(|output| Secret::new(BASE64_STANDARD.encode(output)))
}

/// It has no time limit, since the person can end it with Ctrl-C. It gets the terminal even where
/// this command's streams are pipes, whose data is not for it.
pub fn output_of(shell: &Shell, job: &Job) -> Result<Bytes> {
    let mut turn = Turn::take(shell, &job.job);
    let mut command = process::prepare(&shell.context(), job);
    let child = command
        .stdin(os::terminal_input().map_or_else(Stdio::null, Stdio::from))
        .stderr(os::terminal_output().map_or_else(Stdio::inherit, Stdio::from))
        .stdout(Stdio::piped())
        .spawn();
    let mut child = child.map_err(|error| process::cannot_start(job, &error))?;
    let (mut output, mut pipe) = (Bytes::new(Vec::with_capacity(8192)), child.stdout.take());
    // An agent that it leaves behind may hold the pipe, so its exit ends the reading too.
    let mut has_ended = false;
    while let Some(open) = pipe.as_mut().filter(|_| output.len() <= OUTPUT_LIMIT) {
        turn.take_if(|turn| turn.is_over());
        let mut chunk = Bytes::new(vec![0; 8192]);
        match os::is_silent_for(open, Some(Duration::from_millis(100))) {
            false => match open.read(&mut chunk) {
                Ok(length @ 1..) => output.extend_from_slice(&chunk[..length]),
                _ => break,
            },
            _ if has_ended => break,
            _ => has_ended = !matches!(child.try_wait(), Ok(None)),
        }
    }
    let failed = |why: &str| {
        Err(Problem::failed(
            format!("{} {why}", job.what),
            process::shell_hint(&job.command)
                .unwrap_or("see what it printed, and try again".into()),
        ))
    };
    // Its output goes to the daemon in one message.
    if output.len() > OUTPUT_LIMIT / 4 {
        let _ = child.kill().and_then(|()| child.wait());
        return failed("printed more than 256 KiB, and was ended");
    }
    match child.wait() {
        Ok(status) if status.success() => Ok(output),
        Ok(status) => failed(&format!("failed ({status})")),
        Err(error) => failed(&format!("was lost: {error}")),
    }
}
