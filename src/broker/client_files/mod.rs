//! The generated files that `env` and `exec` point SDKs at, a folder for each of their grants.

mod callback;
mod config;
pub mod earlier;
mod folder;
mod saved_keys;
pub mod short;
mod update;
mod variant;

use std::cell::{Cell, RefCell};
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::rc::{Rc, Weak};
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::{Mutex, Notify};

use super::Broker;
use super::caller::Caller;
use crate::access::{Grant, GrantKind};
use crate::model::control::{CLIENTS_DIR, ClientFiles as Given};
use crate::model::{Id, Problem, Result, Time};
use crate::platform::Env;
use crate::platform::file::{self, Stamp};
use crate::profile::view::Front;
use crate::signer::Generated;
use crate::source::Catalog;
use folder::Folder;
pub use update::{are_large, seal, take_saves, update};
use update::{config_bytes, refresh};
use variant::Variant;
pub use variant::made_up;

/// Keys that `aws configure` saved here would win in every program that shares the folder.
const READ_ONLY: u32 = 0o400;

/// What a generated config file was made from.
#[derive(Clone)]
struct Made {
    catalog: Weak<Catalog>,
    program: PathBuf,
    signed_out: Rc<[Id]>,
    front: Front,
    stamp: Stamp,
}

struct Config {
    grant: String,
    variant: Variant,
    /// The context of the latest `env` or `exec` that gave it out.
    caller: Weak<Caller>,
    made: Option<Made>,
    /// When a command last gave it out, or brought it back.
    given: Time,
    /// This daemon has seen no profile of its made-up name, so keys under that name are new.
    name_was_free: bool,
}

impl Config {
    fn new(grant: &str, variant: Variant, given: Time) -> Self {
        Self {
            grant: grant.into(),
            variant,
            caller: Weak::new(),
            made: None,
            given,
            name_was_free: false,
        }
    }

    /// Whose files it is made from.
    fn caller(&self, broker: &Broker) -> Option<Rc<Caller>> {
        let own = self.caller.upgrade().filter(|it| broker.contexts.is_live(&it.live));
        own.or_else(|| with_files_of(broker, &*broker.access.grants.by_selector(&self.grant)?))
    }
}

pub struct ClientFiles {
    /// The binary that the generated files name.
    program: RefCell<PathBuf>,
    configs: RefCell<BTreeMap<PathBuf, Config>>,
    /// How often one of them was seen to change, and how many of those times have been looked into.
    events: Cell<u64>,
    events_taken: Cell<u64>,
    writing: Arc<Mutex<()>>,
    short: short::Short,
    /// There is a new file to watch.
    pub added: Notify,
}

impl ClientFiles {
    pub fn new(env: &Env) -> Self {
        let (configs, events, events_taken, writing, short, added) = Default::default();
        let (binary, search) = (std::env::current_exe(), env.get_os("PATH"));
        let program =
            callback::lasting_path(binary.unwrap_or_default(), search.unwrap_or_default());
        Self { program: program.into(), configs, events, events_taken, writing, short, added }
    }

    /// Takes a caller's binary, if the one that the files name has gone. Returns whether it did.
    pub async fn replace_missing_program(&self, binary: PathBuf, env: &Env) -> bool {
        let (own, search) =
            (self.program.borrow().clone(), env.get_os("PATH").unwrap_or_default().to_owned());
        let other = move || (!file::exists(&own)).then(|| callback::lasting_path(binary, &search));
        file::ask_disk(other).await.map(|other| self.program.replace(other)).is_some()
    }

    pub fn program(&self) -> PathBuf {
        self.program.borrow().clone()
    }

    /// The line that prints the credentials in a private folder.
    pub fn command_to_print(&self, dir: &Path) -> Result<String> {
        let unfit = || {
            Problem::invalid(
                format!("a config file cannot name {}, for a # or ; in it", dir.display()),
                "set CREDKEEP_HOME to a folder with neither",
            )
        };
        Ok(format!(
            "{} process --from {}",
            callback::program_word(&self.program()),
            callback::word(dir).ok_or_else(unfit)?
        ))
    }

    /// A tool may have saved one of the files.
    pub fn note_event(&self) {
        self.events.update(|count| count + 1);
    }

    fn follow(&self, grant: &str, found: Vec<(PathBuf, Variant)>, given: Time) {
        for (path, variant) in found {
            let mut configs = self.configs.borrow_mut();
            configs.entry(path).or_insert_with(|| Config::new(grant, variant, given)).given = given;
        }
        self.added.notify_one();
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.configs.borrow().keys().cloned().collect()
    }
}

fn dir(broker: &Broker, grant: &Grant) -> PathBuf {
    broker.paths().state.join(CLIENTS_DIR).join(grant.selector())
}

/// Finds the files that running programs have from an earlier daemon.
pub async fn discover(broker: &Broker) {
    let grants = broker.access.grants.all().into_iter().filter(|it| it.kind == GrantKind::Shell);
    let dirs: Vec<_> =
        grants.map(|it| (it.selector().to_owned(), dir(broker, &it), it.created)).collect();
    let list = move || {
        let with_files = |(grant, dir, given): (_, PathBuf, _)| {
            (grant, given, (!short::is_in(&dir)).then(|| configs_in(&dir)))
        };
        dirs.into_iter().map(with_files).collect::<Vec<_>>()
    };
    for (grant, given, found) in file::ask_disk(list).await {
        match found {
            Some(found) => broker.client_files.follow(&grant, found, given),
            None => broker.client_files.short.add(grant),
        }
    }
}

fn configs_in(dir: &Path) -> Vec<(PathBuf, Variant)> {
    let with_variant =
        |path: PathBuf| Some((path.clone(), Variant::of_file(path.file_name()?.to_str()?)?));
    file::list(dir).into_iter().filter_map(with_variant).collect()
}

/// Loads what the files of recently used grants are made from.
pub async fn load_recent(broker: &Broker) {
    let since = broker.now() - Duration::from_secs(86_400);
    for grant in broker.access.grants.all().iter().filter(|grant| grant.kind == GrantKind::Shell) {
        let is_recent = grant.last_used.get().unwrap_or(grant.created) > since;
        if is_recent
            && !broker.client_files.short.has(grant.selector())
            && with_files_of(broker, grant).is_none()
        {
            let _ = broker.contexts.of(grant, None).await;
        }
    }
}

fn with_files_of(broker: &Broker, grant: &Grant) -> Option<Rc<Caller>> {
    broker.contexts.any(|view| {
        grant.issued_for.has_files_of(&view.context.paths)
            && view.catalog.borrow().aws_files.is_some()
    })
}

/// For `--bare`: the token, and nothing that takes the place of the user's files.
pub async fn give_token(broker: &Broker, caller: &Caller, grant: &Grant) -> Result<Given> {
    let folder = Folder::of(broker, grant);
    let origin = caller.paths().aws_config.clone();
    file::off_the_loop(move || folder.write_token(&origin)).await?;
    Ok(Given { dir: dir(broker, grant), config: None, profile: None, hides_credentials: false })
}

/// Makes the files for one `env` or `exec`. The note says where a tool has put keys by mistake.
pub async fn give(
    broker: &Broker,
    caller: &Rc<Caller>,
    grant: &Grant,
    id: &Id,
    with_keys: bool,
) -> Result<(Given, Option<String>)> {
    saved_keys::take(broker, caller).await;
    let (files, catalog) = (&broker.client_files, caller.catalog());
    let dir = dir(broker, grant);
    let entry = catalog.find(id)?;
    let variant = Variant::choose(&catalog, grant, entry, with_keys);
    let (folder, origin) = (Folder::of(broker, grant), caller.paths().aws_config.clone());
    file::off_the_loop(move || {
        folder.write_token(&origin).and_then(|()| folder.write_empty_files())
    })
    .await?;
    let config = dir.join(variant.file());
    {
        let mut configs = files.configs.borrow_mut();
        let own = configs.entry(config.clone()).or_insert_with(|| {
            files.added.notify_one();
            Config { name_was_free: true, ..Config::new(grant.selector(), variant, broker.now()) }
        });
        (own.caller, own.given) = (Rc::downgrade(caller), broker.now());
    }
    short::restore(broker, grant.selector()).await;
    refresh(broker, caller, vec![config.clone()], false).await?;
    let saved = variant::saved_under_made_up_name(&catalog, grant).map(|name| {
        format!(
            "a tool saved keys under [{name}] in {}; if they are meant for {id}, move them to its profile",
            caller.paths().show(&caller.paths().aws_credentials)
        )
    });
    let given = Given {
        profile: variant.profile(grant),
        hides_credentials: variant.hides_credentials,
        config: Some(config),
        dir,
    };
    Ok((given, saved))
}

/// What an SDK finds in the grant's config file of this name.
pub fn offered(caller: &Caller, grant: &Grant, file: &str) -> Generated {
    let Some(variant) = Variant::of_file(file) else { return Generated::default() };
    let plan = grant.ids().first().and_then(|id| caller.plan(id, None).ok());
    let is_alone = grant.policy.is_some();
    Generated {
        own_names: variant.own_names(grant),
        runs_process: !is_alone && plan.is_some_and(|it| it.step().is_long_term() == Some(true)),
        is_alone,
        is_for_other_files: !grant.issued_for.has_files_of(caller.paths()),
    }
}

pub async fn remove(broker: &Broker, grant: &Grant) -> Result<()> {
    let (files, dir) = (&broker.client_files, dir(broker, grant));
    let _only = files.writing.lock().await;
    files.configs.borrow_mut().retain(|path, _| !path.starts_with(&dir));
    let folder = Folder::of(broker, grant);
    file::off_the_loop(move || folder.remove()).await
}
