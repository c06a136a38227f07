use crate::client::{self, Shell};
use crate::launch::Narrowing;
use crate::model::control::Explanation;
use crate::model::{Remedy, Result, call};
use crate::terminal::output;

/// Show how a profile gets its credentials, with file and line
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep explain prod\n  credkeep explain prod --services s3,logs"
)]
pub struct Args {
    /// A profile, or another name from `credkeep list`
    #[arg(value_name = "PROFILE")]
    id: Option<String>,
    /// Explain it as it would be in this region
    #[arg(long)]
    region: Option<String>,
    #[command(flatten)]
    narrowing: Narrowing,
}

/// A valid plan is a success, even where AWS refuses it now.
pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let shell = &args.narrowing.apply(shell)?;
    let it: Explanation =
        client::call_or_read(shell, call::Explain(shell.target(args.id, args.region)))?;
    it.warnings.iter().for_each(output::warning);
    output::line(format!("{} ({})", it.id, it.place));
    for (number, step) in (1..).zip(&it.steps) {
        output::line(format!("  {number}. {} ({})", step.step, step.place));
    }
    output::line(format!("region: {}, from {}", it.region, it.region_from));
    for (label, identity) in [("originating", it.originating), ("destination", it.destination)] {
        identity.inspect(|identity| output::line(format!("{label} identity: {identity}")));
    }
    if let Some(problem) = it.problem {
        let leads_here =
            matches!(problem.remedy, Some(Remedy::SeeSettings | Remedy::SeeTrustPolicy));
        let problem = problem.with_stderr();
        output::line(format!(
            "problem: {}",
            if leads_here { problem.message } else { problem.to_string() }
        ));
    }
    if let Some(policy) = it.session_policy {
        output::line(format!("The session policy allows {}.", policy.in_words.join("; ")));
        policy.arns.iter().for_each(output::line);
        let document =
            policy.document.and_then(|it| serde_json::from_str::<serde_json::Value>(&it).ok());
        document.inspect(output::json);
    }
    if let Some(policy) = it.trust_policy {
        output::line("The role needs this trust policy:");
        output::json(&policy);
    }
    Ok(())
}
