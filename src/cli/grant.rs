use serde_json::json;

use crate::client::{self, Shell};
use crate::launch::syntax::{self, Format};
use crate::launch::{Narrowing, remote};
use crate::model::call;
use crate::model::control::{GrantRow, Issued};
use crate::model::{Id, Problem, Result, text};
use crate::platform::Clock;
use crate::terminal::output;

/// Give another program a token for some profiles, or list the tokens
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep grant dev staging --ttl 8h --name ci\n  credkeep grant dev --format sh --port 27533 | ssh build 'umask 077; cat >.aws-env'\n  credkeep grant --list"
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
    #[arg(long, conflicts_with_all = ["ids", "ttl", "name", "format", "port", "Narrowing"])]
    list: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print the variables that use it, for a shell on another machine or of another user
    #[arg(long, value_enum, conflicts_with = "json")]
    format: Option<Format>,
    /// The port there that you forward to the daemon [default: the daemon's own]
    #[arg(long, requires = "format", value_parser = clap::value_parser!(u16).range(1..))]
    port: Option<u16>,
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
    if args.format.is_some() && args.ids.len() > 1 {
        let message = "the variables can point at only one profile";
        return Err(Problem::invalid(message, "name one, or leave out --format"));
    }
    let shell = &args.narrowing.apply(shell)?;
    let call = call::Grant { ids: args.ids, name: args.name, seconds: args.ttl };
    let issued: Issued = client::call(shell, call)?;
    if let Some(format) = args.format {
        return print_variables(shell, &issued, args.port, format);
    }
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
    output::say(format!("{}. Send the token as Authorization to:", lifetime(&issued)));
    urls.for_each(|(_, url)| output::say(format!("  {url}")));
    Ok(())
}

fn lifetime(issued: &Issued) -> String {
    let until = issued.expires.map_or("revoked".into(), |expires| expires.to_string());
    format!("The grant {} lasts until {until}", issued.name)
}

fn print_variables(
    shell: &Shell,
    issued: &Issued,
    port: Option<u16>,
    format: Format,
) -> Result<()> {
    let (own, there) = (issued.port, port.unwrap_or(issued.port));
    for (id, path) in &issued.routes {
        let rows = client::call(shell, call::Find(vec![id.as_str().into()]))?.rows;
        let own = rows.into_iter().find(|row| row.id == *id).and_then(|row| row.region);
        let of_shell = shell.env.regions().into_iter().next().map(|(_, region)| region);
        // Nothing overrides a connection's region.
        let region = if id.kind() == "connection" { own.or(of_shell) } else { of_shell.or(own) };
        if region.is_none() {
            output::note(format!("{id} has no region, so set AWS_REGION where these are used"));
        }
        let changes = remote::variables(there, path, &issued.token, region.as_deref(), format);
        syntax::print(&changes, &shell.actual, format, false)?;
    }
    let forward = format!("ssh -R 127.0.0.1:{there}:127.0.0.1:{own}");
    output::say(format!("{}. Another machine needs `{forward}`", lifetime(issued)));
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
