//! A connected socket that joins the event loop only once it would block. A client that sends one
//! request and closes is then served with no registration at all.

use std::io::{self, ErrorKind};
use std::os::fd::{AsFd, BorrowedFd, OwnedFd};
use std::time::Duration;

use rustix::net::{RecvFlags, SendFlags, Shutdown};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
/// Used for TCP sockets too: reading and writing are the same calls for any stream.
use tokio::net::UnixStream;

use crate::platform::os;

pub struct Socket {
    direct: Option<OwnedFd>,
    registered: Option<UnixStream>,
}

impl Socket {
    /// `fd` must not block.
    pub fn new(fd: OwnedFd) -> Self {
        Self { direct: Some(fd), registered: None }
    }

    pub fn fd(&self) -> Option<BorrowedFd<'_>> {
        self.direct.as_ref().map(AsFd::as_fd).or_else(|| self.registered.as_ref().map(AsFd::as_fd))
    }

    fn register(&mut self) -> io::Result<&mut UnixStream> {
        if let Some(fd) = self.direct.take() {
            self.registered = Some(UnixStream::from_std(fd.into())?);
        }
        self.registered.as_mut().ok_or_else(|| ErrorKind::NotConnected.into())
    }

    /// Appends to `buffer`; zero at the end.
    pub async fn read(&mut self, buffer: &mut Vec<u8>) -> io::Result<usize> {
        buffer.reserve(512);
        if let Some(fd) = &self.direct {
            match rustix::net::recv(fd, rustix::buffer::spare_capacity(buffer), RecvFlags::empty())
            {
                Err(rustix::io::Errno::WOULDBLOCK | rustix::io::Errno::INTR) => {}
                read => {
                    // A client that never lets the socket run dry must still take turns.
                    tokio::task::coop::consume_budget().await;
                    return Ok(read?.0);
                }
            }
        }
        self.register()?.read_buf(buffer).await
    }

    pub async fn write(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.send(bytes, SendFlags::empty()).await
    }

    /// Writes, and tells the client that nothing follows.
    pub async fn write_last(&mut self, bytes: &[u8]) -> io::Result<()> {
        self.send(bytes, os::BEFORE_SHUTDOWN).await?;
        self.fd().map(|fd| rustix::net::shutdown(fd, Shutdown::Write));
        Ok(())
    }

    async fn send(&mut self, mut bytes: &[u8], flags: SendFlags) -> io::Result<()> {
        if let Some(fd) = &self.direct {
            bytes = &bytes[rustix::net::send(fd, bytes, flags).unwrap_or(0)..];
        }
        if bytes.is_empty() { Ok(()) } else { self.register()?.write_all(bytes).await }
    }

    /// Closing with input unread resets the connection, and the client would lose the refusal.
    pub async fn linger(mut self) {
        let mut ignored = Vec::with_capacity(8192);
        let drain = async {
            while let Ok(1..) = self.read(&mut ignored).await {
                ignored.clear();
            }
        };
        let _ = tokio::time::timeout(Duration::from_secs(1), drain).await;
    }
}
