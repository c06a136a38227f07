//! Accepts connections, and keeps idle and slow ones from crowding out the rest.

use std::cell::{Cell, OnceCell, RefCell};
use std::io;
use std::net::SocketAddr;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::rc::Rc;
use std::time::Duration;

use foldhash::HashMap;
use rustix::io::Errno;
use tokio::io::Interest;
use tokio::net::UnixStream;
use tokio::sync::Notify;
use tokio::task::AbortHandle;

use super::socket::Socket;
use super::{PATIENCE, Routes};
use crate::platform::os;

const MOST: u64 = 2048;
/// How long a stop waits for a client that is slow to send or to read.
const SLOW_CLIENT_GRACE: Duration = Duration::from_secs(1);
const KEEP_ALIVE: Duration = Duration::from_secs(75);

/// A listening socket, TCP or Unix. It is held as a stream because only its readiness is used:
/// tokio's own `accept` would register each connection.
pub struct Listener(UnixStream);

impl Listener {
    pub fn new(socket: impl Into<OwnedFd>) -> io::Result<Self> {
        let fd = socket.into();
        rustix::io::ioctl_fionbio(&fd, true)?;
        rustix::net::listen(&fd, 4096)?;
        os::accept_with_request(&fd);
        Ok(Self(UnixStream::from_std(fd.into())?))
    }
}

/// The other end of a connection. Asking costs a system call, so the endpoint never does.
#[derive(Clone, Copy)]
pub struct Peer<'a>(pub(super) Option<BorrowedFd<'a>>);

impl Peer<'_> {
    /// For a Unix socket: whether it is this user, and its process id.
    pub fn process(self) -> Option<(bool, Option<i32>)> {
        let (uid, pid) = os::peer_of(self.0?)?;
        Some((uid == rustix::process::geteuid().as_raw(), pid))
    }

    /// For TCP: its address, then ours.
    pub fn addresses(self) -> Option<(SocketAddr, SocketAddr)> {
        let peer = rustix::net::getpeername(self.0?).ok()??.try_into().ok()?;
        Some((peer, rustix::net::getsockname(self.0?).ok()?.try_into().ok()?))
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Phase {
    New,
    Reading,
    Answering,
    Writing,
    Idle,
    Streaming,
}

pub(super) struct Ticket {
    connections: Rc<Connections>,
    phase: Cell<Phase>,
    /// The sweep at which the phase began. Counting sweeps spares each request a timer.
    since: Cell<u64>,
    task: OnceCell<AbortHandle>,
    may_be_cut: bool,
}

impl Ticket {
    pub fn enter(&self, phase: Phase) {
        if self.phase.replace(phase) != phase {
            self.since.set(self.connections.sweeps.get());
        }
    }

    pub fn is_closing(&self) -> bool {
        self.connections.closing.get()
    }

    fn close(&self) {
        self.task.get().inspect(|task| task.abort());
    }
}

/// Takes the connection off the table when its task ends or is aborted.
struct Entered(u64, Rc<Ticket>);

impl Drop for Entered {
    fn drop(&mut self) {
        self.1.connections.open.borrow_mut().remove(&self.0);
    }
}

#[derive(Default)]
pub struct Connections {
    open: RefCell<HashMap<u64, Rc<Ticket>>>,
    count: Cell<u64>,
    limit: usize,
    sweeps: Cell<u64>,
    /// The sweep since which there has been no room.
    starved_since: Cell<Option<u64>>,
    opened: Notify,
    closing: Cell<bool>,
}

impl Connections {
    /// Half the descriptors stay free for files, processes and calls to AWS.
    pub fn new() -> Rc<Self> {
        let limit = (os::raise_file_limit(MOST * 2) / 2).min(MOST) as usize;
        let connections = Rc::new(Self { limit, ..Self::default() });
        tokio::task::spawn_local(connections.clone().sweep());
        connections
    }

    pub async fn accept<R: Routes>(self: Rc<Self>, listener: Listener, routes: R) {
        let routes = Rc::new(routes);
        loop {
            let accept = || Ok(os::accept(&listener.0)?);
            match listener.0.async_io(Interest::READABLE, accept).await {
                Ok(fd) => {
                    self.admit(fd, routes.clone());
                    if self.open.borrow().len() > self.limit {
                        self.make_room().await;
                    } else {
                        self.starved_since.set(None);
                    }
                }
                Err(error) if Errno::from_io_error(&error) == Some(Errno::CONNABORTED) => {}
                Err(error) => {
                    tracing::debug!("cannot accept a connection: {error}");
                    self.make_room().await;
                }
            }
        }
    }

    fn admit<R: Routes>(self: &Rc<Self>, fd: OwnedFd, routes: Rc<R>) {
        let (phase, since) = (Cell::new(Phase::New), self.sweeps.clone());
        let ticket = Rc::new(Ticket {
            connections: self.clone(),
            phase,
            since,
            task: OnceCell::new(),
            may_be_cut: R::READ_ONLY,
        });
        let entered = Entered(self.count.replace(self.count.get() + 1), ticket.clone());
        self.open.borrow_mut().insert(entered.0, ticket.clone());
        self.opened.notify_one();
        let task = tokio::task::spawn_local(async move {
            let entered = entered;
            let _ = super::serve(Socket::new(fd), &entered.1, &*routes).await;
        });
        ticket.task.get_or_init(|| task.abort_handle());
    }

    /// Closes the connection that has kept the daemon waiting longest, or pauses if none does.
    async fn make_room(&self) {
        // New connections first get to show whether they have a request.
        tokio::task::yield_now().await;
        // Clients of a stuck id have long given up, and must not keep those of other ids out.
        let starved = self.starved_since.get().is_some_and(|since| self.sweeps.get() > since + 1);
        let waiting = |ticket: &Ticket| match ticket.phase.get() {
            Phase::Answering => starved && ticket.may_be_cut,
            phase => phase != Phase::Streaming,
        };
        let oldest = {
            let open = self.open.borrow();
            let others = open
                .iter()
                .filter(|(number, ticket)| waiting(ticket) && **number + 8 < self.count.get());
            others
                .min_by_key(|(number, it)| {
                    (it.phase.get() == Phase::Answering, it.since.get(), **number)
                })
                .map(|(_, ticket)| ticket.clone())
        };
        match oldest {
            Some(ticket) => {
                ticket.close();
                tokio::task::yield_now().await;
            }
            None => {
                self.starved_since.update(|since| since.or(Some(self.sweeps.get())));
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        }
    }

    /// Ticks once a second, and only while a connection is open.
    async fn sweep(self: Rc<Self>) {
        loop {
            if self.open.borrow().values().all(|ticket| ticket.phase.get() == Phase::Streaming) {
                self.opened.notified().await;
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
            self.sweeps.set(self.sweeps.get() + 1);
            for ticket in self.open.borrow().values() {
                let allowed = match ticket.phase.get() {
                    Phase::New | Phase::Writing => PATIENCE,
                    Phase::Idle => KEEP_ALIVE,
                    Phase::Reading | Phase::Answering | Phase::Streaming => continue,
                };
                if self.sweeps.get() - ticket.since.get() > allowed.as_secs() {
                    ticket.close();
                }
            }
        }
    }

    /// Returns when the requests in flight have been answered.
    pub async fn drain(&self) {
        self.closing.set(true);
        let began = tokio::time::Instant::now();
        let in_flight = |ticket: &Rc<Ticket>| match ticket.phase.get() {
            Phase::Reading | Phase::Writing => began.elapsed() < SLOW_CLIENT_GRACE,
            phase => phase == Phase::Answering,
        };
        loop {
            tokio::time::sleep(Duration::from_millis(5)).await;
            if !self.open.borrow().values().any(in_flight) {
                return;
            }
        }
    }
}
