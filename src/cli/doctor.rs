use std::process::ExitCode;

use super::exit_code;
use crate::client::Shell;
use crate::doctor::{self, Finding, Severity};
use crate::model::{Result, VERSION};
use crate::terminal::output;

/// Find why an SDK in this shell would not get what you expect
#[derive(clap::Args)]
#[command(
    after_help = "The output holds no secret and no account id, so it can go in a bug report.\n\nExample:\n  credkeep doctor"
)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

/// Exits 0 when nothing is more than a note.
pub fn run(shell: &Shell, args: Args) -> Result<ExitCode> {
    let report = doctor::examine(shell);
    let healthy = report.findings.iter().all(|finding| finding.severity == Severity::Note);
    if args.json {
        output::json(&report);
        return Ok(exit_code(healthy));
    }
    output::line(format!("credkeep {VERSION} on {}", report.os));
    if let Some(id) = &report.signs_as {
        output::line(format!("SDKs in this shell sign as {id}"));
    }
    for Finding { severity, message, fix, .. } in &report.findings {
        let label = if *severity == Severity::Note { "note" } else { "problem" };
        output::line(format!("{label}: {message}"));
        output::line(format!("  fix: {fix}"));
    }
    if !report.errors_that_need_bare.is_empty() {
        output::line("tip: start a tool with `credkeep exec PROFILE --bare` if it says:");
        report.errors_that_need_bare.iter().for_each(|error| output::line(format!("  {error}")));
    }
    if healthy {
        output::line("no problems found");
    }
    Ok(exit_code(healthy))
}
