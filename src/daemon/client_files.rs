//! Keeps the generated files in step with the user's, both ways.

use std::path::PathBuf;
use std::rc::Rc;

use super::loader::POLL;
use super::watcher::Watcher;
use crate::server::{Order, Server, client_files};

pub async fn keep_current(server: Rc<Server>) {
    let (mut changed, mut watcher) = (server.changed.subscribe(), None::<Watcher>);
    client_files::discover(&server);
    loop {
        let (paths, mut polls) = (server.client_files.paths(), false);
        if !paths.is_empty() {
            let watcher = watcher.get_or_insert_with(Watcher::new);
            watcher.arm(paths.iter().map(PathBuf::as_path), &server.paths.home);
            polls = watcher.polling.is_some() || server.settings().poll;
            client_files::update(&server).await;
        }
        let woken = watcher.as_ref().map(|watcher| watcher.woken.clone()).unwrap_or_default();
        tokio::select! {
            // What was saved there has changed the user's file too, a moment ago.
            () = woken.notified() => server.order(Order::CatchUp).await,
            () = tokio::time::sleep(POLL), if polls => {}
            () = server.client_files.added.notified() => {}
            _ = changed.changed() => {}
        }
    }
}
