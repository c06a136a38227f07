//! Drives hyper's client on the calling thread. A tokio runtime would add a tenth to the time of
//! `credkeep process`, which every program runs at its start.

use std::io;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::task::{Context, Poll, Wake, Waker};
use std::time::Duration;

use axum::body::Body;
use futures_util::FutureExt;
use futures_util::future::Fuse;
use hyper::client::conn::http1::{self, SendRequest};
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};

use crate::platform::os::Channel;

/// Writes wait. Reads do not: `Wire::finish` waits for them.
struct Socket(Arc<Channel>);

impl AsyncRead for Socket {
    fn poll_read(
        self: Pin<&mut Self>,
        _: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        match self.0.read_now(buffer.initialize_unfilled()) {
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Poll::Pending,
            read => Poll::Ready(read.map(|length| buffer.advance(length))),
        }
    }
}

impl AsyncWrite for Socket {
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Poll::Ready(self.0.write(bytes))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}

#[derive(Default)]
struct Woken(AtomicBool);

impl Wake for Woken {
    fn wake(self: Arc<Self>) {
        self.0.store(true, Ordering::Relaxed);
    }
}

pub struct Wire {
    stream: Arc<Channel>,
    driver: Fuse<http1::Connection<TokioIo<Socket>, Body>>,
}

impl Wire {
    pub fn new(stream: Channel) -> io::Result<(Self, SendRequest<Body>)> {
        let stream = Arc::new(stream);
        let shaken = http1::handshake(TokioIo::new(Socket(stream.clone()))).now_or_never();
        let (sender, driver) =
            shaken.ok_or(io::ErrorKind::WouldBlock)?.map_err(io::Error::other)?;
        Ok((Self { stream, driver: driver.fuse() }, sender))
    }

    /// Runs `work`, which waits for nothing but this connection. `None` after a silence of `limit`.
    pub fn finish<T>(
        &mut self,
        work: impl Future<Output = T>,
        limit: Option<Duration>,
    ) -> Option<T> {
        let (woken, mut work) = (Arc::<Woken>::default(), pin!(work));
        let waker = Waker::from(woken.clone());
        let mut context = Context::from_waker(&waker);
        loop {
            if let Poll::Ready(result) = work.as_mut().poll(&mut context) {
                return Some(result);
            }
            let _ = self.driver.poll_unpin(&mut context);
            if !woken.0.swap(false, Ordering::Relaxed) && self.stream.is_silent_for(limit) {
                return None;
            }
        }
    }
}
