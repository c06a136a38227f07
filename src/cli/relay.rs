use std::net::SocketAddr;
use std::process::Command;

use tokio::net::TcpListener;

use super::serve;
use crate::client::{shell, start};
use crate::container::RELAY_ADDRESS;
use crate::model::control::{MOUNT_POINT, SOCKET_FILE, TOKEN_FILE};
use crate::model::{Problem, Result};
use crate::platform::{file, os};
use crate::terminal::output;
use crate::{daemon, server};

/// Inside a container: listen on its loopback, and forward to the daemon
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep relay\n  credkeep relay --to host.docker.internal:24100"
)]
pub struct Args {
    /// The address to listen on
    #[arg(long, value_name = "ADDR", default_value = RELAY_ADDRESS)]
    listen: SocketAddr,
    /// The mounted credentials socket, or HOST:PORT
    #[arg(long, value_name = "SOCKET|HOST:PORT", default_value_t = format!("{MOUNT_POINT}/{SOCKET_FILE}"))]
    to: String,
    /// Return once it listens, and leave it running
    #[arg(long)]
    background: bool,
    /// Let --listen take an address that is not loopback
    #[arg(long)]
    allow_remote: bool,
    /// Only find out whether the mounted folder still has its token
    #[arg(long, hide = true)]
    check: bool,
    #[arg(long, hide = true)]
    detach: bool,
    #[arg(long, hide = true)]
    detached: bool,
}

pub fn run(args: Args) -> Result<()> {
    if args.check {
        let token = std::path::Path::new(MOUNT_POINT).join(TOKEN_FILE);
        return os::facts_at(&token)
            .map(drop)
            .map_err(|error| file::problem("find", &token, &error));
    }
    serve::check_address(args.listen, args.allow_remote)?;
    let path = file::real_path(args.to.as_ref());
    if path.ends_with("control.sock") {
        let hint = "mount the folder that `credkeep container PROFILE --via relay` names";
        return Err(Problem::invalid(
            "that is the control socket, which must never be relayed",
            hint,
        ));
    }
    let again = |flag: &str| {
        let words = [
            "relay".into(),
            format!("--listen={}", args.listen),
            format!("--to={}", args.to),
            flag.into(),
        ];
        words.into_iter().chain(args.allow_remote.then(|| "--allow-remote".into()))
    };
    if args.background {
        return start::await_ready(Command::new(shell::own_path()?).args(again("--detach")));
    }
    if args.detach {
        return start::detach(again("--detached"));
    }
    let result = daemon::block_on(relay(&args));
    if args.detached {
        start::report_ready(&result);
    }
    result
}

async fn relay(args: &Args) -> Result<()> {
    let failed = |error| {
        Problem::failed(
            format!("cannot listen on {}: {error}", args.listen),
            "choose another port with --listen",
        )
    };
    // As process 1 of a container, it gets no default action for these.
    let mut signals = os::Signals::new().map_err(failed)?;
    let listener = TcpListener::bind(args.listen).await.map_err(failed)?;
    output::say(format!("relaying {} to {}", listener.local_addr().map_err(failed)?, args.to));
    if args.detached {
        start::report_ready(&Ok(()));
    }
    tokio::select! {
        () = server::relay::serve(listener, &args.to) => {}
        _ = signals.next() => {}
    }
    Ok(())
}
