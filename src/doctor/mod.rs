//! `doctor`: why an SDK in this shell would not get what its user expects.

mod bypasses;
mod daemon;
mod forwarded;
mod variables;

use std::path::MAIN_SEPARATOR;

use serde::Serialize;

use crate::client::{self, Shell};
use crate::launch::by_file;
use crate::model::VERSION;
use crate::model::signer::{Signer, Via};

/// What tools say that the exported profile, or the generated file, has broken.
const NEEDS_BARE: [&str; 6] = [
    "AWS profile \"…\" doesn't seem to be configured",
    "Passing both a profile and access tokens is not supported",
    "failed to get shared config profile, …-under-credkeep",
    "Unable to locate authorization token",
    "Missing the following required SSO configuration values",
    "nothing, from `aws configure get role_arn`",
];

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Severity {
    Problem,
    Note,
}

#[derive(Serialize)]
pub struct Finding {
    code: &'static str,
    pub severity: Severity,
    pub message: String,
    pub fix: String,
}

struct Findings {
    home: String,
    all: Vec<Finding>,
}

impl Findings {
    fn add(
        &mut self,
        severity: Severity,
        code: &'static str,
        message: impl AsRef<str>,
        fix: impl AsRef<str>,
    ) {
        let [message, fix] = [message.as_ref(), fix.as_ref()].map(|text| self.anonymous(text));
        self.all.push(Finding { code, severity, message, fix });
    }

    /// Without the home folder, which names the user, and without account ids.
    fn anonymous(&self, text: &str) -> String {
        let text = if self.home.len() > 1 {
            text.replace(&format!("{}{MAIN_SEPARATOR}", self.home), &format!("~{MAIN_SEPARATOR}"))
        } else {
            text.into()
        };
        let words = text.split_inclusive(|c: char| !c.is_ascii_digit());
        let mask = |word: &str| match word.bytes().take_while(u8::is_ascii_digit).count() {
            12 => format!("ACCOUNT{}", &word[12..]),
            _ => word.into(),
        };
        words.map(mask).collect()
    }
}

/// A pinned shell may be meant to differ. One that follows another folder hardly is.
fn compare_with_folder(signer: &Signer, findings: &mut Findings) {
    let Some(selected) = signer.selection.as_ref().filter(|it| signer.id.as_ref() != Some(it))
    else {
        return;
    };
    let own = signer.id.as_ref().map_or("no profile".into(), ToString::to_string);
    let message = format!(
        "SDKs in this shell get {own}, and this folder's selection is {selected}: {}",
        signer.reason
    );
    let severity = if signer.via == Via::Workspace { Severity::Problem } else { Severity::Note };
    findings.add(severity, "other_id", message, "run `eval \"$(credkeep env --follow)\"` here");
}

#[derive(Serialize)]
pub struct Report {
    version: &'static str,
    pub os: &'static str,
    pub signs_as: Option<String>,
    pub findings: Vec<Finding>,
    pub errors_that_need_bare: &'static [&'static str],
}

/// Gives the id that SDKs here sign as.
fn examine_own_daemon(shell: &Shell, findings: &mut Findings) -> Option<String> {
    if let Err(problem) = daemon::examine(shell, findings) {
        findings.add(Severity::Problem, "daemon", &problem.message, &problem.hint);
    }
    let signer = client::signer::who_signs(shell).ok()?;
    compare_with_folder(&signer, findings);
    Some(signer.id?.as_str().into())
}

/// Under `agent` or `exec --via file`, where only the file of credentials counts.
fn examine_file(shell: &Shell, findings: &mut Findings) -> Option<String> {
    let dir = std::path::Path::new(shell.actual.get_os("AWS_CONFIG_FILE")?).parent()?;
    // A sandbox hides the daemon, which is as it should be.
    let signer = client::signer::who_signs(shell).ok();
    let of_signer = || signer.as_ref().filter(|it| !it.signs)?.problem.clone();
    if let Some(problem) = by_file::read(dir).err().or_else(of_signer) {
        findings.add(Severity::Problem, "daemon", &problem.message, &problem.hint);
    }
    Some(signer?.id?.as_str().into())
}

pub fn examine(shell: &Shell) -> Report {
    let mut findings =
        Findings { home: shell.paths.home.to_string_lossy().into(), all: Vec::new() };
    let has_file = shell.actual.file_folder().is_some();
    if !has_file {
        variables::examine(shell, &mut findings);
        bypasses::examine(shell, &mut findings);
    }
    let signs_as = match client::signer::forwarded_url(shell) {
        _ if has_file => examine_file(shell, &mut findings),
        // What SDKs prefer to the endpoint is a problem by now, and then they do not sign as its id.
        Some(url) => forwarded::examine(shell, &url, &mut findings)
            .filter(|_| findings.all.iter().all(|it| it.severity == Severity::Note)),
        None => examine_own_daemon(shell, &mut findings),
    };
    let has_generated_file = shell.actual.is_exported("AWS_CONFIG_FILE") && !has_file;
    Report {
        version: VERSION,
        os: std::env::consts::OS,
        signs_as: signs_as.map(|id| findings.anonymous(&id)),
        findings: findings.all,
        errors_that_need_bare: if has_generated_file { &NEEDS_BARE } else { &[] },
    }
}
