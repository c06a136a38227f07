//! What a grant keeps running besides its token: a folder to mount, a socket, a file, a listener.

use std::cell::{OnceCell, RefCell};
use std::collections::BTreeMap;
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Mutex;
use tokio::task::{AbortHandle, spawn_local};

use super::Broker;
use super::documents;
use crate::access::audit::What;
use crate::access::{Grant, GrantKind};
use crate::cache::{Asker, Held};
use crate::model::control::{
    CONFIG_FILE, Delivery, MOUNT_POINT, PROCESS_FILE, SOCKET_FILE, TOKEN_FILE,
};
use crate::model::{Kind, Problem, Result, Secret, Time};
use crate::platform::{file, os, socket};

/// A container's user may have any uid. The folder above is private, so only a mount reaches these.
const SHARED_DIR: u32 = 0o755;
const SHARED_FILE: u32 = 0o644;
const SHARED_SOCKET: u32 = 0o666;
const RETRY: Duration = Duration::from_secs(5);

/// A socket of a delivery, for whoever speaks HTTP on it.
pub enum DeliverySocket {
    Endpoint(os::Listener),
    Imds { listener: TcpListener, grant: Rc<Grant>, region: String },
}

pub type ServeSocket = Box<dyn Fn(&Rc<Broker>, DeliverySocket) -> std::io::Result<AbortHandle>>;

#[derive(Default)]
pub struct Deliveries {
    /// Set by the daemon. A one-off command serves nothing.
    pub serve_socket: OnceCell<ServeSocket>,
    /// By grant name; an error says why the delivery is not running.
    running: RefCell<BTreeMap<Arc<str>, Result<Option<AbortHandle>>>>,
    /// By grant name: why its file is not being kept fresh.
    stale: RefCell<BTreeMap<Arc<str>, Problem>>,
    disk: Arc<Mutex<()>>,
}

impl Deliveries {
    /// One at a time, and to its end even if its task is aborted, so that no write follows a removal.
    async fn on_disk(&self, work: impl FnOnce() -> Result<()> + Send + 'static) -> Result<()> {
        let only = self.disk.clone().lock_owned().await;
        file::off_the_loop(move || {
            let _only = only;
            work()
        })
        .await
    }

    async fn remove(&self, path: PathBuf) -> Result<()> {
        self.on_disk(move || file::remove(&path)).await
    }

    pub fn problems(&self) -> Vec<Problem> {
        let (running, stale) = (self.running.borrow(), self.stale.borrow());
        let stopped = running.iter().filter_map(|(name, task)| Some((name, task.as_ref().err()?)));
        stopped.chain(&*stale).map(|(name, problem)| problem.clone().within(name)).collect()
    }

    pub fn stop_all(&self) {
        self.running.take().into_values().flatten().flatten().for_each(|task| task.abort());
    }
}

/// Named after the grant, so that a set-up in a committed file stays true.
pub fn dir(broker: &Broker, grant: &Grant) -> PathBuf {
    broker.paths().runtime.join("containers").join(&*grant.name)
}

/// Starts the grant's delivery, unless it is running. `bound` is a new IMDS grant's listener.
pub async fn open(
    broker: &Rc<Broker>,
    grant: &Rc<Grant>,
    bound: Option<TcpListener>,
) -> Result<()> {
    let running = matches!(broker.deliveries.running.borrow().get(&grant.name), Some(Ok(_)));
    let (has_no_folder, dir) =
        (matches!(grant.delivery(), Some(Delivery::Imds(_))), dir(broker, grant));
    if running && (has_no_folder || file::ask_disk(move || file::is_dir(&dir)).await) {
        return Ok(());
    }
    let task = start(broker, grant, bound).await;
    if !is_current(broker, grant) {
        // It was revoked while it started.
        task.into_iter().flatten().for_each(|task| task.abort());
        return close(broker, grant).await;
    }
    let replaced = broker.deliveries.running.borrow_mut().insert(grant.name.clone(), task.clone());
    replaced.into_iter().flatten().flatten().for_each(|task| task.abort());
    task.map(drop)
}

pub async fn open_all(broker: &Rc<Broker>) {
    for grant in broker.access.grants.all().iter().filter(|grant| grant.delivery().is_some()) {
        if let Err(problem) = open(broker, grant, None).await {
            tracing::warn!("{}: {problem}", grant.name);
        }
    }
}

pub async fn close(broker: &Broker, grant: &Grant) -> Result<()> {
    broker.deliveries.stale.borrow_mut().remove(&grant.name);
    let task = broker.deliveries.running.borrow_mut().remove(&grant.name);
    task.into_iter().flatten().flatten().for_each(|task| task.abort());
    broker.deliveries.remove(dir(broker, grant)).await
}

pub fn listen_for_imds(port: u16) -> Result<TcpListener> {
    let bound = if port == 0 {
        socket::listen_on_free_port()
    } else {
        TcpListener::bind((Ipv4Addr::LOCALHOST, port))
    };
    bound.map_err(|error| {
        let hint = "end the program that holds the port, or revoke this grant and make it again";
        Problem::failed(format!("cannot listen for IMDS on port {port}: {error}"), hint)
    })
}

async fn start(
    broker: &Rc<Broker>,
    grant: &Rc<Grant>,
    bound: Option<TcpListener>,
) -> Result<Option<AbortHandle>> {
    let GrantKind::Delivery { delivery, region, .. } = &grant.kind else { return Ok(None) };
    let dir = dir(broker, grant);
    let serve_socket = |socket| {
        let task = broker
            .deliveries
            .serve_socket
            .get()
            .map(|serve_socket| serve_socket(broker, socket))
            .transpose();
        task.map_err(|error| file::problem("listen for", Path::new(&*grant.name), &error))
    };
    if let Delivery::Imds(port) = delivery {
        let listener = bound.map_or_else(|| listen_for_imds(*port), Ok)?;
        return serve_socket(DeliverySocket::Imds {
            listener,
            grant: grant.clone(),
            region: region.clone(),
        });
    }
    let (name, text) = match delivery {
        Delivery::File => (
            CONFIG_FILE,
            Secret::new(format!(
                "[default]\nregion = {region}\ncredential_process = cat {MOUNT_POINT}/{PROCESS_FILE}\n"
            )),
        ),
        _ => (TOKEN_FILE, grant.token.clone()),
    };
    let socket = dir.join(SOCKET_FILE);
    // The folder is kept across restarts: a new one would not show through a running mount.
    let make_folder = move || {
        file::private_dir(dir.parent().unwrap_or(&dir))?;
        os::create_dirs(&dir).map_err(|error| file::problem("create", &dir, &error))?;
        file::set_mode(&dir, SHARED_DIR)?;
        file::sweep(&dir);
        file::write_if_changed(&dir.join(name), text.expose().as_bytes(), SHARED_FILE)
    };
    broker.deliveries.on_disk(make_folder).await?;
    match delivery {
        Delivery::File => {
            Ok(Some(spawn_local(keep_file(broker.clone(), grant.clone())).abort_handle()))
        }
        Delivery::Relay => {
            serve_socket(DeliverySocket::Endpoint(socket::listen(socket, SHARED_SOCKET).await?))
        }
        _ => Ok(None),
    }
}

pub fn is_current(broker: &Broker, grant: &Grant) -> bool {
    broker.access.grants.authenticate(grant.token.expose().as_bytes(), broker.now()).is_some()
}

async fn resolve(broker: &Broker, grant: &Grant, asker: Asker) -> Result<(Rc<Held>, Time)> {
    let revoked = || Problem::new(Kind::Forbidden, "the grant was revoked", "make it again");
    let (GrantKind::Delivery { sts_region, .. }, [id]) = (&grant.kind, grant.ids()) else {
        return Err(revoked());
    };
    // A later command may have given the grant another context.
    let current = broker.access.grants.by_selector(grant.selector()).ok_or_else(revoked)?;
    let caller = broker.contexts.of(&current, None).await?;
    caller.live.served.set(broker.now());
    let held = match asker {
        Asker::Program => {
            broker.access.dialogs.credentials(&caller, id, sts_region.as_deref()).await?
        }
        _ => caller.credentials(id, sts_region.as_deref(), asker).await?,
    };
    let expiration = caller.expiration(id, &held, broker.now(), None);
    if is_current(broker, grant) { Ok((held, expiration)) } else { Err(revoked()) }
}

fn record<T>(broker: &Broker, grant: &Grant, result: &Result<T>) {
    let now = broker.now();
    let (what, detail) = match result {
        Ok(_) => (What::Fetch, ""),
        Err(problem) => (What::Refused, problem.kind.code()),
    };
    grant.last_used.set(Some(now));
    broker.access.audit.record(now, what, Some(&grant.name), grant.ids().first(), detail);
}

/// The credentials of the grant's one id, with the expiration to announce.
pub async fn fetch(broker: &Broker, grant: &Grant) -> Result<(Rc<Held>, Time)> {
    let result = resolve(broker, grant, Asker::Program).await;
    record(broker, grant, &result);
    result
}

async fn write(broker: &Broker, grant: &Grant, held: &Held, expiration: Time) -> Result<()> {
    let json = documents::process(held, expiration);
    let path = dir(broker, grant).join(PROCESS_FILE);
    broker.deliveries.on_disk(move || file::write(&path, &json, SHARED_FILE)).await
}

/// For the command that makes the grant, so that the file is there when it returns.
pub async fn write_file(broker: &Broker, grant: &Grant) -> Result<()> {
    // A new `keep_file` goes first, or its write would be under way after the command returns.
    tokio::task::yield_now().await;
    let (held, expiration) = fetch(broker, grant).await?;
    write(broker, grant, &held, expiration).await
}

/// Rewrites the file when the credentials change, and before its lease runs low.
async fn keep_file(broker: Rc<Broker>, grant: Rc<Grant>) {
    let (mut changed, path) =
        (broker.engine.changed.subscribe(), dir(&broker, &grant).join(PROCESS_FILE));
    let (mut written, mut due) = (std::rc::Weak::new(), Time::default());
    loop {
        changed.mark_unchanged();
        let mut resolving = std::pin::pin!(resolve(&broker, &grant, Asker::Background));
        let result = match futures_util::poll!(&mut resolving) {
            std::task::Poll::Ready(result) => result,
            std::task::Poll::Pending => {
                // What this daemon wrote is expired or from an older plan, and may not stay.
                if due != Time::default() {
                    let _ = broker.deliveries.remove(path.clone()).await;
                }
                resolving.await
            }
        };
        let now = broker.now();
        let same = result.as_ref().is_ok_and(|(held, _)| written.ptr_eq(&Rc::downgrade(held)));
        if !same || now >= due {
            record(&broker, &grant, &result);
            let result = match result {
                Ok((held, until)) => {
                    write(&broker, &grant, &held, until).await.map(|()| (held, until))
                }
                failed => failed,
            };
            let stale = &broker.deliveries.stale;
            match result {
                Ok((held, until)) => {
                    stale.borrow_mut().remove(&grant.name);
                    (written, due) = (
                        Rc::downgrade(&held),
                        now + (until.since(now) / 4).max(Duration::from_millis(250)),
                    )
                }
                Err(problem) => {
                    // Where only the write failed, the file still holds the right credentials.
                    if !same {
                        let _ = broker.deliveries.remove(path.clone()).await;
                    }
                    due = if problem.kind.may_pass() { now + RETRY } else { Time::NEVER };
                    stale.borrow_mut().insert(grant.name.clone(), problem);
                }
            }
        }
        tokio::select! {
            () = broker.engine.clock.sleep_until(due) => {}
            _ = changed.changed() => {}
        }
    }
}
