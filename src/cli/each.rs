use std::ffi::OsString;
use std::io::Write;
use std::process::{ExitCode, Output};

use serde_json::{Value, json};

use super::exit_code;
use crate::client::{self, Shell};
use crate::each::{self, Run};
use crate::launch::Narrowing;
use crate::model::{Result, call, region};
use crate::person::picker;
use crate::terminal::output;

/// Run a command as every profile that matches, several at a time
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep each '*-ReadOnly' -- aws s3 ls\n  credkeep each dev prod --regions eu-west-1,us-east-1 --json -- aws ec2 describe-vpcs"
)]
pub struct Args {
    /// A profile's name, in which * stands for any text and ? for one character
    #[arg(value_name = "PATTERN", required = true)]
    patterns: Vec<String>,
    /// Run it in each of these [default: the profile's own]
    #[arg(long, value_name = "A,B", value_delimiter = ',')]
    regions: Vec<String>,
    /// How many run at once
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = clap::value_parser!(u16).range(1..=256))]
    jobs: u16,
    /// Print one JSON array of the results
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    narrowing: Narrowing,
    /// The command and its arguments
    #[arg(last = true, required = true, value_name = "CMD")]
    command: Vec<OsString>,
}

pub fn run(shell: &Shell, args: Args) -> Result<ExitCode> {
    args.regions.iter().try_for_each(|name| region::check(name, None))?;
    let shell = &args.narrowing.apply(shell)?;
    let ids = each::matching(&client::call(shell, call::Find(Vec::new()))?.rows, &args.patterns)?;
    picker::confirm(shell, "Run it as", &ids)?;
    let mut regions: Vec<_> = args.regions.into_iter().map(Some).collect();
    if regions.is_empty() {
        regions.push(None);
    }
    let runs: Vec<_> = ids
        .iter()
        .flat_map(|id| regions.iter().map(|region| Run { id: id.clone(), region: region.clone() }))
        .collect();

    let (bar, mut failed, mut results) =
        (output::progress("done", runs.len()), Vec::new(), Vec::new());
    each::run_all(shell, &runs, &args.command, args.jobs.into(), |run, result| {
        if !result.as_ref().is_ok_and(|it| it.status.success()) {
            failed.push(name(run));
        }
        match args.json {
            true => results.push(as_json(run, &result)),
            false => bar.suspend(|| show(run, &result)),
        }
        bar.inc(1);
    })?;
    bar.finish_and_clear();

    if args.json {
        results.sort_by_key(|it| (it["id"].to_string(), it["region"].to_string()));
        output::json(&results);
    }
    failed.sort();
    let names =
        if failed.is_empty() { String::new() } else { format!("; failed: {}", failed.join(", ")) };
    output::say(format!("{} of {} succeeded{names}", runs.len() - failed.len(), runs.len()));
    Ok(exit_code(failed.is_empty()))
}

fn name(run: &Run) -> String {
    let region = run.region.as_ref().map(|region| format!(" in {region}"));
    format!("{}{}", run.id.short(), region.unwrap_or_default())
}

fn show(run: &Run, result: &Result<Output>) {
    output::line(format!("== {} ==", name(run)));
    match result {
        Ok(Output { stdout, stderr, status }) => {
            let end = |text: &[u8]| {
                if text.is_empty() || text.ends_with(b"\n") { &b""[..] } else { b"\n" }
            };
            output::raw(&[stdout, end(stdout)].concat());
            let _ = std::io::stderr().write_all(&[stderr, end(stderr)].concat());
            if !status.success() {
                output::say(format!("it failed ({status})"));
            }
        }
        Err(problem) => output::error(problem),
    }
}

fn as_json(run: &Run, result: &Result<Output>) -> Value {
    let ran = result.as_ref().ok();
    let killed = ran
        .filter(|it| it.status.code().is_none())
        .map(|it| format!("it was ended ({})", it.status));
    json!({
        "id": run.id,
        "region": run.region,
        "exit_code": ran.and_then(|it| it.status.code()),
        "stdout": ran.map(|it| String::from_utf8_lossy(&it.stdout)),
        "stderr": ran.map(|it| String::from_utf8_lossy(&it.stderr)),
        "problem": result.as_ref().err().map(ToString::to_string).or(killed),
    })
}
