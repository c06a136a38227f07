//! What the daemon and the files have to say. Without a daemon, the files are read here.

use super::variables::ENTER;
use super::{Findings, Severity};
use crate::client::{self, Shell};
use crate::model::control::{Inspection, Status};
use crate::model::{Kind, Result, Secret, call, text};
use crate::platform::env::{CONTAINER_TOKEN, CONTAINER_TOKEN_FILE, CONTAINER_URI};
use crate::platform::{file, os};

/// AWS refuses a signature five minutes off; expiry suffers sooner.
const SKEW_LIMIT: u64 = 60;

pub fn examine(shell: &Shell, findings: &mut Findings) -> Result<()> {
    let env = &shell.actual;
    let url = env.get(CONTAINER_URI).and_then(|url| url::Url::parse(url).ok());
    let running = client::running(shell)?;
    let is_running = running.is_some();
    if let Some(mut connection) = running {
        if let Err(problem) = connection.call(shell, &call::List, client::PROMPTLY) {
            findings.add(Severity::Problem, "daemon", &problem.message, &problem.hint);
            if problem.kind != Kind::Mismatch {
                return Ok(());
            }
        }
    } else {
        let severity = if url.is_some() { Severity::Problem } else { Severity::Note };
        findings.add(
            severity,
            "no_daemon",
            "the daemon is not running",
            "run `credkeep check`, which starts it",
        );
        crate::daemon::check_state(&shell.paths)?;
    }
    let status: Status = client::call_or_read(shell, call::Status { folder: None })?;
    let mut url = url.filter(|_| is_running);
    if url.take_if(|url| !text::is_loopback(url) || url.port() != Some(status.port)).is_some() {
        let message =
            format!("{CONTAINER_URI} does not point at the daemon's port, {}", status.port);
        findings.add(Severity::Problem, "stale_port", message, ENTER);
    }
    // SDKs disagree on which of the two they send, so both must work.
    let from_file = env
        .get_os(CONTAINER_TOKEN_FILE)
        .map(|path| file::read(path.as_ref()).ok().flatten().unwrap_or_default());
    if from_file.as_ref().is_some_and(|token| token.ends_with(b"\n")) {
        let message = "the token file ends in a newline, which most SDKs fail on";
        findings.add(Severity::Problem, "stale_token", message, ENTER);
    }
    let tokens = from_file
        .iter()
        .map(|token| Secret::new(String::from_utf8_lossy(token)))
        .chain(env.get(CONTAINER_TOKEN).map(Secret::new));
    let (url, profile) = (url.map(Into::into), shell.profile().map(Into::into));
    let inspection: Inspection =
        client::call_or_read(shell, call::Inspect { url, tokens: tokens.collect(), profile })?;
    if let Some(refusal) = &inspection.refusal {
        findings.add(
            Severity::Problem,
            "stale_token",
            format!("the daemon would refuse this shell: {refusal}"),
            ENTER,
        );
    }
    for path in &inspection.readable_files {
        let shown = shell.paths.show(path);
        let command = os::narrowing_command(path).replace(&format!("'{}/", findings.home), "~/'");
        let fix = format!("run `{command}`");
        findings.add(
            Severity::Problem,
            "readable_file",
            format!("other users can read {shown}, which holds secrets"),
            fix,
        );
    }
    for (severity, code, problems) in [
        (Severity::Problem, "invalid_id", &inspection.invalid_ids),
        (Severity::Problem, "file_warning", &inspection.file_problems),
        (Severity::Note, "old_key", &inspection.old_keys),
    ] {
        problems.iter().for_each(|it| findings.add(severity, code, &it.message, &it.hint));
    }
    for (id, program) in &inspection.missing_programs {
        let message = format!("{id} runs {program}, which is not on PATH");
        let fix = "install it, or give its full path";
        findings.add(Severity::Problem, "missing_program", message, fix);
    }
    for sign_in in status.sign_ins.iter().filter(|sign_in| sign_in.login_due) {
        let Some(id) = sign_in.covers.first() else { continue };
        let message = format!(
            "a login is due for {id}, and {} more that share its sign-in",
            sign_in.covers.len() - 1
        );
        let message =
            if sign_in.covers.len() == 1 { format!("a login is due for {id}") } else { message };
        let fix = format!("run `credkeep login {}`", id.quoted());
        // With its account id masked, that could not be run.
        let is_masked = findings.anonymous(&fix) != fix;
        let fix = if is_masked {
            "run `credkeep login`, with that profile if this shell names another".into()
        } else {
            fix
        };
        findings.add(Severity::Problem, "login_due", message, fix);
    }
    if status.store_is_locked {
        let message = "the store is locked, so the keys in its file cannot be used";
        findings.add(Severity::Problem, "store_locked", message, "run `credkeep unlock`");
    }
    if inspection.clock_skew.unsigned_abs() > SKEW_LIMIT {
        let side = if inspection.clock_skew > 0 { "ahead of" } else { "behind" };
        let span = text::span(std::time::Duration::from_secs(inspection.clock_skew.unsigned_abs()));
        findings.add(
            Severity::Problem,
            "clock_skew",
            format!("this machine's clock was {span} {side} AWS's in its last reply"),
            "turn on time synchronization",
        );
    }
    Ok(())
}
