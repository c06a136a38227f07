//! The folder of `agent` and `exec --via file`: one profile, whose process prints a file.
//!
//! It has no token, and nothing that is saved there reaches the user's files.

use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::time::Duration;

use super::deliveries::dir;
use super::{Broker, client_files};
use crate::access::{Grant, GrantKind, Grants};
use crate::model::call::ByFile;
use crate::model::control::{
    BOTO_FILE, CONFIG_FILE, CREDENTIALS_FILE, ClientFiles, FILES_DIR, PROBLEM_FILE, PROCESS_FILE,
};
use crate::model::{Problem, Result, Time};
use crate::platform::file::{self, Bytes};
use crate::platform::{Paths, random};
use crate::profile::view::{Known, Renderer, is_portable};

/// Has the name of the grant.
const GRANT_FILE: &str = "grant";
const PRIVATE: u32 = 0o600;
/// A folder that is left for this long has no command to come back for it.
const ABANDONED: Duration = Duration::from_secs(7 * 86_400);

pub fn given(broker: &Broker, grant: &Grant) -> ClientFiles {
    let (dir, profile) = (dir(broker, grant), Some(client_files::made_up(grant, 1)));
    ClientFiles { config: Some(dir.join(CONFIG_FILE)), dir, profile, hides_credentials: true }
}

/// A new run ends any earlier one of its name. One that is resumed must not have been ended.
pub async fn claim(broker: &Broker, by: &ByFile) -> Result<()> {
    Grants::check_name(&by.folder.name).and(Grants::check_name(&by.folder.run))?;
    let (dir, is_resumed) = (by.folder.path(&broker.paths().runtime), by.is_resumed);
    let claim = move || match is_resumed {
        true if file::exists(&dir) => Ok(()),
        true => Err(Problem::invalid("its access was revoked", "start it again")),
        false => dir.parent().map_or(Ok(()), file::remove),
    };
    broker.deliveries.on_disk(claim).await
}

/// Ends the runs whose commands have not come back since the daemon started, and gives their grants' names.
pub async fn revoke_waiting(broker: &Broker, name: Option<String>) -> Result<Vec<String>> {
    let paths = broker.paths().clone();
    let live: Vec<_> = broker.access.grants.all().iter().map(|it| dir(broker, it)).collect();
    file::off_the_loop(move || {
        let mut ended = Vec::new();
        for dir in folders(&paths).into_iter().filter(|it| !live.contains(it)) {
            let own =
                String::from_utf8_lossy(&file::read(&dir.join(GRANT_FILE))?.unwrap_or_default())
                    .into_owned();
            if name.as_ref().is_none_or(|name| *name == own) {
                file::remove_with_parent(&dir)?;
                ended.push(own);
            }
        }
        Ok(ended)
    })
    .await
}

pub(super) async fn make(broker: &Broker, grant: &Grant) -> Result<()> {
    broker.deliveries.configs.borrow_mut().remove(&grant.name);
    let (dir, name) = (dir(broker, grant), grant.name.clone());
    let make = move || {
        file::private_dir(&dir)?;
        file::write_if_changed(&dir.join(GRANT_FILE), name.as_bytes(), PRIVATE)?;
        file::unlink(&dir.join(PROBLEM_FILE));
        [CREDENTIALS_FILE, BOTO_FILE]
            .iter()
            .try_for_each(|name| file::write_if_changed(&dir.join(name), b"", PRIVATE))
    };
    broker.deliveries.on_disk(make).await
}

pub(super) fn is_behind(broker: &Broker, grant: &Grant) -> bool {
    let made_from = broker.deliveries.configs.borrow().get(&grant.name).cloned();
    let caller = broker.contexts.live(grant, None).filter(|_| grant.folder().is_some());
    caller.is_some_and(|it| !made_from.unwrap_or_default().ptr_eq(&Rc::downgrade(&it.catalog())))
}

/// Before the credentials, so that they do not go to an earlier `endpoint_url`.
async fn write_config(broker: &Broker, grant: &Grant) -> Result<()> {
    let (GrantKind::File { region, .. }, [id]) = (&grant.kind, grant.ids()) else { return Ok(()) };
    let catalog = broker.contexts.of(grant, None).await?.catalog();
    let settings_of = catalog.find(id)?.settings_of.as_ref().map(|id| id.name().to_owned());
    let own_name = Some(id.name().to_owned())
        .filter(|it| id.kind() == "profile" && it.chars().all(is_portable));
    let names: Vec<_> = [client_files::made_up(grant, 1)].into_iter().chain(own_name).collect();
    let (dir, [config, credentials]) =
        (dir(broker, grant), catalog.aws_files.clone().unwrap_or_default());
    let (command, region) = (broker.client_files.command_to_print(&dir)?, region.clone());
    let write = move || {
        let known = Known { salt: random::bytes()?, ..Known::default() };
        let text = Renderer::new(&config, &credentials, &known).render_for_file(
            &names,
            settings_of,
            &region,
            &command,
        );
        file::write_if_changed(&dir.join(CONFIG_FILE), text.as_bytes(), PRIVATE)
    };
    broker.deliveries.on_disk(write).await?;
    broker.deliveries.configs.borrow_mut().insert(grant.name.clone(), Rc::downgrade(&catalog));
    Ok(())
}

pub(super) async fn write_credentials(broker: &Broker, grant: &Grant, json: Bytes) -> Result<()> {
    if is_behind(broker, grant) {
        write_config(broker, grant).await?;
    }
    let dir = dir(broker, grant);
    let write = move || {
        file::write(&dir.join(PROCESS_FILE), &json, PRIVATE)?;
        file::unlink(&dir.join(PROBLEM_FILE));
        Ok(())
    };
    broker.deliveries.on_disk(write).await
}

fn leave_problem(dir: &Path, problem: &Problem) -> Result<()> {
    // The program is not the user, and so does not get what a helper said.
    let json =
        serde_json::to_vec(&Problem::failed(&problem.message, &problem.hint)).unwrap_or_default();
    file::write_if_changed(&dir.join(PROBLEM_FILE), &json, PRIVATE)
}

pub(super) async fn write_problem(broker: &Broker, grant: &Grant, problem: &Problem) {
    if grant.folder().is_some() && super::deliveries::is_current(broker, grant) {
        let (dir, problem) = (dir(broker, grant), problem.clone());
        let _ = broker.deliveries.on_disk(move || leave_problem(&dir, &problem)).await;
    }
}

fn folders(paths: &Paths) -> Vec<PathBuf> {
    file::list(&paths.runtime.join(FILES_DIR))
        .iter()
        .flat_map(|of_name| file::list(of_name))
        .collect()
}

/// At a start, for what a killed daemon and its killed commands have left.
pub fn sweep(paths: &Paths, now: Time) {
    for dir in folders(paths) {
        if file::stamp_of(&dir).is_some_and(|it| now.since(it.changed) > ABANDONED) {
            let _ = file::remove_with_parent(&dir);
        }
        let _ = file::remove(&dir.join(PROCESS_FILE));
    }
}

/// At a stop, after which nothing would take credentials away.
pub async fn empty_all(broker: &Broker) {
    let paths = broker.paths().clone();
    let problem = Problem::failed(
        "credkeep's daemon was stopped",
        "start it again, as `credkeep check` does",
    );
    let empty = move |dir: &PathBuf| {
        file::remove(&dir.join(PROCESS_FILE)).and_then(|()| leave_problem(dir, &problem))
    };
    let _ = broker.deliveries.on_disk(move || folders(&paths).iter().try_for_each(empty)).await;
}
