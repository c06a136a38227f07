//! Accepts connections, and keeps idle and slow ones from crowding out the rest.

use std::cell::{Cell, OnceCell, RefCell};
use std::io::ErrorKind;
use std::rc::Rc;
use std::time::Duration;

use foldhash::HashMap;
use tokio::sync::Notify;
use tokio::task::AbortHandle;

use super::connection::{self, Beat, Phase, Progress, Routes};
use super::limits::{KEEP_ALIVE, Limits, PATIENCE};
use super::listener::{Listener, Peer, Stream};
use crate::platform::os;

const MOST: u64 = 2048;
/// How long a stop waits for a client that is slow to send or to read.
const SLOW_CLIENT_GRACE: Duration = Duration::from_secs(1);

struct Ticket {
    progress: Progress,
    task: OnceCell<AbortHandle>,
    may_be_cut: bool,
}

impl Ticket {
    fn close(&self) {
        self.task.get().inspect(|task| task.abort());
    }
}

/// Takes the connection off the table when its task ends or is aborted.
struct Entered(Rc<Connections>, u64);

impl Drop for Entered {
    fn drop(&mut self) {
        self.0.open.borrow_mut().remove(&self.1);
    }
}

#[derive(Default)]
pub struct Connections {
    open: RefCell<HashMap<u64, Rc<Ticket>>>,
    count: Cell<u64>,
    limit: usize,
    beat: Rc<Beat>,
    /// The tick since which there has been no room.
    starved_since: Cell<Option<u64>>,
    opened: Notify,
}

impl Connections {
    /// Half the descriptors stay free for files, processes and calls to AWS.
    pub fn new() -> Rc<Self> {
        let limit = (os::raise_file_limit(MOST * 2) / 2).min(MOST) as usize;
        let connections = Rc::new(Self { limit, ..Self::default() });
        tokio::task::spawn_local(connections.clone().sweep());
        connections
    }

    pub(super) async fn accept(
        self: Rc<Self>,
        listener: Listener,
        routes: impl Routes,
        limits: Limits,
    ) {
        loop {
            match listener.accept().await {
                Ok(accepted) => {
                    self.admit(accepted, routes.clone(), limits);
                    if self.open.borrow().len() > self.limit {
                        self.make_room().await;
                    } else {
                        self.starved_since.set(None);
                    }
                }
                Err(error) if error.kind() == ErrorKind::ConnectionAborted => {}
                Err(error) => {
                    tracing::debug!("cannot accept a connection: {error}");
                    self.make_room().await;
                }
            }
        }
    }

    fn admit(
        self: &Rc<Self>,
        (stream, peer): (Box<dyn Stream>, Peer),
        routes: impl Routes,
        limits: Limits,
    ) {
        let progress = Progress::new(self.beat.clone());
        let ticket =
            Rc::new(Ticket { progress, task: OnceCell::new(), may_be_cut: limits.is_read_only });
        let (entered, own) =
            (Entered(self.clone(), self.count.replace(self.count.get() + 1)), ticket.clone());
        self.open.borrow_mut().insert(entered.1, ticket.clone());
        self.opened.notify_one();
        let task = tokio::task::spawn_local(async move {
            let _entered = entered;
            let _ = connection::serve(stream, peer, &own.progress, routes, limits).await;
        });
        ticket.task.get_or_init(|| task.abort_handle());
    }

    /// Closes the connection that has kept the daemon waiting longest, or pauses if none does.
    async fn make_room(&self) {
        // New connections first get to show whether they have a request.
        tokio::task::yield_now().await;
        // Clients of a stuck id have long given up, and must not keep those of other ids out.
        let starved =
            self.starved_since.get().is_some_and(|since| self.beat.ticks.get() > since + 1);
        let waiting = |ticket: &Ticket| match ticket.progress.phase() {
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
                    (it.progress.phase() == Phase::Answering, it.progress.since(), **number)
                })
                .map(|(_, ticket)| ticket.clone())
        };
        match oldest {
            Some(ticket) => {
                ticket.close();
                tokio::task::yield_now().await;
            }
            None => {
                self.starved_since.update(|since| since.or(Some(self.beat.ticks.get())));
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        }
    }

    /// Ticks once a second, and only while a connection is open.
    async fn sweep(self: Rc<Self>) {
        loop {
            if self.open.borrow().values().all(|it| it.progress.phase() == Phase::Streaming) {
                self.opened.notified().await;
            }
            tokio::time::sleep(Duration::from_secs(1)).await;
            self.beat.ticks.update(|ticks| ticks + 1);
            for ticket in self.open.borrow().values() {
                let waited = Duration::from_secs(self.beat.ticks.get() - ticket.progress.since());
                match ticket.progress.phase() {
                    Phase::Reading if waited > PATIENCE => ticket.progress.overdue.notify_one(),
                    Phase::New | Phase::Writing if waited > PATIENCE => ticket.close(),
                    Phase::Idle if waited > KEEP_ALIVE => ticket.close(),
                    _ => {}
                }
            }
        }
    }

    /// Returns when the requests in flight have been answered.
    pub async fn drain(&self) {
        self.beat.is_closing.set(true);
        let began = tokio::time::Instant::now();
        let in_flight = |ticket: &Rc<Ticket>| match ticket.progress.phase() {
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
