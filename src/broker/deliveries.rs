//! What a grant keeps running besides its token: a folder to mount, a socket, a file, a listener.

use std::cell::{Cell, OnceCell, RefCell};
use std::collections::BTreeMap;
use std::net::{Ipv4Addr, TcpListener};
use std::path::{Path, PathBuf};
use std::rc::{Rc, Weak};
use std::sync::Arc;

use tokio::sync::Mutex;
use tokio::task::{AbortHandle, spawn_local};

use super::Broker;
use super::{fresh_file, private_folder};
use crate::access::audit::What;
use crate::access::{Grant, GrantKind};
use crate::cache::{Asker, Held};
use crate::model::control::{
    CONFIG_FILE, Delivery, MOUNT_POINT, PROCESS_FILE, SOCKET_FILE, TOKEN_FILE,
};
use crate::model::{Kind, Problem, Result, Secret, Time};
use crate::platform::{file, os, socket};
use crate::source::Catalog;

/// A container's user may have any uid. The folder above is private, so only a mount reaches these.
const SHARED_DIR: u32 = 0o755;
pub(super) const SHARED_FILE: u32 = 0o644;
const SHARED_SOCKET: u32 = 0o666;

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
    pub(super) stale: RefCell<BTreeMap<Arc<str>, Problem>>,
    disk: Arc<Mutex<()>>,
    /// By grant name: the catalog that a private folder's config file was made from.
    pub(super) configs: RefCell<BTreeMap<Arc<str>, Weak<Catalog>>>,
    pub(super) is_stopped: Cell<bool>,
}

impl Deliveries {
    /// One at a time, and to its end even if its task is aborted, so that no write follows a removal.
    pub(super) async fn on_disk(
        &self,
        work: impl FnOnce() -> Result<()> + Send + 'static,
    ) -> Result<()> {
        let only = self.disk.clone().lock_owned().await;
        file::off_the_loop(move || {
            let _only = only;
            work()
        })
        .await
    }

    pub(super) async fn remove(&self, path: PathBuf) -> Result<()> {
        self.on_disk(move || file::remove(&path)).await
    }

    pub fn problems(&self) -> Vec<Problem> {
        let (running, stale) = (self.running.borrow(), self.stale.borrow());
        let stopped = running.iter().filter_map(|(name, task)| Some((name, task.as_ref().err()?)));
        stopped.chain(&*stale).map(|(name, problem)| problem.clone().within(name)).collect()
    }

    pub fn stop_all(&self) {
        self.is_stopped.set(true);
        self.running.take().into_values().flatten().flatten().for_each(|task| task.abort());
    }
}

/// Named after the grant, so that a set-up in a committed file stays true.
pub fn dir(broker: &Broker, grant: &Grant) -> PathBuf {
    match grant.folder() {
        Some(folder) => folder.path(&broker.paths().runtime),
        None => broker.paths().runtime.join("containers").join(&*grant.name),
    }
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
    for grant in broker
        .access
        .grants
        .all()
        .iter()
        .filter(|grant| grant.delivery().is_some() || grant.folder().is_some())
    {
        if let Err(problem) = open(broker, grant, None).await {
            tracing::warn!("{}: {problem}", grant.name);
        }
    }
}

pub async fn close(broker: &Broker, grant: &Grant) -> Result<()> {
    broker.deliveries.stale.borrow_mut().remove(&grant.name);
    broker.deliveries.configs.borrow_mut().remove(&grant.name);
    let task = broker.deliveries.running.borrow_mut().remove(&grant.name);
    task.into_iter().flatten().flatten().for_each(|task| task.abort());
    let dir = dir(broker, grant);
    match grant.folder() {
        // Its command comes to the next daemon, and a new folder would not show in a running sandbox.
        Some(_) if broker.deliveries.is_stopped.get() => Ok(()),
        Some(_) => broker.deliveries.on_disk(move || file::remove_with_parent(&dir)).await,
        None => broker.deliveries.remove(dir).await,
    }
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
    let keep_file =
        || Ok(Some(spawn_local(fresh_file::keep(broker.clone(), grant.clone())).abort_handle()));
    if grant.folder().is_some() {
        return private_folder::make(broker, grant).await.and_then(|()| keep_file());
    }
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
        Delivery::File => keep_file(),
        Delivery::Relay => {
            serve_socket(DeliverySocket::Endpoint(socket::listen(socket, SHARED_SOCKET).await?))
        }
        _ => Ok(None),
    }
}

pub fn is_current(broker: &Broker, grant: &Grant) -> bool {
    broker.access.grants.authenticate(grant.token.expose().as_bytes(), broker.now()).is_some()
}

pub(super) async fn resolve(
    broker: &Broker,
    grant: &Grant,
    asker: Asker,
) -> Result<(Rc<Held>, Time)> {
    let revoked = || Problem::new(Kind::Forbidden, "the grant was revoked", "make it again");
    let (sts_region, [id]) = (grant.sts_region(), grant.ids()) else {
        return Err(revoked());
    };
    // A later command may have given the grant another context.
    let current = broker.access.grants.by_selector(grant.selector()).ok_or_else(revoked)?;
    let caller = broker.contexts.of(&current, None).await?;
    caller.live.served.set(broker.now());
    let held = match asker {
        Asker::Program => broker.access.dialogs.credentials(&caller, id, sts_region).await?,
        _ => caller.credentials(id, sts_region, asker).await?,
    };
    let expiration = caller.expiration(id, &held, broker.now(), None);
    if caller.policy() != caller.for_grant(&current).policy() {
        // An addition has come or gone meanwhile.
        return Box::pin(resolve(broker, grant, asker)).await;
    }
    if is_current(broker, grant) { Ok((held, expiration)) } else { Err(revoked()) }
}

pub(super) fn record<T>(broker: &Broker, grant: &Grant, result: &Result<T>) {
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
