//! Keeps the generated files in step with the user's, both ways.

use std::rc::Rc;
use std::time::Duration;

use tokio::sync::watch;
use tokio::time::timeout;

use super::loader::POLL;
use super::watcher::Watcher;
use crate::broker::{Broker, client_files};
use crate::model::Time;
use crate::platform::file;

/// A script often saves in several quick steps, and is best left to finish.
const AFTER_SAVE: Duration = Duration::from_millis(50);
/// After a failure, as on a full disk.
const RETRY: Duration = Duration::from_secs(2);
const QUIET: Duration = Duration::from_millis(300);
const LONGEST_WAIT: Duration = Duration::from_secs(1);

/// A command that follows an edit writes its own file, and goes before the other shells'.
async fn until_quiet(changed: &mut watch::Receiver<()>) {
    let quiet = async { while let Ok(Ok(())) = timeout(QUIET, changed.changed()).await {} };
    let _ = timeout(LONGEST_WAIT, quiet).await;
}

pub async fn keep_current(broker: Rc<Broker>) {
    let (mut changed, mut watcher) = (broker.engine.changed.subscribe(), None::<Watcher>);
    client_files::load_recent(&broker).await;
    loop {
        let (paths, mut pause) = (broker.client_files.paths(), None);
        if !paths.is_empty() {
            let watcher = watcher.get_or_insert_with(Watcher::new);
            watcher.arm(paths, &broker.paths().home).await;
            let polls = watcher.polling.is_some() || broker.contexts.own.settings().poll;
            let is_current = client_files::update(&broker).await;
            pause = polls.then_some(POLL).or((!is_current).then_some(RETRY));
        }
        let (own, now) = (broker.paths().clone(), broker.now());
        let prune = move || Ok(client_files::earlier::prune(&own, now));
        let prunes = file::off_the_loop(prune).await.unwrap_or(Time::NEVER);
        let woken = watcher.as_ref().map(|watcher| watcher.woken.clone()).unwrap_or_default();
        tokio::select! {
            () = woken.notified() => {
                broker.client_files.note_event();
                tokio::time::sleep(AFTER_SAVE).await;
                client_files::take_saves(&broker, &[]).await;
            }
            () = tokio::time::sleep(pause.unwrap_or_default()), if pause.is_some() => {}
            () = broker.engine.clock.sleep_until(prunes) => {}
            () = broker.client_files.added.notified() => {}
            _ = changed.changed() => if client_files::are_large(&broker) { until_quiet(&mut changed).await },
        }
    }
}
