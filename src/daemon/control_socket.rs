//! The daemon's lock and its control socket, which is made again if it is deleted.

use std::fs::{File, TryLockError};
use std::io::{Seek, Write};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use super::watcher::Watcher;
use crate::broker::{Broker, deliveries};
use crate::model::{Kind, Problem, Result};
use crate::platform::{Paths, file, os, socket};
use crate::server::{Connections, Listener, control};

/// Whoever deletes the socket may be deleting all of credkeep's files, and gets time to finish.
const DELETION_PAUSE: Duration = Duration::from_millis(200);

/// `Kind::Mismatch` when another daemon holds it.
pub fn take_lock(paths: &Paths) -> Result<File> {
    let path = paths.daemon_lock();
    let lock = file::lock_file(&path)?;
    match lock.try_lock() {
        Ok(()) => Ok(lock),
        Err(TryLockError::Error(error)) => Err(file::problem("lock", &path, &error)),
        Err(TryLockError::WouldBlock) => {
            let hint = "see it with `credkeep status`, or end it with `credkeep stop`";
            Err(Problem::new(Kind::Mismatch, "a daemon is already running", hint))
        }
    }
}

pub struct ControlSocket {
    path: PathBuf,
    listener: Listener,
}

impl ControlSocket {
    pub async fn listen(path: &Path, lock: &Arc<File>) -> Result<Self> {
        let dir = path.parent().unwrap_or(path).to_owned();
        file::off_the_loop(move || file::private_dir(&dir)).await?;
        let listener = Listener::Local(socket::listen(path.into(), 0o600).await?);
        let (mut lock, name) = (lock.clone(), path.as_os_str().to_owned());
        // Only a shell with another runtime folder needs this, so a full disk stops nothing.
        let note = move || {
            lock.set_len(0)
                .and_then(|()| lock.rewind())
                .and_then(|()| lock.write_all(name.as_encoded_bytes()))
                .ok()
        };
        file::ask_disk(note).await;
        Ok(Self { path: path.into(), listener })
    }

    /// A logout takes the runtime folder away for good, so the socket may move to the state folder.
    pub async fn serve(
        mut self,
        connections: Rc<Connections>,
        broker: Rc<Broker>,
        lock: Arc<File>,
    ) {
        let (paths, mut watcher) = (broker.paths(), Watcher::new());
        let places = [paths.control_socket(), paths.state.join("run/control.sock")];
        loop {
            let Self { path, listener } = self;
            let path = if os::CHANNEL_IS_A_FILE { path } else { paths.daemon_lock() };
            let replace = async {
                loop {
                    watcher.arm(vec![path.clone()], &paths.home).await;
                    let (own, own_lock) = (path.clone(), lock.clone());
                    if !file::ask_disk(move || file::exists(&own)).await {
                        tokio::time::sleep(DELETION_PAUSE).await;
                        let is_deleted =
                            move || os::facts_of(&own_lock).is_ok_and(|it| it.links == 0);
                        if !os::CHANNEL_IS_A_FILE || file::ask_disk(is_deleted).await {
                            // No command could reach or stop this daemon any more.
                            broker.stop.notify_one();
                        } else {
                            for place in &places {
                                if let Ok(next) = Self::listen(place, &lock).await {
                                    return next;
                                }
                            }
                        }
                    }
                    watcher.woken.notified().await;
                }
            };
            self = tokio::select! {
                () = control::serve(connections.clone(), listener, broker.clone()) => return,
                next = replace => next,
            };
            tracing::warn!("the control socket was deleted, and is now {}", self.path.display());
            deliveries::open_all(&broker).await;
        }
    }
}
