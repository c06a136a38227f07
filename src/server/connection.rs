//! One connection: hyper on the socket, and a note of what it is waiting for.

use std::cell::{Cell, RefCell};
use std::convert::Infallible;
use std::future::poll_fn;
use std::io::{self, IoSlice};
use std::pin::{Pin, pin};
use std::rc::Rc;
use std::task::{Context, Poll, ready};
use std::time::Duration;

use axum::extract::Request;
use axum::response::Response;
use http::header::CONNECTION;
use hyper::body::{Body, Incoming};
use hyper::server::conn::http1;
use hyper_util::rt::TokioIo;
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt, ReadBuf};
use tokio::sync::Notify;
use tower::Service;

use super::limits::{self, Limits};
use super::listener::{Peer, Stream};
use super::reply::{self, Rejection};
use crate::platform::Clock;

/// A router with its guards.
pub trait Routes:
    Service<Request, Response = Response, Error = Infallible> + Clone + 'static
{
}
impl<S: Service<Request, Response = Response, Error = Infallible> + Clone + 'static> Routes for S {}

#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    New,
    Reading,
    Answering,
    Writing,
    Idle,
    Streaming,
}

/// What all connections go by.
#[derive(Default)]
pub struct Beat {
    /// Seconds, counted only while a connection is open. That spares each request a timer.
    pub ticks: Cell<u64>,
    pub is_closing: Cell<bool>,
}

pub struct Progress {
    beat: Rc<Beat>,
    phase: Cell<Phase>,
    /// The tick at which the phase began.
    since: Cell<u64>,
    /// Its request is late.
    pub overdue: Notify,
    is_refused: Cell<bool>,
}

impl Progress {
    pub fn new(beat: Rc<Beat>) -> Self {
        let (phase, since) = (Cell::new(Phase::New), beat.ticks.clone());
        Self { beat, phase, since, overdue: Notify::new(), is_refused: Cell::new(false) }
    }

    pub fn phase(&self) -> Phase {
        self.phase.get()
    }

    pub fn since(&self) -> u64 {
        self.since.get()
    }

    fn enter(&self, phase: Phase) {
        if self.phase.replace(phase) != phase {
            self.since.set(self.beat.ticks.get());
        }
    }

    async fn answer(
        &self,
        routes: &RefCell<impl Routes>,
        limits: Limits,
        request: http::Request<Incoming>,
    ) -> Result<Response, Infallible> {
        self.enter(Phase::Reading);
        let response = match limits.admit(request).await {
            Ok(request) => {
                self.enter(Phase::Answering);
                poll_fn(|context| routes.borrow_mut().poll_ready(context)).await?;
                let responding = routes.borrow_mut().call(request);
                responding.await?
            }
            Err(refusal) => {
                self.is_refused.set(true);
                refusal
            }
        };
        let has_end = response.body().size_hint().upper().is_some();
        self.enter(if has_end { Phase::Writing } else { Phase::Streaming });
        let is_last = self.beat.is_closing.get() || self.is_refused.get();
        Ok(if is_last { reply::with(response, CONNECTION, "close") } else { response })
    }
}

pub async fn serve(
    mut stream: Box<dyn Stream>,
    peer: Peer,
    progress: &Progress,
    routes: impl Routes,
    limits: Limits,
) -> io::Result<()> {
    let routes = RefCell::new(routes);
    let service = hyper::service::service_fn(|mut request| {
        request.extensions_mut().insert(peer);
        progress.answer(&routes, limits, request)
    });
    let refusal = {
        let socket = TokioIo::new(Watched { stream: &mut *stream, progress, joined: Vec::new() });
        let mut hyper = http1::Builder::new();
        // A stream's reader shows that it has gone by closing, so control has no half close.
        hyper.half_close(limits.is_read_only).writev(true);
        let serving =
            pin!(hyper.max_buf_size(limits.head_bytes + 1).serve_connection(socket, service));
        tokio::select! {
            biased;
            served = serving => match served {
                // hyper has answered that itself.
                Err(error) if error.is_parse() => None,
                _ if progress.is_refused.get() => None,
                _ => return Ok(()),
            },
            () = progress.overdue.notified() => Some(limits::TOO_SLOW),
        }
    };
    progress.enter(Phase::Writing);
    Box::pin(refuse(&mut *stream, refusal)).await
}

/// Ends a connection whose request no route has seen.
pub async fn refuse(
    stream: &mut dyn Stream,
    refusal: Option<Rejection<impl AsRef<str>>>,
) -> io::Result<()> {
    if let Some(refusal) = refusal {
        let (status, body) = (refusal.0, refusal.body());
        let date = httpdate::fmt_http_date(Clock::System.now().into());
        let response = format!(
            "HTTP/1.1 {status}\r\nContent-Type: application/json\r\nDate: {date}\r\n\
             Connection: close\r\nContent-Length: {}\r\n\r\n{body}",
            body.len()
        );
        stream.write_all(response.as_bytes()).await?;
    }
    stream.shutdown().await?;
    // Closing with input unread resets the connection, and the client would lose the refusal.
    let mut sink = tokio::io::sink();
    let _ = tokio::time::timeout(Duration::from_secs(1), tokio::io::copy(stream, &mut sink)).await;
    Ok(())
}

const JOINED_BYTES: usize = 4096;

/// The socket as hyper sees it.
struct Watched<'a> {
    stream: &'a mut dyn Stream,
    progress: &'a Progress,
    joined: Vec<u8>,
}

impl AsyncRead for Watched<'_> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let read = ready!(Pin::new(&mut *self.stream).poll_read(cx, buffer));
        if matches!(self.progress.phase(), Phase::New | Phase::Idle) {
            self.progress.enter(Phase::Reading);
        }
        Poll::Ready(read)
    }
}

impl AsyncWrite for Watched<'_> {
    fn poll_write(self: Pin<&mut Self>, cx: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        self.poll_write_vectored(cx, &[IoSlice::new(bytes)])
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context,
        parts: &[IoSlice],
    ) -> Poll<io::Result<usize>> {
        // One plain send costs the kernel less than a gathered write.
        let Self { stream, joined, .. } = &mut *self;
        if parts.iter().map(|part| part.len()).sum::<usize>() > JOINED_BYTES {
            return Pin::new(stream).poll_write_vectored(cx, parts);
        }
        joined.reserve(JOINED_BYTES);
        parts.iter().for_each(|part| joined.extend_from_slice(part));
        let written = Pin::new(stream).poll_write(cx, joined);
        joined.fill(0);
        std::hint::black_box(joined).clear();
        written
    }

    fn is_write_vectored(&self) -> bool {
        true
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        if self.progress.phase() == Phase::Writing {
            self.progress.enter(Phase::Idle);
        }
        Poll::Ready(Ok(()))
    }

    /// The socket is closed just after, or has a refusal still to carry.
    fn poll_shutdown(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
