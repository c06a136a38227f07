//! Channels between local processes: Unix sockets, at paths of any length.

use std::io;
use std::os::fd::AsFd;
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::time::Duration;

use rustix::event::{PollFd, PollFlags};

use super::files::set_mode;
use super::flavour::with_short_path;
use crate::platform::os::PeerProcess;

/// And so can be deleted under its listener.
pub const CHANNEL_IS_A_FILE: bool = true;
const BACKLOG: i32 = 4096;

pub struct Listener(tokio::net::UnixListener);

impl Listener {
    pub fn bind(path: &Path, mode: u32) -> io::Result<Self> {
        let socket = with_short_path(path, |path| UnixListener::bind(path))?;
        set_mode(path, mode)?;
        socket.set_nonblocking(true)?;
        rustix::net::listen(&socket, BACKLOG)?;
        tokio::net::UnixListener::from_std(socket).map(Self)
    }

    pub async fn accept(&self) -> io::Result<(tokio::net::UnixStream, PeerProcess)> {
        let (stream, _) = self.0.accept().await?;
        let peer = stream.peer_cred().ok();
        let is_own_user = peer.is_some_and(|it| it.uid() == rustix::process::geteuid().as_raw());
        // It is 0 for a caller outside this container.
        let pid = peer.and_then(|it| it.pid()).filter(|pid| *pid > 0);
        Ok((stream, PeerProcess { is_own_user, pid }))
    }
}

pub type Channel = tokio::net::UnixStream;

pub fn connect(path: &Path) -> io::Result<Channel> {
    let stream = with_short_path(path, |path| UnixStream::connect(path))?;
    stream.set_nonblocking(true)?;
    Channel::from_std(stream)
}

/// Waits until a read would not, and tells whether `limit` passed first.
pub fn is_silent_for(input: &impl AsFd, limit: Option<Duration>) -> bool {
    let limit = limit.and_then(|limit| limit.try_into().ok());
    rustix::event::poll(&mut [PollFd::new(input, PollFlags::IN)], limit.as_ref()) == Ok(0)
}
