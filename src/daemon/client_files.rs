//! Keeps the generated files in step with the user's, both ways.

use std::path::PathBuf;
use std::rc::Rc;

use super::loader::POLL;
use super::watcher::Watcher;
use crate::broker::{Broker, client_files};

pub async fn keep_current(broker: Rc<Broker>) {
    let (mut changed, mut watcher) = (broker.stock.changed.subscribe(), None::<Watcher>);
    client_files::discover(&broker).await;
    loop {
        let (paths, mut polls) = (broker.client_files.paths(), false);
        if !paths.is_empty() {
            let watcher = watcher.get_or_insert_with(Watcher::new);
            watcher.arm(paths.iter().map(PathBuf::as_path), &broker.paths().home);
            polls = watcher.polling.is_some() || broker.contexts.own.settings().poll;
            client_files::update(&broker).await;
        }
        let woken = watcher.as_ref().map(|watcher| watcher.woken.clone()).unwrap_or_default();
        tokio::select! {
            // What was saved there has changed the user's file too, a moment ago.
            () = woken.notified() => broker.contexts.catch_up().await,
            () = tokio::time::sleep(POLL), if polls => {}
            () = broker.client_files.added.notified() => {}
            _ = changed.changed() => {}
        }
    }
}
