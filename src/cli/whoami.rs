use std::process::ExitCode;

use super::exit_code;
use crate::client::{Shell, signer};
use crate::model::policy::Form;
use crate::model::signer::{Signer, State};
use crate::model::{Id, Policy, Result, text};
use crate::platform::env::BEDROCK_TOKEN;
use crate::terminal::{output, profiles};

/// Say who an SDK in this shell signs as, and why; exits 1 when nothing would sign
#[derive(clap::Args)]
#[command(
    after_help = "It makes no call to AWS.\n\nExamples:\n  credkeep whoami\n  credkeep whoami --json"
)]
pub struct Args {
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(shell: &Shell, args: Args) -> Result<ExitCode> {
    let signer = signer::who_signs(shell)?;
    if args.json {
        output::json(&as_json(&signer));
    } else {
        describe(shell, &signer);
    }
    if shell.actual.get_os(BEDROCK_TOKEN).is_some() {
        output::warning(format!("for Bedrock, SDKs send {BEDROCK_TOKEN} instead"));
    }
    Ok(exit_code(signer.any_sdk_signs()))
}

/// With the problem as one line, as `check` and `list` have it.
fn as_json(signer: &Signer) -> serde_json::Value {
    let mut json = serde_json::json!(signer);
    json["problem"] = signer.problem.as_ref().map(ToString::to_string).into();
    json
}

fn name(id: Option<&Id>, signs: bool) -> String {
    match id {
        Some(id) => id.to_string(),
        None if signs => "an identity that is not credkeep's".into(),
        None => "nobody".into(),
    }
}

fn policy_in_words(policy: &Policy) -> String {
    let mut parts = policy.in_words(Form::Managed);
    if policy.read_only && policy.services.is_empty() {
        // Which reads depends on the call that narrows, and `explain` says.
        parts[0] = "read-only".into();
    }
    parts.join(", ")
}

fn describe(shell: &Shell, signer: &Signer) {
    let state = match signer.state {
        State::Ready => "ready",
        State::LoginDue if signer.signs => "a login is due; the present credentials still work",
        State::LoginDue => "a login is due",
        State::DaemonDown => "the daemon is down",
        State::Invalid => "not working",
        State::SdksDiffer => "SDKs differ; the lines above are for the AWS CLI",
        State::None => "nothing would sign",
    };
    let mut rows = vec![
        ("because", Some(signer.reason.clone())),
        ("account", signer.account.clone()),
        ("role", signer.role.clone()),
        ("region", signer.region.clone()),
        ("policy", signer.policy.as_deref().map(policy_in_words)),
        ("state", Some(state.into())),
    ];
    for other in &signer.others {
        let who = name(other.id.as_ref().filter(|_| other.signs), other.signs);
        rows.push(("but", Some(format!("{} signs as {who}: {}", other.sdk, other.reason))));
    }
    if let Some(problem) = &signer.problem {
        let is_news = ![state, &signer.reason].contains(&&*problem.message);
        rows.push(("problem", is_news.then(|| problem.message.clone())));
        rows.push(("next", Some(problem.hint.clone())));
    }
    let color = signer.id.as_ref().and_then(|id| shell.settings().ok()?.looks.color(id));
    output::styled(&profiles::paint(
        &text::printable(&name(signer.id.as_ref(), signer.signs)),
        color,
    ));
    for (label, value) in rows {
        value.inspect(|value| output::line(format!("  {label:8} {value}")));
    }
    if let Some(selected) = signer.selection.as_ref().filter(|it| signer.id.as_ref() != Some(it)) {
        output::note(format!(
            "this folder's selection is {selected}; `eval \"$(credkeep env --follow)\"` gives this shell that"
        ));
    }
}
