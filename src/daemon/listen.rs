//! The endpoint's port. It is kept, so that running programs outlive a restart.

use std::net::{Ipv4Addr, SocketAddr, TcpListener};

use serde::{Deserialize, Serialize};

use crate::broker::Broker;
use crate::model::control::Started;
use crate::model::{Problem, Result};
use crate::platform::state::Stored;
use crate::platform::{Paths, file, socket};
use crate::settings::Settings;

#[derive(Default, Serialize, Deserialize)]
struct Kept {
    port: u16,
}

impl Stored for Kept {
    const FILE: &str = "endpoint.json";
    const HOLDS: &str = "the port that running programs use";
}

/// The setting `port`, else the one that was last served on.
pub fn kept_port(paths: &Paths) -> Result<Option<u16>> {
    let kept = Kept::load(paths)?.port;
    let bytes = file::read(&paths.settings).ok().flatten().unwrap_or_default();
    Ok(Settings::parse(&bytes, &"".into(), &paths.home)
        .port
        .or(Some(kept).filter(|port| *port != 0)))
}

/// The kept port, chosen now if there is none yet.
pub fn reserve_port(paths: &Paths) -> Result<u16> {
    kept_port(paths)?.map_or_else(|| bind(paths, None, Vec::new()).map(|(port, _)| port), Ok)
}

/// Clients are always given 127.0.0.1, so any other address is served beside it.
pub fn bind(
    paths: &Paths,
    asked: Option<SocketAddr>,
    mut sockets: Vec<TcpListener>,
) -> Result<(u16, Vec<TcpListener>)> {
    let refused = |address: &dyn std::fmt::Display, error: std::io::Error| {
        let hint = format!(
            "end the program that holds the port, or set `port = NUMBER` in {}; programs that are running keep the old one",
            paths.show(&paths.settings)
        );
        match error.kind() {
            std::io::ErrorKind::AddrInUse => {
                Problem::failed(format!("the port of {address} is taken by another program"), hint)
            }
            _ => Problem::failed(
                format!("cannot listen on {address}: {error}"),
                "choose another address or port",
            ),
        }
    };
    let bind =
        |address: SocketAddr| TcpListener::bind(address).map_err(|error| refused(&address, error));
    let loopback = |port| SocketAddr::from((Ipv4Addr::LOCALHOST, port));
    if sockets.is_empty() {
        sockets.push(match asked.or(kept_port(paths)?.map(loopback)) {
            Some(address) => bind(address)?,
            None => socket::listen_on_free_port().map_err(|error| refused(&"loopback", error))?,
        });
    }
    let addresses: Vec<_> = sockets.iter().filter_map(|socket| socket.local_addr().ok()).collect();
    let port = addresses.first().map_or(0, SocketAddr::port);
    if !addresses.iter().any(|address| {
        *address == loopback(port) || *address == (Ipv4Addr::UNSPECIFIED, port).into()
    }) {
        match bind(loopback(port)) {
            Ok(socket) => sockets.push(socket),
            // `[::]` takes IPv4 too on most systems, and then holds the port itself.
            Err(_)
                if sockets.iter().zip(&addresses).any(|(socket, address)| {
                    address.ip().is_unspecified()
                        && socket2::SockRef::from(socket).only_v6().is_ok_and(|only| !only)
                }) => {}
            Err(problem) => return Err(problem),
        }
    }
    if Kept::load(paths)?.port != port {
        Kept { port }.save(paths)?;
    }
    Ok((port, sockets))
}

/// The setting `port` counts only at a start, and systemd's socket beats it.
pub fn overruled(broker: &Broker) -> Option<Problem> {
    let (own, set) = (broker.facts.port, broker.contexts.own.settings().port?);
    let hint = match broker.facts.started {
        Started::Service => "run `credkeep service install` to move it",
        _ => "run `credkeep stop`; the next start takes the setting",
    };
    let message = format!("the setting port is {set}, and the daemon serves on {own}");
    (own != 0 && own != set).then(|| Problem::invalid(message, hint))
}
