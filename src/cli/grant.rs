use serde_json::json;

use crate::client::{self, Shell};
use crate::launch::Narrowing;
use crate::model::call;
use crate::model::control::{GrantRow, Issued};
use crate::model::{Id, Result, text};
use crate::platform::Clock;
use crate::terminal::output;

/// Give another program a token for some profiles, or list the tokens
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep grant dev staging --ttl 8h --name ci\n  credkeep grant --list"
)]
pub struct Args {
    /// The profiles that the token opens
    #[arg(value_name = "PROFILE", required_unless_present = "list")]
    ids: Vec<String>,
    /// How long it lasts, as 30m or 7d [default: until revoked]
    #[arg(long, value_name = "DURATION", value_parser = seconds)]
    ttl: Option<u64>,
    /// Its name in `revoke` and `audit`
    #[arg(long)]
    name: Option<String>,
    /// List the grants, with their last use
    #[arg(long, conflicts_with_all = ["ids", "ttl", "name", "Narrowing"])]
    list: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    narrowing: Narrowing,
}

fn seconds(ttl: &str) -> Result<u64, &'static str> {
    let seconds = text::parse_duration(ttl).map(|ttl| ttl.as_secs());
    seconds.filter(|seconds| *seconds > 0).ok_or("write a duration, as 90s, 30m, 8h or 7d")
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    if args.list {
        return list(shell, args.json);
    }
    let shell = &args.narrowing.apply(shell)?;
    let call = call::Grant { ids: args.ids, name: args.name, seconds: args.ttl };
    let issued: Issued = client::call(shell, call)?;
    let urls = issued.routes.iter().map(|(id, path)| {
        (id.as_str().to_owned(), format!("http://127.0.0.1:{}{path}", issued.port))
    });
    if args.json {
        let urls: serde_json::Map<_, _> = urls.map(|(id, url)| (id, url.into())).collect();
        output::json(
            &json!({"name": issued.name, "token": issued.token, "expires": issued.expires, "urls": urls}),
        );
        return Ok(());
    }
    output::line(issued.token.expose());
    let until = issued.expires.map_or("revoked".into(), |expires| expires.to_string());
    output::say(format!(
        "The grant {} lasts until {until}. Send the token as Authorization to:",
        issued.name
    ));
    urls.for_each(|(_, url)| output::say(format!("  {url}")));
    Ok(())
}

fn list(shell: &Shell, json: bool) -> Result<()> {
    let grants: Vec<GrantRow> = client::call(shell, call::Grants)?;
    if json {
        output::json(&grants);
        return Ok(());
    }
    let now = Clock::new(&shell.env).now();
    let cells = |grant: GrantRow| {
        let ids = || grant.ids.iter().map(Id::to_string).collect::<Vec<_>>().join(", ");
        let opens = grant.workspace.as_ref().map_or_else(ids, |folder| shell.paths.show(folder));
        let narrowed = grant.policy.as_ref().map(|policy| match policy.label() {
            "read-only" => " (read-only)",
            _ => " (under a policy)",
        });
        let opens = opens + narrowed.unwrap_or_default();
        let when = |time: Option<_>| time.map_or("never".into(), |time| output::when(time, now));
        vec![
            grant.name.clone(),
            grant.kind.clone(),
            opens,
            when(grant.expires),
            when(grant.last_used),
        ]
    };
    let header = ["NAME", "KIND", "OPENS", "EXPIRES", "LAST USED"].map(Into::into).into();
    output::table(&[header].into_iter().chain(grants.into_iter().map(cells)).collect::<Vec<_>>());
    Ok(())
}
