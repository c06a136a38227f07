//! A file of credentials that the daemon keeps fresh, for a container or a sandbox.

use std::rc::{Rc, Weak};
use std::time::Duration;

use super::deliveries::{SHARED_FILE, dir, fetch, record, resolve};
use super::{Broker, documents, private_folder};
use crate::access::Grant;
use crate::cache::{Asker, Held};
use crate::model::control::PROCESS_FILE;
use crate::model::{Result, Time};
use crate::platform::file;

const RETRY: Duration = Duration::from_secs(5);

/// The daemon does not see a program look for its file, so it stands in for that program's requests,
/// which run a failed helper again. Ever more rarely, since each run may open a tab.
const FIRST_REQUEST: Duration = Duration::from_secs(10);
const RAREST_REQUEST: Duration = Duration::from_secs(3600);

async fn write(broker: &Broker, grant: &Grant, held: &Held, expiration: Time) -> Result<()> {
    let (json, path) =
        (documents::process(held, expiration), dir(broker, grant).join(PROCESS_FILE));
    let (mut ids, id) =
        (grant.access_key_ids.take(), held.credentials.access_key_id.expose().to_owned());
    ids.extend((grant.policy.is_some() && !ids.contains(&id)).then_some(id));
    grant.access_key_ids.replace(ids);
    if grant.folder().is_some() {
        return private_folder::write_credentials(broker, grant, json).await;
    }
    broker.deliveries.on_disk(move || file::write(&path, &json, SHARED_FILE)).await
}

/// For a command, so that the file is right when it returns.
pub async fn write_now(broker: &Broker, grant: &Grant) -> Result<()> {
    // A new `keep` goes first, or its write would be under way after the command returns.
    tokio::task::yield_now().await;
    let (held, expiration) = fetch(broker, grant).await?;
    write(broker, grant, &held, expiration).await
}

/// Rewrites the file when the credentials change, and before its lease runs low.
pub(super) async fn keep(broker: Rc<Broker>, grant: Rc<Grant>) {
    let (mut changed, path) =
        (broker.engine.changed.subscribe(), dir(&broker, &grant).join(PROCESS_FILE));
    let (mut written, mut due) = (Weak::new(), Time::default());
    let (mut request_due, mut request_pause) = (Time::NEVER, FIRST_REQUEST);
    loop {
        changed.mark_unchanged();
        let asker = if broker.now() >= request_due { Asker::Program } else { Asker::Background };
        let mut resolving = std::pin::pin!(resolve(&broker, &grant, asker));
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
        if !result.as_ref().is_err_and(|it| it.kind.may_pass() && grant.folder().is_some()) {
            (request_due, request_pause) = (Time::NEVER, FIRST_REQUEST);
        } else if request_due == Time::NEVER || matches!(asker, Asker::Program) {
            request_due = now + request_pause;
            request_pause = RAREST_REQUEST.min(2 * request_pause);
        }
        let same = result.as_ref().is_ok_and(|(held, _)| written.ptr_eq(&Rc::downgrade(held)));
        // An edit may have changed a program's settings, and not its credentials.
        if !same || now >= due || (result.is_ok() && private_folder::is_behind(&broker, &grant)) {
            // An agent's is written every few seconds, which says nothing of its use.
            if !same || grant.folder().is_none() {
                record(&broker, &grant, &result);
            }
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
                    private_folder::write_problem(&broker, &grant, &problem).await;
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
