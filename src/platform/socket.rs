//! Channels to local processes, and lasting loopback ports.

use std::io;
use std::net::{Ipv4Addr, TcpListener};
use std::ops::Range;
use std::path::PathBuf;

use super::{file, os};
use crate::model::Result;

/// Replaces a stale socket. The caller holds the daemon lock, so no live one is there.
pub async fn listen(path: PathBuf, mode: u32) -> Result<os::Listener> {
    file::off_the_loop(move || {
        file::remove(&path)?;
        os::Listener::bind(&path, mode).map_err(|error| file::problem("listen on", &path, &error))
    })
    .await
}

/// A free loopback port that the system will not hand to outgoing connections, and so is likely
/// to be free again after a restart.
pub fn listen_on_free_port() -> io::Result<TcpListener> {
    let ephemeral = os::ephemeral_ports();
    let lasting =
        |range| std::iter::repeat_with(move || fastrand::u16(Range::clone(&range))).take(200);
    let ports = lasting(20_000..30_000)
        .chain(lasting(1024..u16::MAX))
        .filter(|port| !ephemeral.contains(port));
    let mut bound = ports.filter_map(|port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).ok());
    bound.next().map_or_else(|| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)), Ok)
}
