use super::check;
use crate::client::{self, Shell};
use crate::model::call;
use crate::model::control::{CacheState, SignIn, Started, Status, Validation, name_of};
use crate::model::{Id, Problem, Result, Time};
use crate::terminal::output;

/// Show the daemon, the credentials that it holds, and your sign-ins
#[derive(clap::Args)]
#[command(after_help = "Examples:\n  credkeep status\n  credkeep status --watch --json")]
pub struct Args {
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
        super::whoami::prompt_line(shell).inspect(|line| output::line(line));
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
        describe(shell, &status)
    }
    Ok(())
}

fn workspace(shell: &Shell, validation: &Validation) -> String {
    let folder = validation.workspace.as_deref().map(|folder| shell.paths.show(folder));
    format!("{}: {}", folder.unwrap_or_default(), check::describe(validation))
}

fn describe(shell: &Shell, status: &Status) {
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
