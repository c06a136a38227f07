//! Listening sockets, TCP or Unix, and who is at the other end of a connection.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpListener, UnixListener};

use crate::platform::os;

const BACKLOG: i32 = 4096;

pub trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

#[derive(Clone, Copy)]
pub enum Peer {
    Tcp { theirs: SocketAddr, ours: SocketAddr },
    Unix { is_own_user: bool, pid: Option<i32> },
}

pub enum Listener {
    Tcp(TcpListener, SocketAddr),
    Unix(UnixListener),
}

impl Listener {
    pub fn tcp(socket: std::net::TcpListener) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        rustix::net::listen(&socket, BACKLOG)?;
        os::accept_with_request(&socket);
        let mut ours = socket.local_addr()?;
        // Only a caller on this machine is ever looked up by address.
        if ours.ip().is_unspecified() {
            ours.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        Ok(Self::Tcp(TcpListener::from_std(socket)?, ours))
    }

    pub fn unix(socket: std::os::unix::net::UnixListener) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        rustix::net::listen(&socket, BACKLOG)?;
        UnixListener::from_std(socket).map(Self::Unix)
    }

    pub(super) async fn accept(&self) -> io::Result<(Box<dyn Stream>, Peer)> {
        Ok(match self {
            Self::Tcp(listener, ours) => {
                let (stream, theirs) = listener.accept().await?;
                (Box::new(stream), Peer::Tcp { theirs, ours: *ours })
            }
            Self::Unix(listener) => {
                let (stream, _) = listener.accept().await?;
                let peer = stream.peer_cred().ok();
                let is_own_user =
                    peer.is_some_and(|it| it.uid() == rustix::process::geteuid().as_raw());
                (Box::new(stream), Peer::Unix { is_own_user, pid: peer.and_then(|it| it.pid()) })
            }
        })
    }
}
