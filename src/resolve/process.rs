//! Runs a `credential_process`, an `mfa_process` or a plugin, within limits.

use std::process::Stdio;
use std::time::Duration;

use serde_json::Value;
use tokio::io::{AsyncRead, AsyncReadExt};

use super::Resolver;
use super::loops::HelperRun;
use crate::model::control::Job;
use crate::model::step::Command;
use crate::model::{Credentials, Plan, Problem, Remedy, Result, Secret, Time, text, words};
use crate::platform::env::RESOLVING;
use crate::platform::file;
use crate::platform::file::Bytes;
use crate::platform::{Context, os, random};

/// Of all programs together. Each program has a narrower gate of its own.
const AT_ONCE: usize = 48;
pub const OUTPUT_LIMIT: usize = 1 << 20;
const DIALOG_LIMIT: Duration = Duration::from_secs(10 * 60);
/// How long to read on after the exit: an agent that the program left behind may hold its pipes.
const AFTER_EXIT: Duration = Duration::from_millis(200);

/// Ends the process with its children, unless it finished by itself.
struct Running {
    group: os::Group,
    finished: bool,
}

impl Drop for Running {
    fn drop(&mut self) {
        if !self.finished {
            self.group.end();
        }
    }
}

/// Reads to the end, or until `kept` is over `limit` if `stop_at_limit`.
async fn drain(
    pipe: Option<impl AsyncRead + Unpin>,
    kept: &mut Vec<u8>,
    limit: usize,
    stop_at_limit: bool,
) {
    let Some(mut pipe) = pipe else { return };
    let mut chunk = Bytes::new(vec![0; 8192]);
    while let Ok(read @ 1..) = pipe.read(&mut chunk).await {
        if kept.len() <= limit {
            kept.extend_from_slice(&chunk[..read]);
        }
        if stop_at_limit && kept.len() > limit {
            return;
        }
    }
}

/// An interpreter's scripts count as programs. credkeep itself waits for no turn, since its runs
/// nest, and the inner ones would wait for the outer.
async fn own_turn(resolver: &Resolver, command: &Command) -> Option<impl Sized + use<>> {
    let first = command.arguments.first().map_or("", |argument| argument.expose());
    let places = resolver.context.places_of(first.as_ref());
    let is_file = move || file::metadata(&file::first_of(&places)).is_some_and(|it| it.is_file());
    let script = if file::ask_disk(is_file).await { first } else { "" };
    if command.is_credkeep() {
        None
    } else {
        Some(resolver.gates.turn(&command.program, script).await)
    }
}

/// The program's stdout. `what` names it in errors, which hold its stderr and never its stdout.
/// For a `plan` that somebody waits for on a terminal, it runs there.
pub async fn run(
    resolver: &Resolver,
    plan: Option<&Plan>,
    what: &str,
    command: &Command,
    variables: &[(&str, &str)],
) -> Result<Bytes> {
    let job = job(what, command, variables)?;
    let watch = plan.map(|plan| resolver.loops.watch(plan.listed_key(), &job.job));
    let on_terminal = async || resolver.terminals.run(plan?.key(), &job).await;
    if let Some(output) = on_terminal().await {
        return output;
    }
    let _turns =
        (own_turn(resolver, command).await, resolver.gates.turn_among(AT_ONCE, "", "").await);
    let output = run_here(resolver, &job, resolver.settings.process_timeout, watch.as_ref()).await;
    drop(_turns);
    // It may have lacked only a terminal, and somebody may have come since.
    match output {
        Err(problem) => match on_terminal().await {
            Some(output) => output,
            None => Err(if_folder_is_guarded(resolver, command, problem).await),
        },
        output => output,
    }
}

/// A helper has no more rights than the daemon.
async fn if_folder_is_guarded(resolver: &Resolver, command: &Command, problem: Problem) -> Problem {
    let (context, command) = (resolver.context.clone(), command.clone());
    match file::ask_disk(move || file::hint_if_guarded(context.folder_for(&command))).await {
        Some(hint) => problem.with_hint(hint),
        None => problem,
    }
}

/// For a program that shows a dialog, and so takes a person's time.
pub async fn run_dialog(
    resolver: &Resolver,
    what: &str,
    command: &Command,
    variables: &[(&str, &str)],
) -> Result<Bytes> {
    run_here(resolver, &job(what, command, variables)?, DIALOG_LIMIT, None).await
}

pub fn job(what: &str, command: &Command, variables: &[(&str, &str)]) -> Result<Job> {
    let run_id = random::hex(8)?;
    let variables = variables.iter().copied().chain([(RESOLVING, &*run_id)]);
    Ok(Job {
        variables: variables.map(|(name, value)| (name.into(), value.into())).collect(),
        what: format!("{what} \"{}\"", command.program),
        command: command.clone(),
        job: run_id,
    })
}

/// With the variables and the folder of `context`, and no streams set.
pub fn prepare(context: &Context, job: &Job) -> std::process::Command {
    let mut command = of_line(&job.command, context);
    command.envs(job.variables.iter().cloned());
    command
}

/// The same, for a line that gives no credentials.
pub fn of_line(line: &Command, context: &Context) -> std::process::Command {
    let folder = context.folder_for(line);
    let mut command = match &line.script {
        Some(script) => os::shell_command(script.expose(), &context.env),
        None => os::command(line.program.as_ref(), &context.env, folder),
    };
    command.args(line.arguments.iter().filter(|_| line.script.is_none()).map(|it| it.expose()));
    command.env_clear().envs(context.env.iter()).current_dir(folder);
    command
}

pub fn cannot_start(job: &Job, error: &std::io::Error) -> Problem {
    Problem::failed(
        format!("{} cannot be started: {error}", job.what),
        "give its full path, or put it on PATH",
    )
}

/// For a program that has failed, and whose line was perhaps written for a shell.
pub fn shell_hint(command: &Command) -> Option<String> {
    let why = "as in the AWS CLI, no shell reads its arguments";
    command.may_want_a_shell().then(|| format!("{why}; for one, write it as {}", words::SHELL_LINE))
}

/// A start waits for the disk that holds the program.
async fn start(resolver: &Resolver, job: &Job) -> Result<(tokio::process::Child, Running)> {
    let (context, job) = (resolver.context.clone(), job.clone());
    file::off_the_loop(move || {
        let mut program = prepare(&context, &job);
        program.stdin(Stdio::null()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let (child, group) = os::Group::spawn(program).map_err(|it| cannot_start(&job, &it))?;
        Ok((child, Running { group, finished: false }))
    })
    .await
}

async fn run_here(
    resolver: &Resolver,
    job: &Job,
    limit: Duration,
    watch: Option<&HelperRun<'_>>,
) -> Result<Bytes> {
    let Job { what, command, .. } = job;
    watch.inspect(|it| it.note_starting());
    let started = start(resolver, job).await;
    watch.inspect(|it| it.note_started(started.as_ref().ok().map(|(_, running)| &running.group)));
    let (mut child, mut running) = started?;

    let (mut stdout, mut stderr) = (Bytes::new(Vec::with_capacity(8192)), Bytes::default());
    let (out_pipe, err_pipe) = (child.stdout.take(), child.stderr.take());
    let ended = tokio::time::timeout(limit, async {
        let out = async {
            drain(out_pipe, &mut stdout, OUTPUT_LIMIT, true).await;
            if stdout.len() > OUTPUT_LIMIT { Err(()) } else { Ok(()) }
        };
        let err = async {
            drain(err_pipe, &mut stderr, super::stderr::KEPT_BYTES, false).await;
            Ok(())
        };
        let mut pipes = std::pin::pin!(async { tokio::try_join!(out, err) });
        tokio::select! {
            read = &mut pipes => read.ok().and(Some(())).ok_or(())?,
            _ = child.wait() => drop(tokio::time::timeout(AFTER_EXIT, pipes).await.unwrap_or(Ok(((), ())))?),
        }
        Ok(child.wait().await)
    })
    .await;

    let (failure, remedy) = match ended {
        Ok(Ok(Ok(status))) => {
            running.finished = true;
            if status.success() {
                return Ok(stdout);
            }
            (format!("failed ({status})"), Remedy::RunHelper)
        }
        Ok(Ok(Err(error))) => (format!("was lost: {error}"), Remedy::RunHelper),
        Ok(Err(())) => ("printed more than 1 MiB, and was ended".into(), Remedy::RunHelper),
        Err(_) => {
            (format!("timed out after {}, and was ended", text::span(limit)), Remedy::WaitForHelper)
        }
    };
    let (own, env) = (command.clone(), resolver.context.env.clone());
    let said = file::ask_disk(move || super::stderr::shareable(&stderr, &stdout, &own, &env)).await;
    let stderr = (!said.is_empty()).then(|| Secret::new(said));
    let problem = Problem { stderr, ..Problem::failed(format!("{what} {failure}"), "") };
    Err(match shell_hint(command) {
        Some(hint) if remedy == Remedy::RunHelper => problem.with_hint(hint),
        _ => problem.with_remedy(remedy),
    })
}

/// Reads `credential_process` JSON. The error never quotes it.
pub fn parse(output: &[u8]) -> Result<Credentials, &'static str> {
    let text = crate::profile::encoding::decode(output).text;
    let json: Value = serde_json::from_str(&text).map_err(|_| "is not JSON")?;
    if json["Version"] != 1 {
        return Err("does not have Version 1");
    }
    from_json(&json, "SessionToken")
}

/// The fields that processes and metadata services share.
pub(super) fn from_json(json: &Value, token_field: &str) -> Result<Credentials, &'static str> {
    let text = |field| json[field].as_str().filter(|text| !text.is_empty());
    let id = text("AccessKeyId").ok_or("has no AccessKeyId")?;
    let secret = text("SecretAccessKey").ok_or("has no SecretAccessKey")?;
    let expiry = match &json["Expiration"] {
        Value::Null => None,
        given => Some(
            given
                .as_str()
                .and_then(Time::parse)
                .ok_or("has an Expiration that is not ISO 8601 with an offset")?,
        ),
    };
    Ok(Credentials {
        expiry,
        account_id: text("AccountId").map(Into::into),
        role_arn: text("RoleArn").map(Into::into),
        ..Credentials::new(id, secret, text(token_field))
    })
}
