//! Listening sockets, TCP or local, and who is at the other end of a connection.

use std::io;
use std::net::{Ipv4Addr, SocketAddr};
use std::sync::atomic::{AtomicU64, Ordering};

use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpListener;

use crate::platform::os;

const BACKLOG: i32 = 4096;

static ACCEPTED: AtomicU64 = AtomicU64::new(0);

pub trait Stream: AsyncRead + AsyncWrite + Unpin {}
impl<T: AsyncRead + AsyncWrite + Unpin> Stream for T {}

#[derive(Clone, Copy)]
pub enum Peer {
    /// No other connection has its `number`, though a later one may have its addresses.
    Tcp {
        theirs: SocketAddr,
        ours: SocketAddr,
        number: u64,
    },
    Local(os::PeerProcess),
}

pub enum Listener {
    Tcp(TcpListener, SocketAddr),
    Local(os::Listener),
}

impl Listener {
    pub fn tcp(socket: std::net::TcpListener) -> io::Result<Self> {
        socket.set_nonblocking(true)?;
        socket2::SockRef::from(&socket).listen(BACKLOG)?;
        os::accept_with_request(&socket);
        let mut ours = socket.local_addr()?;
        // Only a caller on this machine is ever looked up by address.
        if ours.ip().is_unspecified() {
            ours.set_ip(Ipv4Addr::LOCALHOST.into());
        }
        Ok(Self::Tcp(TcpListener::from_std(socket)?, ours))
    }

    pub(super) async fn accept(&self) -> io::Result<(Box<dyn Stream>, Peer)> {
        Ok(match self {
            Self::Tcp(listener, ours) => {
                let (stream, theirs) = listener.accept().await?;
                (
                    Box::new(stream),
                    Peer::Tcp {
                        theirs,
                        ours: *ours,
                        number: ACCEPTED.fetch_add(1, Ordering::Relaxed),
                    },
                )
            }
            Self::Local(listener) => {
                let (stream, caller) = listener.accept().await?;
                (Box::new(stream), Peer::Local(caller))
            }
        })
    }
}
