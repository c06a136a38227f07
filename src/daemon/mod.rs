//! Wires the daemon together, runs it, and shuts it down.

mod client_files;
mod context_files;
mod control_socket;
mod events;
mod file_cache;
mod listen;
mod loader;
pub mod log;
mod plugins;
mod watcher;

use std::fs::File;
use std::net::{SocketAddr, TcpListener};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use tokio::task::{JoinSet, spawn_local};

use crate::access::Grants;
use crate::broker::deliveries::{self, DeliverySocket};
use crate::broker::engine::Engine;
use crate::broker::live_context::Order;
use crate::broker::{Broker, Facts, private_folder, pruning};
use crate::model::control::Started;
use crate::model::{Credentials, Id, Problem, Result, VERSION};
use crate::platform::state::Stored;
use crate::platform::{Clock, Context, Env, Paths, file, os};

use crate::server::imds::{self, Imds};
use crate::server::{Connections, Listener, control, endpoint};
use crate::workspace::Selections;
use control_socket::ControlSocket;
pub use listen::{kept_port, reserve_port};
use loader::Loader;

/// Longer than a call to AWS may take, and shorter than a service manager waits.
const DRAIN_LIMIT: Duration = Duration::from_secs(18);

/// What the daemon before this one held, and only a person could get again.
pub type Inheritance = Vec<(Id, Credentials)>;

pub struct Options {
    pub started: Started,
    pub listen: Option<SocketAddr>,
    /// Sockets that are already listening: systemd's, or that of the daemon that this replaces.
    pub activated: Vec<TcpListener>,
    pub inheritance: Inheritance,
}

/// Runs `work` on this thread's event loop. Tasks that it leaves behind are dropped, which ends
/// the processes that they started.
pub fn block_on<T>(work: impl Future<Output = Result<T>>) -> Result<T> {
    let mut builder = tokio::runtime::Builder::new_current_thread();
    let runtime = builder.enable_all().max_blocking_threads(64).build().map_err(|error| {
        Problem::failed(
            format!("cannot start the event loop: {error}"),
            "raise the limit on open files",
        )
    })?;
    let tasks = tokio::task::LocalSet::new();
    let result = tasks.block_on(&runtime, work);
    let entered = runtime.enter();
    drop(tasks);
    drop(entered);
    runtime.shutdown_timeout(Duration::from_millis(500));
    result
}

/// Answers a call that needs no daemon, from the caller's own files. It stores nothing.
pub fn answer_alone(context: Arc<Context>, request: http::Request<Body>) -> Result<bytes::Bytes> {
    block_on(async {
        let (paths, clock) = (context.paths.clone(), Clock::new(&context.env));
        let (engine, orders, _) = Engine::new(clock)?;
        let broker = Broker::new(
            engine,
            context,
            Facts::default(),
            // Only some of these calls look at a grant, so a damaged file stops none of the others.
            Grants::load(paths.clone()).unwrap_or_else(|_| Grants::empty(paths.clone())),
            Selections::load(&paths)?,
        );
        spawn_local(Loader::new(broker.clone(), false).run(orders, Default::default()));
        let body = control::answer_here(broker, request).await.into_body();
        Ok(axum::body::to_bytes(body, usize::MAX).await.unwrap_or_default())
    })
}

/// Serves the socket of one delivery.
fn serve_socket(connections: Rc<Connections>) -> deliveries::ServeSocket {
    Box::new(move |broker, socket| {
        let (connections, broker) = (connections.clone(), broker.clone());
        let task = match socket {
            DeliverySocket::Endpoint(socket) => {
                spawn_local(endpoint::serve(connections, Listener::Local(socket), broker))
            }
            DeliverySocket::Imds { listener, grant, region } => spawn_local(imds::serve(
                connections,
                Listener::tcp(listener)?,
                Imds { broker, grant, region },
            )),
        };
        Ok(task.abort_handle())
    })
}

/// Fails where the stored state would keep a daemon from starting.
pub fn check_state(paths: &Arc<Paths>) -> Result<()> {
    Grants::load(paths.clone()).and(Selections::load(paths)).and(kept_port(paths)).map(drop)
}

/// Serves until told to stop. `ready` gets the port once requests are answered.
pub fn run(
    env: Arc<Env>,
    paths: Arc<Paths>,
    options: Options,
    ready: impl FnOnce(u16),
) -> Result<()> {
    os::forbid_core_dumps();
    os::share_heaps();
    os::forget_variables();
    let lock = control_socket::take_lock(&paths)?;
    let (log, _last_lines) = log::start(&env, &paths, options.started);
    // The lock is released before the event loop closes the connection that `stop` waits on.
    block_on(serve(env, paths, options, lock.into(), log, ready))
}

async fn serve(
    env: Arc<Env>,
    paths: Arc<Paths>,
    options: Options,
    lock: Arc<File>,
    log: Option<PathBuf>,
    ready: impl FnOnce(u16),
) -> Result<()> {
    let unusable = |error| {
        Problem::failed(format!("cannot start serving: {error}"), "raise the limit on open files")
    };
    let mut signals = os::Signals::new().map_err(unusable)?;
    file::private_dir(&paths.runtime)?;
    file::sweep(&paths.state);
    let (grants, selections) = (Grants::load(paths.clone())?, Selections::load(&paths)?);
    let (port, sockets) = listen::bind(&paths, options.listen, options.activated)?;
    let clock = Clock::new(&env);

    private_folder::sweep(&paths, clock.now());
    let (engine, orders, events) = Engine::new(clock)?;
    let (own, connections) = (Context::new(env, paths.clone(), None), Connections::new());
    let broker =
        Broker::new(engine, own, Facts { started: options.started, port, log }, grants, selections);
    broker.deliveries.serve_socket.get_or_init(|| serve_socket(connections.clone()));

    let reload = Rc::new(tokio::sync::Notify::new());
    spawn_local(Loader::new(broker.clone(), true).run(orders, reload.clone()));
    spawn_local(broker.engine.cache.clone().keep_fresh());
    spawn_local(events::follow(broker.clone(), events));
    spawn_local(pruning::keep_pruning(broker.clone()));
    let auditor = broker.clone();
    spawn_local(async move {
        auditor.access.audit.keep_writing(async || auditor.access.grants.save_use().await).await
    });
    tokio::join!(
        broker.contexts.own.order(Order::CatchUp),
        crate::broker::client_files::discover(&broker),
        broker.engine.kept_sessions.look(&paths, broker.now())
    );
    for (id, credentials) in options.inheritance {
        if let Ok(plan) = broker.contexts.own.plan(&id, None) {
            broker.engine.cache.adopt(&plan, broker.contexts.own.context(), credentials);
        }
    }

    let mut listeners = JoinSet::new();
    listeners.spawn_local(client_files::keep_current(broker.clone()));
    for socket in sockets {
        let listener = Listener::tcp(socket).map_err(unusable)?;
        listeners.spawn_local(endpoint::serve(connections.clone(), listener, broker.clone()));
    }
    deliveries::open_all(&broker).await;
    let control = ControlSocket::listen(&paths.control_socket(), &lock).await?;
    listeners.spawn_local(control.serve(connections.clone(), broker.clone(), lock.clone()));
    broker.workspaces.restore();
    tracing::info!("credkeep {VERSION} is serving on 127.0.0.1:{port}");
    os::announce(true);
    ready(port);
    file::set_serving(true);

    loop {
        tokio::select! {
            signal = signals.next() => match signal {
                os::Signal::Reload => reload.notify_one(),
                _ => break,
            },
            () = broker.stop.notified() => break,
        }
    }
    tracing::info!("stopping");
    file::set_serving(false);
    os::announce(false);
    let _ = file::remove(&paths.control_socket());
    listeners.shutdown().await;
    broker.deliveries.stop_all();
    private_folder::empty_all(&broker).await;
    tokio::select! {
        _ = tokio::time::timeout(DRAIN_LIMIT, connections.drain()) => {}
        () = async { while signals.next().await != os::Signal::Interrupt {} } => {}
    }
    let _ = tokio::time::timeout(Duration::from_secs(1), broker.access.audit.flush()).await;
    crate::broker::client_files::seal(&broker).await;
    broker.access.grants.save_use().await;
    broker.engine.sign_ins.save_unsaved().await;
    broker.engine.cache.retain(std::iter::empty(), &[]);
    Ok(())
}
