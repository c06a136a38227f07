use std::process::ExitCode;

use super::exit_code;
use crate::client::{self, Shell};
use crate::model::Result;
use crate::model::call;
use crate::model::control::{Listing, Row, Validation, Verdict, name_of};
use crate::terminal::output;

const AT_ONCE: usize = 8;

/// Ask AWS whether a profile works, and who it is; exits 0 only if it works
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  credkeep check\n  credkeep check --all --json")]
pub struct Args {
    /// A profile [default: AWS_PROFILE, else this folder's choice, this shell's, or default]
    #[arg(value_name = "PROFILE")]
    id: Option<String>,
    /// The region to call STS in
    #[arg(long)]
    region: Option<String>,
    /// Check every profile
    #[arg(long, conflicts_with = "id")]
    all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(shell: &Shell, args: Args) -> Result<ExitCode> {
    if !args.all {
        let validation: Validation =
            client::call(shell, call::Check(shell.target(args.id, args.region)))?;
        if args.json {
            output::json(&validation)
        } else {
            output::line(describe(&validation))
        }
        validation.id.as_ref().inspect(|id| client::signer::note_unless_it_signs(shell, id));
        return Ok(exit_code(validation.state == Verdict::Valid));
    }
    let Listing { rows, .. } = client::call(shell, call::List)?;
    let validations = check_all(shell, &rows, args.region.as_deref());
    if args.json {
        output::json(&validations);
    } else {
        let cells = |it: &Validation| {
            let id = it.id.as_ref().map(ToString::to_string);
            [id, Some(name_of(it.state)), it.region.clone(), it.arn.clone().or(it.problem.clone())]
                .map(Option::unwrap_or_default)
                .into()
        };
        output::table(&validations.iter().map(cells).collect::<Vec<_>>());
    }
    let valid = validations.iter().filter(|validation| validation.state == Verdict::Valid).count();
    output::say(format!("{valid} of {} valid", validations.len()));
    Ok(exit_code(valid == validations.len() && valid > 0))
}

fn check_all(shell: &Shell, rows: &[Row], region: Option<&str>) -> Vec<Validation> {
    let check = |row: &Row| {
        let call = call::Check(shell.target(Some(row.id.as_str().into()), region.map(Into::into)));
        client::call(shell, call).unwrap_or_else(|problem| Validation {
            state: Verdict::Invalid,
            terminal: true,
            id: Some(row.id.clone()),
            cause: Some("configuration".into()),
            problem: Some(problem.to_string()),
            ..Validation::default()
        })
    };
    let (bar, mut validations) = (output::progress("checked", rows.len()), Vec::new());
    client::parallel::for_each(rows, AT_ONCE, check, |_, validation| {
        validations.push(validation);
        bar.inc(1);
        if bar.is_hidden() && validations.len().is_multiple_of(rows.len().div_ceil(10)) {
            output::say(format!("checked {}/{}", validations.len(), rows.len()));
        }
    });
    validations.sort_by(|a, b| a.id.cmp(&b.id));
    validations
}

pub fn describe(validation: &Validation) -> String {
    let id = validation.id.as_ref().map(ToString::to_string).unwrap_or_default();
    let region =
        validation.region.as_ref().map(|region| format!(" in {region}")).unwrap_or_default();
    match (&validation.arn, &validation.problem) {
        (Some(arn), _) => format!("valid: {id} is {arn}{region}"),
        (_, Some(problem)) => format!("{}: {problem}", name_of(validation.state)),
        _ => format!("{}: {id}{region}", name_of(validation.state)),
    }
}
