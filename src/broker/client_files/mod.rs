//! The generated files that `env` and `exec` point SDKs at, a folder for each of their grants.

mod config;
mod variant;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::rc::{Rc, Weak};

use tokio::sync::{Mutex, Notify};

use super::Broker;
use crate::access::{Grant, Purpose, Scope};
use crate::model::control::{BOTO_FILE, CREDENTIALS_FILE, ClientFiles as Given, TOKEN_FILE};
use crate::model::{Id, Problem, Result, text};
use crate::platform::env::ORIGIN_FILE;
use crate::platform::file::{self, Stamp};
use crate::profile::view::{self, Front};
use crate::resolve::{console_login, sso};
use crate::source::{Catalog, Entry};
use variant::Variant;

/// Keys that `aws configure` saved here would win in every program that shares the folder.
const READ_ONLY: u32 = 0o400;

/// What a generated config file was made from.
#[derive(Clone)]
struct Made {
    catalog: Weak<Catalog>,
    signed_out: Rc<[Id]>,
    front: Front,
    stamp: Stamp,
}

struct Config {
    grant: String,
    variant: Variant,
    made: Option<Made>,
}

pub struct ClientFiles {
    /// This binary, as a word of a `credential_process` line.
    program: String,
    configs: RefCell<BTreeMap<PathBuf, Config>>,
    signed_out: RefCell<Rc<[Id]>>,
    /// What nobody has been told yet.
    notes: RefCell<Vec<String>>,
    writing: Mutex<()>,
    /// There is a new file to watch.
    pub added: Notify,
}

impl ClientFiles {
    pub fn new() -> Self {
        // An INI parser would take these for a comment or a new line.
        let is_safe = |path: &&str| !path.contains(|c: char| "#;".contains(c) || c.is_control());
        let path = std::env::current_exe().unwrap_or_default();
        let path = path.to_str().filter(is_safe).filter(|path| !path.is_empty());
        let (configs, signed_out, notes, writing, added) = Default::default();
        let program = text::shell_word(path.unwrap_or("credkeep"));
        Self { program, configs, signed_out, notes, writing, added }
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.configs.borrow().keys().cloned().collect()
    }
}

fn dir(broker: &Broker, grant: &Grant) -> PathBuf {
    broker.paths().state.join("clients").join(grant.selector())
}

/// Finds the files that running programs have from an earlier daemon.
pub fn discover(broker: &Broker) {
    for grant in broker.access.grants.all().iter().filter(|grant| grant.purpose == Purpose::Shell) {
        for entry in dir(broker, grant).read_dir().into_iter().flatten().flatten() {
            if let Some(variant) = entry.file_name().to_str().and_then(Variant::of_file) {
                let config = Config { grant: grant.selector().into(), variant, made: None };
                broker.client_files.configs.borrow_mut().insert(entry.path(), config);
            }
        }
    }
}

/// Makes the files for one `env` or `exec`. The notes say what became of anything saved there.
pub async fn give(
    broker: &Broker,
    grant: &Grant,
    id: &Id,
    with_keys: bool,
) -> Result<(Given, Vec<String>)> {
    let (files, catalog, dir) = (&broker.client_files, broker.supply.catalog(), dir(broker, grant));
    let entry = catalog.find(id)?;
    let variant = Variant::choose(&catalog, grant, entry, with_keys);
    rescue_credentials(broker, grant)?;
    let origin = broker.paths().aws_config.to_string_lossy();
    let fixed = [
        (TOKEN_FILE, grant.token.expose()),
        (ORIGIN_FILE, &origin),
        (CREDENTIALS_FILE, ""),
        (BOTO_FILE, ""),
    ];
    for (name, text) in fixed {
        file::write_if_changed(&dir.join(name), text.as_bytes(), READ_ONLY)?;
    }
    let config = dir.join(variant.file());
    files.configs.borrow_mut().entry(config.clone()).or_insert_with(|| {
        files.added.notify_one();
        Config { grant: grant.selector().into(), variant, made: None }
    });
    refresh(broker, vec![config.clone()]).await?;
    let saved = variant::saved_under_made_up_name(&catalog, grant).map(|name| {
        format!(
            "a tool saved keys under [{name}] in {}; if they are meant for {id}, move them to its profile",
            broker.paths().show(&broker.paths().aws_credentials)
        )
    });
    files.notes.borrow_mut().extend(saved);
    let given = Given {
        profile: variant.profile(grant, entry),
        hides_credentials: variant.hides_credentials,
        config,
        dir,
    };
    Ok((given, files.notes.take()))
}

/// After an edit on either side, a new selection, or a change to a sign-in.
pub async fn update(broker: &Broker) {
    let mut paths = broker.client_files.paths();
    // An editor may be in mid-save, and a deleted folder stays deleted.
    paths.retain(|path| path.exists());
    if paths.is_empty() {
        return;
    }
    broker.client_files.signed_out.replace(signed_out(broker).into());
    if let Err(problem) = refresh(broker, paths).await {
        tracing::warn!("{problem}");
    }
}

/// While no daemon runs to carry a change over, a tool that saves one should fail.
pub async fn seal(broker: &Broker) {
    update(broker).await;
    broker.client_files.paths().iter().for_each(|path| drop(file::set_mode(path, READ_ONLY)));
}

pub async fn remove(broker: &Broker, grant: &Grant) -> Result<Vec<String>> {
    let (files, dir) = (&broker.client_files, dir(broker, grant));
    let _only = files.writing.lock().await;
    files.configs.borrow_mut().retain(|path, _| !path.starts_with(&dir));
    rescue_credentials(broker, grant)?;
    if dir.exists() {
        file::remove(&dir)?;
        // In the folder's place, so that a tool which saves there fails. A full disk stops nothing.
        let _ = file::write(&dir, b"", READ_ONLY);
    }
    Ok(files.notes.take())
}

/// The profiles that are a sign-in which is due, and that the daemon holds nothing for.
fn signed_out(broker: &Broker) -> Vec<Id> {
    use crate::model::step::Step;
    let (catalog, mut known) = (broker.supply.catalog(), BTreeMap::new());
    let due = catalog.plans().filter(|(id, plan)| {
        let is_due = || match plan.step() {
            Step::Sso(role) => sso::standing(&broker.supply.resolver, &role.portal).is_err(),
            Step::ConsoleLogin(login) => {
                console_login::standing(&broker.supply.resolver, login).is_err()
            }
            _ => false,
        };
        let file = plan.step().sign_in_file().filter(|_| id.kind() == "profile");
        file.is_some_and(|file| *known.entry(file).or_insert_with(is_due))
            && broker.supply.cache.report(plan).is_none_or(|report| report.held.is_none())
    });
    due.map(|(id, _)| id.clone()).collect()
}

fn front(broker: &Broker, catalog: &Catalog, config: &Config) -> Option<Front> {
    let grant =
        broker.access.grants.by_selector(&config.grant).filter(|it| it.foreign.is_none())?;
    let id = match &grant.scope {
        Scope::Ids(ids) => ids.first()?.clone(),
        Scope::Workspace(folder) => broker.workspaces.present(folder).ok()?.0,
    };
    let entry = catalog.get(id.as_str())?;
    let is_long_term = may_be_long_term(broker, entry).unwrap_or(false);
    Some(config.variant.front(&grant, entry, is_long_term))
}

fn may_be_long_term(broker: &Broker, entry: &Entry) -> Option<bool> {
    let plan = entry.plan.as_ref().ok()?;
    let held = || Some(broker.supply.cache.report(plan)?.held?.credentials.session_token.is_none());
    plan.step().is_long_term().or_else(held).or(Some(true))
}

/// Brings the files that are behind up to date, off the event loop.
async fn refresh(broker: &Broker, paths: Vec<PathBuf>) -> Result<()> {
    let files = &broker.client_files;
    let behind = |catalog: &Rc<Catalog>| {
        let (configs, signed_out) = (files.configs.borrow(), files.signed_out.borrow());
        let job = |path: &PathBuf| {
            let config = configs.get(path)?;
            let front = front(broker, catalog, config)?;
            let is_current = config.made.as_ref().is_some_and(|made| {
                made.catalog.ptr_eq(&Rc::downgrade(catalog))
                    && (&made.signed_out, &made.front) == (&*signed_out, &front)
                    && made.stamp == file::stamp_of(path)
            });
            (!is_current).then(|| (path.clone(), front))
        };
        paths.iter().filter_map(job).collect::<Vec<_>>()
    };
    if behind(&broker.supply.catalog()).is_empty() {
        return Ok(());
    }
    let _only = files.writing.lock().await;
    let (catalog, signed_out) = (broker.supply.catalog(), files.signed_out.borrow().clone());
    let jobs = behind(&catalog);
    let invalid = catalog.entries().iter().filter(|entry| entry.plan.is_err()).map(|it| &it.id);
    let invalid = invalid.filter(|id| id.kind() == "profile").map(|id| id.name().into()).collect();
    let names = signed_out.iter().map(|id| id.name().into()).collect();
    let (program, texts) = (files.program.clone(), catalog.aws_files.clone().unwrap_or_default());
    let read = move |config: &[u8]| {
        let mut files = view::Files::new(config, &texts[1]);
        (files.program, files.invalid, files.signed_out) =
            (program.clone(), Clone::clone(&invalid), Clone::clone(&names));
        files
    };
    let (own, now) = (broker.paths().clone(), broker.now());
    let text = catalog.aws_files.clone().unwrap_or_default()[0].clone();
    let work = move || config::write_all(&own, &text, read, jobs, now);
    let stopped = |_| Problem::failed("the daemon stopped while it wrote a file", "try again");
    let (written, notes) = tokio::task::spawn_blocking(work).await.map_err(stopped)?;
    notes.into_iter().for_each(|note| tell(broker, note));
    let mut failure = Ok(());
    for (path, front, stamp) in written {
        let (catalog, signed_out) = (Rc::downgrade(&catalog), signed_out.clone());
        let made = stamp.map(|stamp| Made { catalog, signed_out, front, stamp });
        if let Some(config) = files.configs.borrow_mut().get_mut(&path) {
            config.made = made.inspect_err(|problem| failure = Err(problem.clone())).ok();
        }
    }
    failure
}

fn tell(broker: &Broker, note: String) {
    tracing::warn!("{note}");
    broker.client_files.notes.borrow_mut().push(note);
}

/// Root, or a tool that saves by rename, can write to the empty credentials file all the same.
/// Those keys may be the only copy, so they are moved aside.
fn rescue_credentials(broker: &Broker, grant: &Grant) -> Result<()> {
    let path = dir(broker, grant).join(CREDENTIALS_FILE);
    if !path.metadata().is_ok_and(|metadata| metadata.len() > 0) {
        return Ok(());
    }
    let name = format!("rescued-credentials-{}-{}", grant.selector(), broker.now().millis());
    let kept = broker.paths().state.join(name);
    std::fs::rename(&path, &kept).map_err(|error| file::problem("move", &path, &error))?;
    let show = |path: &Path| broker.paths().show(path);
    let (kept, real) = (show(&kept), show(&broker.paths().aws_credentials));
    tell(
        broker,
        format!(
            "a program saved credentials in a file that credkeep generates; they are now in {kept}, so copy them to {real}"
        ),
    );
    Ok(())
}
