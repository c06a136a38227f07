mod sample;

use std::net::SocketAddr;
use std::sync::Arc;

use crate::client::{self, Shell, start, upgrade};
use crate::daemon::{self, Options};
use crate::model::call;
use crate::model::control::{Started, Status};
use crate::model::{Problem, Result};
use crate::platform::env::RESOLVING;
use crate::terminal::output;

/// Run the daemon in the foreground
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep serve --sample")]
pub struct Args {
    /// The address and port to serve on; the port is kept for later starts
    #[arg(long, value_name = "ADDR")]
    listen: Option<SocketAddr>,
    /// Let --listen take an address that is not loopback
    #[arg(long)]
    allow_remote: bool,
    /// Serve built-in example profiles from a temporary folder; needs no AWS account
    #[arg(long)]
    sample: bool,
    /// Run as the installed service, and take over from a daemon that was started on demand
    #[arg(long, conflicts_with = "sample")]
    service: bool,
    #[arg(long, hide = true)]
    detach: bool,
    #[arg(long, hide = true)]
    on_demand: bool,
    #[arg(long, hide = true)]
    replace: bool,
}

/// Refuses an address that other machines can reach, unless that was asked for.
pub fn check_address(address: SocketAddr, allow_remote: bool) -> Result<()> {
    if address.ip().is_loopback() {
        return Ok(());
    }
    if !allow_remote {
        let message =
            format!("{address} is not a loopback address, so other machines could reach it");
        return Err(Problem::invalid(
            message,
            "use 127.0.0.1, or add --allow-remote if you mean it",
        ));
    }
    output::warning(format!(
        "{address} is not loopback: tokens and credentials will cross the network in plain text"
    ));
    Ok(())
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    if args.detach {
        let role = if args.service { "--service" } else { "--on-demand" };
        return start::detach(
            ["serve", role].into_iter().chain(args.replace.then_some("--replace")),
        );
    }
    let mut sockets = listenfd::ListenFd::from_env();
    let activated =
        (0..sockets.len()).filter_map(|index| sockets.take_tcp_listener(index).transpose());
    let activated = activated.collect::<Result<Vec<_>, _>>().map_err(|error| {
        Problem::invalid(
            format!("a socket from systemd cannot be used: {error}"),
            "write ListenStream=127.0.0.1:PORT",
        )
    })?;
    for address in activated.iter().filter_map(|socket| socket.local_addr().ok()).chain(args.listen)
    {
        check_address(address, args.allow_remote)?;
    }
    let started = match args.service || !activated.is_empty() {
        _ if args.on_demand => Started::OnDemand,
        true => Started::Service,
        false => Started::Foreground,
    };
    let mut options = Options { started, listen: args.listen, activated, inheritance: Vec::new() };
    if args.sample {
        return sample::serve(options);
    }
    if started == Started::Service {
        take_over(shell)?;
    }
    let report = |result: &Result<()>| args.on_demand.then(|| start::report_ready(result));
    if args.replace {
        let taken =
            upgrade::succeed(shell).inspect_err(|problem| _ = report(&Err(problem.clone())))?;
        if let Some((socket, inheritance)) = taken {
            (options.activated, options.inheritance) = (vec![socket], inheritance);
        }
    }
    let mut env = (*shell.env).clone();
    for name in [RESOLVING, "NOTIFY_SOCKET", "LISTEN_FDS", "LISTEN_PID", "LISTEN_FDNAMES"] {
        env.remove(name);
    }
    // Its paths are absolute by now, and a working folder would pin a disk or a deleted project.
    let _ = std::env::set_current_dir("/");
    let result = daemon::run(Arc::new(env), shell.paths.clone(), options, |_| {
        report(&Ok(()));
    });
    report(&result);
    result
}

fn take_over(shell: &Shell) -> Result<()> {
    let Some(mut connection) = client::connect(shell)? else { return Ok(()) };
    let status: Status =
        connection.call(shell, &call::Status { folder: None }, client::PROMPTLY)?;
    if status.started == Started::OnDemand {
        client::stop(shell)?;
    }
    Ok(())
}
