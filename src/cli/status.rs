use std::io::IsTerminal;

use super::check;
use crate::client::{self, Shell};
use crate::model::call;
use crate::model::control::{CacheState, SignIn, Started, Status, Validation, name_of};
use crate::model::{Id, Problem, Result, Time, text};
use crate::switch::segment;
use crate::terminal::output;

/// Show the daemon, the credentials that it holds, and your sign-ins
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  credkeep status\n  credkeep status --watch --json")]
pub struct Args {
    /// On a terminal too, show a row for each profile, in place of counts
    #[arg(long)]
    all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
    /// Print each workspace's state, then each change, a line each
    #[arg(long)]
    watch: bool,
    /// Print who signs here, as one short line for a shell prompt
    #[arg(long, conflicts_with_all = ["json", "watch"])]
    pub prompt: bool,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    if args.prompt {
        segment::prompt_line(shell).inspect(|(line, _)| output::line(line));
        return Ok(());
    }
    let connection = if args.watch { client::running(shell) } else { client::connect(shell) };
    let mut connection = connection?.ok_or_else(client::not_running)?;
    let folder = shell.folder().ok();
    if args.watch {
        connection.call(shell, &call::Watch { folder }, client::PROMPTLY)?;
        for validation in
            connection.lines().filter_map(|line| serde_json::from_slice::<Validation>(&line).ok())
        {
            if args.json {
                output::json_line(&validation)
            } else {
                output::line(workspace(shell, &validation))
            }
        }
        return Err(Problem::failed("the daemon stopped", "watch again once it runs"));
    }
    let status: Status = connection.call(shell, &call::Status { folder }, client::PROMPTLY)?;
    if args.json {
        output::json(&status)
    } else {
        describe(shell, &status, !args.all && std::io::stdout().is_terminal())
    }
    Ok(())
}

fn workspace(shell: &Shell, validation: &Validation) -> String {
    let folder = validation.workspace.as_deref().map(|folder| shell.paths.show(folder));
    format!("{}: {}", folder.unwrap_or_default(), check::describe(validation))
}

fn describe(shell: &Shell, status: &Status, is_brief: bool) {
    let show = |path| shell.paths.show(path);
    let started = match status.started {
        Started::Foreground => "in the foreground",
        Started::OnDemand => "started on demand",
        Started::Service => "as a service",
    };
    output::line(format!(
        "credkeep {} is running on 127.0.0.1:{} (pid {}, {started})",
        status.version, status.port, status.pid
    ));
    output::line(format!(
        "files: {}, {} (watched by {})",
        show(&status.config_file),
        show(&status.credentials_file),
        status.watching
    ));
    status.log.as_ref().inspect(|log| output::line(format!("log: {}", log.display())));
    status.problems.iter().for_each(|problem| output::line(format!("problem: {problem}")));
    status.old_keys.iter().for_each(|old| output::line(format!("warning: {old}")));
    if status.store_is_locked {
        output::line("the store is locked; run `credkeep unlock`");
    }
    let section = |title: &str, rows: Vec<Vec<String>>| {
        if !rows.is_empty() {
            output::raw(format!("\n{title}\n").as_bytes());
            output::table(&rows);
        }
    };
    if is_brief {
        let sign_ins = status.sign_ins.iter().map(|it| brief_sign_in(it, status.now));
        section("Sign-ins", sign_ins.collect());
        section("Profiles", counts(status));
        let here = shell.folder().unwrap_or_default();
        let is_here =
            |it: &&Validation| it.workspace.as_ref().is_some_and(|it| here.starts_with(it));
        section(
            "This folder",
            status
                .workspaces
                .iter()
                .rfind(is_here)
                .map(|it| vec![format!("  {}", workspace(shell, it))])
                .into_iter()
                .collect(),
        );
        return;
    }
    let ids = status.ids.iter().map(|cached| {
        let expires = match cached.expires {
            Some(expires) => format!("expires {}", output::when(expires, status.now)),
            None if cached.state == CacheState::Ready => "does not expire".into(),
            None => String::new(),
        };
        let (region, problem) =
            (cached.region.clone().unwrap_or_default(), cached.problem.clone().unwrap_or_default());
        vec![
            format!("  {}", cached.id),
            region,
            name_of(cached.state).replace('_', " "),
            expires,
            problem,
        ]
    });
    section("Cached", ids.collect());
    section("Sign-ins", status.sign_ins.iter().map(|it| sign_in(it, status.now)).collect());
    section(
        "Workspaces",
        status.workspaces.iter().map(|it| vec![format!("  {}", workspace(shell, it))]).collect(),
    );
}

fn sign_in(it: &SignIn, now: Time) -> Vec<String> {
    let mut covers: Vec<_> = it.covers.iter().take(6).map(Id::to_string).collect();
    covers.extend((it.covers.len() > 6).then(|| format!("and {} more", it.covers.len() - 6)));
    let state = match (it.login_due, it.access_ends.or(it.ends)) {
        (true, Some(end)) => format!("a login is due; access ends {}", output::when(end, now)),
        (true, None) => "a login is due".into(),
        (false, Some(end)) => format!("ends {}", output::when(end, now)),
        (false, None) if it.kind == "mfa" => "no session".into(),
        (false, None) => "signed in, for as long as AWS allows".into(),
    };
    vec![
        format!("  {} {}", it.kind, it.name),
        state,
        format!("covers {}", covers.join(", ")),
        it.problem.clone().unwrap_or_default(),
    ]
}

fn brief_sign_in(it: &SignIn, now: Time) -> Vec<String> {
    let login = match it.kind == "sso" && !it.name.contains("://") {
        true => Some(format!("`credkeep login --sso-session {}`", text::shell_word(&it.name))),
        false => {
            it.covers.first().map(|id| format!("`credkeep login {}`", text::shell_word(id.short())))
        }
    };
    let state = match (it.login_due, it.ends) {
        (true, _) => format!("a login is due: {}", login.unwrap_or_default()),
        (false, Some(end)) => format!("ends {}", output::when_here(end, now)),
        (false, None) if it.kind == "mfa" => "no session".into(),
        (false, None) => "signed in".into(),
    };
    let ends = it.access_ends.map(|end| format!("access ends {}", output::when_here(end, now)));
    vec![
        format!("  {} {}", it.kind, it.name),
        format!("profiles: {}", it.covers.len()),
        state,
        ends.unwrap_or_default(),
    ]
}

/// A count for each state, and the first few failures.
fn counts(status: &Status) -> Vec<Vec<String>> {
    let in_state = |state| status.ids.iter().filter(move |it| it.state == state);
    let states =
        [CacheState::Ready, CacheState::LoginDue, CacheState::Resolving, CacheState::Failed];
    let counts = states.map(|state| (in_state(state).count(), name_of(state).replace('_', " ")));
    let counts: Vec<_> = counts
        .iter()
        .filter(|it| it.0 > 0)
        .map(|(count, state)| format!("{count} {state}"))
        .collect();
    if counts.is_empty() {
        return Vec::new();
    }
    let mut lines = vec![format!("  {}; `credkeep status --all` lists them", counts.join(", "))];
    lines.extend(
        in_state(CacheState::Failed).take(3).map(|it| {
            format!("  {}: {}", it.id.short(), it.problem.as_deref().unwrap_or_default())
        }),
    );
    lines.into_iter().map(|line| vec![line]).collect()
}
