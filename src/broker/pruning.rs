//! Clears what ended shells have left. One that is merely idle keeps all that it has, for 90 days.

use std::collections::HashSet;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use super::{Broker, client_files};
use crate::access::audit::What;
use crate::access::{Grant, GrantKind, sealed};
use crate::model::control::CLIENTS_DIR;
use crate::model::{Result, Time};
use crate::platform::file;

const FIRST_PAUSE: Duration = Duration::from_secs(60);
const NEXT_PAUSE: Duration = Duration::from_secs(6 * 3600);
/// For a grant whose config file is gone with its folder, as a CI job's are.
const KEPT_WITHOUT_FILES: Duration = Duration::from_secs(7 * 86_400);

/// A shell has lost its context before it loses its grant.
fn is_old(unused: Duration, has_lost_files: bool) -> bool {
    unused > if has_lost_files { KEPT_WITHOUT_FILES } else { 2 * sealed::LONGEST_UNUSED }
}

/// An ended grant leaves an empty file in its folder's place, for tools that still run.
fn clear_stand_ins(clients: &Path, now: Time) {
    let is_old = |it: std::fs::Metadata| {
        let age = it.modified().map(|at| now.since(at.into())).unwrap_or_default();
        it.is_file() && it.len() == 0 && age > sealed::LONGEST_UNUSED
    };
    let files = file::list(clients).into_iter();
    for path in files.filter(|path| file::metadata(path).is_some_and(is_old)) {
        file::unlink(&path);
    }
}

async fn prune_grants(broker: &Broker) -> Result<()> {
    let (grants, now, own) = (&broker.access.grants, broker.now(), broker.paths().clone());
    let may_go =
        |it: &Grant| it.kind == GrantKind::Shell && it.context.is_some() && it.hold.is_none();
    let files_of = |it: Rc<Grant>| (it.name.clone(), it.issued_for.in_place_of(&own));
    let files: Vec<_> = grants.all().into_iter().filter(|it| may_go(it)).map(files_of).collect();
    let lost: HashSet<_> = file::ask_disk(move || {
        let is_lost = |config: &Path| {
            !config.starts_with(own.home.join(".aws"))
                && config.parent().is_some_and(file::is_missing)
        };
        files.into_iter().filter(|it| is_lost(&it.1.aws_config)).map(|it| it.0).collect()
    })
    .await;
    let unused = |it: &Grant| now.since(it.last_sign_of_life().unwrap_or(it.created));
    for grant in
        grants.prune(|it| may_go(it) && is_old(unused(it), lost.contains(&it.name))).await?
    {
        broker.access.audit.record(
            now,
            What::Revoke,
            Some(&grant.name),
            grant.ids().first(),
            "long unused",
        );
        client_files::remove(broker, &grant).await?;
    }
    grants.save_use().await;
    let clients = broker.paths().state.join(CLIENTS_DIR);
    file::ask_disk(move || clear_stand_ins(&clients, now)).await;
    Ok(())
}

pub async fn keep_pruning(broker: Rc<Broker>) {
    let mut pause = FIRST_PAUSE;
    loop {
        let due = broker.now() + pause;
        broker.engine.clock.sleep_until(due).await;
        pause = NEXT_PAUSE;
        // After a long sleep or a jump of the clock, running programs first get time to show themselves.
        if broker.now().since(due) > NEXT_PAUSE {
            continue;
        }
        broker.contexts.prune(&broker.access.grants).await;
        prune_grants(&broker).await.unwrap_or_else(|problem| tracing::warn!("{problem}"));
    }
}
