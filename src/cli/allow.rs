use std::time::Duration;

use crate::client::{self, Shell};
use crate::model::control::Row;
use crate::model::policy::Allowed;
use crate::model::{Problem, Result, call, text};
use crate::terminal::{output, prompt};

/// Let a running agent do more, for a while
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep allow claude 's3:PutObject=arn:aws:s3:::scratch/*' --for 5m\n  credkeep allow claude --clear"
)]
pub struct Args {
    /// The agent's name, as `credkeep agent` gave it
    name: String,
    /// What to allow, on any resource or on one ARN
    #[arg(value_name = "ACTION[=RESOURCE]", required_unless_present = "clear")]
    actions: Vec<Allowed>,
    /// How long
    #[arg(long = "for", value_name = "DURATION", default_value = "15m", value_parser = duration)]
    lasts: Duration,
    /// End all that was allowed, now
    #[arg(long, conflicts_with_all = ["actions", "lasts"])]
    clear: bool,
}

fn duration(text: &str) -> Result<Duration, &'static str> {
    let duration = text::parse_duration(text).filter(|it| (1..=12 * 3600).contains(&it.as_secs()));
    duration.ok_or("write a duration from 1s to 12h, as 15m")
}

fn account_in_words(Row { id, account, account_name, .. }: &Row) -> String {
    let name = account_name.as_ref().map(|name| format!(" ({name})")).unwrap_or_default();
    format!("account {}{name}, as {}", account.as_deref().unwrap_or("unknown"), id.short())
}

pub fn run(shell: &Shell, Args { name, actions, lasts, clear }: Args) -> Result<()> {
    let name = name.to_ascii_lowercase();
    let call =
        |confirmed| call::Allow { name: name.clone(), actions: actions.clone(), lasts, confirmed };
    let agent = client::call(shell, call(None))?;
    if clear {
        output::say(format!("{name} is back to what it was started with"));
        return Ok(());
    }
    if !shell.is_typed() {
        return Err(Problem::invalid(
            "only a person can widen an agent, and this command's input is no terminal",
            "run it on a terminal of your own",
        ));
    }
    let span = text::span(lasts);
    prompt::show(format!("In {}, the agent {name} would get:", account_in_words(&agent.profile)));
    actions.iter().for_each(|it| prompt::show(format!("  {it}")));
    actions
        .iter()
        .filter_map(Allowed::warning)
        .for_each(|it| prompt::show(format!("warning: {it}")));
    if !prompt::confirm_risk(&format!("Allow that for {span}?")) {
        return Err(Problem::invalid("nothing was allowed", "answer y to go on"));
    }
    client::call(shell, call(Some(agent.shown)))?;
    output::say(format!(
        "{name} has that for {span}; `credkeep allow {name} --clear` ends it sooner"
    ));
    Ok(())
}
