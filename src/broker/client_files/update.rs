//! Brings generated config files up to date, after taking what tools have saved in them.

use std::collections::{BTreeMap, BTreeSet};
use std::path::PathBuf;
use std::rc::Rc;

use super::config::{ConfigJob, Writer};
use super::{ClientFiles, Config, Made, READ_ONLY, callback, saved_keys, short};
use crate::access::Scope;
use crate::broker::Broker;
use crate::broker::caller::Caller;
use crate::model::control::CLIENTS_DIR;
use crate::model::{Id, Result};
use crate::platform::file::{self, Stamp};
use crate::platform::{Paths, os, random};
use crate::profile::secrets::Salt;
use crate::profile::view::{Front, Known};
use crate::source::{Catalog, Entry};

const BATCH_BYTES: usize = 64 << 10;

/// Files that are cut short in one turn. It is more than the commands that get a turn meanwhile.
const SHORT_BATCH: usize = 32;

/// So that a command sees what a tool has just saved. The files of the caller's own `grants` are
/// looked at, since the event for them may be still to come.
pub async fn take_saves(broker: &Broker, grants: &[String]) {
    let files = &broker.client_files;
    let events = files.events.get();
    let may_be_any = events != files.events_taken.get();
    let may_have_save =
        |config: &Config| grants.contains(&config.grant) || (may_be_any && config.made.is_some());
    let paths = files
        .configs
        .borrow()
        .iter()
        .filter(|it| may_have_save(it.1))
        .map(|it| it.0.clone())
        .collect();
    let mut changed = not_as_made(files, paths).await;
    if !changed.is_empty() && files.writing.try_lock().is_err() {
        // The change may be this daemon's own.
        drop(files.writing.lock().await);
        changed = not_as_made(files, changed).await;
    }
    if !changed.is_empty() {
        update_those(broker, changed).await;
        broker.contexts.catch_up().await;
    }
    files.events_taken.update(|taken| taken.max(events));
}

async fn not_as_made(files: &ClientFiles, paths: Vec<PathBuf>) -> Vec<PathBuf> {
    let stamps = stamps_of(paths).await;
    let configs = files.configs.borrow();
    let made = |path: &PathBuf| Some(configs.get(path)?.made.as_ref()?.stamp);
    stamps.into_iter().filter(|(stamp, path)| made(path) != Some(*stamp)).map(|it| it.1).collect()
}

/// Whether writing them would hold a command up.
pub fn are_large(broker: &Broker) -> bool {
    let configs = broker.client_files.configs.borrow();
    configs.len() > 1
        && configs
            .values()
            .filter_map(|it| it.caller.upgrade())
            .any(|it| config_bytes(&it) > BATCH_BYTES)
}

/// After an edit on either side, a new selection, or a change to a sign-in. Returns whether all went well.
pub async fn update(broker: &Broker) -> bool {
    short::choose(broker).await;
    let is_current = update_those(broker, broker.client_files.paths()).await;
    let files = &broker.client_files;
    let is_done = |it: &Config| {
        files.short.has(&it.grant) && it.made.as_ref().is_some_and(|made| made.front.is_short)
    };
    files.configs.borrow_mut().retain(|_, config| !is_done(config));
    is_current
}

/// The most recently given first, and few at a time, so that a command waits for few.
async fn update_those(broker: &Broker, paths: Vec<PathBuf>) -> bool {
    let (mut wanted, mut unfollowed) = (Vec::new(), Vec::new());
    // An editor may be in mid-save, and a deleted folder stays deleted.
    for (_, path) in stamps_of(paths).await.into_iter().filter(|it| it.0.is_some()) {
        let configs = broker.client_files.configs.borrow();
        let Some(config) = configs.get(&path) else { continue };
        match config.caller(broker) {
            Some(caller) => wanted.push((
                config.given,
                caller,
                path,
                broker.client_files.short.has(&config.grant),
            )),
            None => unfollowed.push(path),
        }
    }
    // Nothing would carry a save over.
    make_read_only(unfollowed).await;
    wanted.sort_by_key(|it| std::cmp::Reverse(it.0));
    let mut is_current = true;
    for alike in wanted.chunk_by(|a, b| Rc::ptr_eq(&a.1.live, &b.1.live) && a.3 == b.3) {
        let (_, caller, _, is_short) = &alike[0];
        saved_keys::take(broker, caller).await;
        for batch in alike.chunks(if *is_short {
            SHORT_BATCH
        } else {
            BATCH_BYTES.div_ceil(config_bytes(caller))
        }) {
            let paths = batch.iter().map(|it| it.2.clone()).collect();
            if let Err(problem) = refresh(broker, caller, paths, true).await {
                tracing::warn!("{problem}");
                is_current = false;
            }
        }
    }
    is_current
}

/// What one generated file costs. A small one costs its syncs.
pub(super) fn config_bytes(caller: &Caller) -> usize {
    caller.catalog().aws_files.as_ref().map_or(0, |[config, _]| config.len()).max(8 << 10)
}

/// While no daemon runs to carry a change over, a tool that saves one should fail.
pub async fn seal(broker: &Broker) {
    update(broker).await;
    make_read_only(broker.client_files.paths()).await;
}

async fn make_read_only(paths: Vec<PathBuf>) {
    let writable = paths.into_iter().filter(|path| !os::has_mode(path, READ_ONLY));
    file::ask_disk(|| writable.for_each(|path| drop(file::set_mode(&path, READ_ONLY)))).await;
}

async fn stamps_of(paths: Vec<PathBuf>) -> Vec<(Stamp, PathBuf)> {
    if paths.is_empty() {
        return Vec::new();
    }
    file::ask_disk(|| paths.into_iter().map(|path| (file::stamp_of(&path), path)).collect()).await
}

/// The profiles that rest on a sign-in which is due, and that the daemon holds nothing for.
fn signed_out(caller: &Caller) -> Vec<Id> {
    let (catalog, mut known) = (caller.catalog(), BTreeMap::new());
    let reports = caller.engine.cache.reports().into_iter().filter(|it| it.held.is_some());
    let held: BTreeSet<_> = reports.map(|it| it.plan.listed_key()).collect();
    let due = catalog.plans().filter(|(id, plan)| {
        let base = plan.root().step();
        let is_due = || crate::broker::readiness::sign_in_problem(caller, base).is_some();
        let file = base.sign_in_file().filter(|_| id.kind() == "profile");
        file.is_some_and(|file| *known.entry(file).or_insert_with(is_due))
            && !held.contains(&plan.key())
    });
    due.map(|(id, _)| id.clone()).collect()
}

fn front(broker: &Broker, caller: &Caller, catalog: &Catalog, config: &Config) -> Option<Front> {
    let grant = broker.access.grants.by_selector(&config.grant)?;
    let id = match &grant.scope {
        Scope::Ids(ids) => ids.first()?.clone(),
        Scope::Workspace(folder) => broker.workspaces.present(caller, folder).ok()?.0,
    };
    let entry = catalog.get(id.as_str())?;
    let is_long_term = may_be_long_term(caller, entry).unwrap_or(false);
    Some(config.variant.front(
        &grant,
        entry,
        is_long_term,
        broker.client_files.short.has(&config.grant),
    ))
}

fn may_be_long_term(caller: &Caller, entry: &Entry) -> Option<bool> {
    let plan = &caller.plan(&entry.id, None).ok()?;
    let held = || Some(caller.engine.cache.report(plan)?.held?.credentials.session_token.is_none());
    plan.step().is_long_term().or_else(held).or(Some(true))
}

/// Brings the files that are behind up to date, off the event loop. Looking at the sign-ins takes
/// I/O, so a command leaves it to the task that follows them.
pub(super) async fn refresh(
    broker: &Broker,
    caller: &Rc<Caller>,
    paths: Vec<PathBuf>,
    looks: bool,
) -> Result<()> {
    let (files, caller) = (&broker.client_files, &caller.without_policy());
    let known =
        || Some(files.configs.borrow().get(paths.first()?)?.made.as_ref()?.signed_out.clone());
    let signed_out = known().filter(|_| !looks).unwrap_or_else(|| signed_out(caller).into());
    let behind = |stamps: Vec<(Stamp, PathBuf)>, catalog: &Rc<Catalog>| {
        let configs = files.configs.borrow();
        let job = |(present, path): &(Stamp, PathBuf)| {
            let config = configs.get(path)?;
            let front = front(broker, caller, catalog, config)?;
            let is_current = config.made.as_ref().is_some_and(|made| {
                made.catalog.ptr_eq(&Rc::downgrade(catalog))
                    && (&made.signed_out, &made.front) == (&signed_out, &front)
                    && made.program == *files.program.borrow()
                    && made.stamp == *present
            });
            let stamp = config.made.as_ref().and_then(|made| made.stamp);
            (!is_current).then(|| ConfigJob { path: path.clone(), front, stamp })
        };
        stamps.iter().filter_map(job).collect::<Vec<_>>()
    };
    if behind(stamps_of(paths.clone()).await, &caller.catalog()).is_empty() {
        return Ok(());
    }
    let only = files.writing.clone().lock_owned().await;
    let (stamps, catalog) = (stamps_of(paths).await, caller.catalog());
    let jobs = behind(stamps, &catalog);
    if jobs.is_empty() {
        return Ok(());
    }
    let invalid = catalog
        .entries()
        .iter()
        .filter(|entry| entry.plan.is_err() && entry.on_variables.is_empty())
        .map(|it| &it.id);
    let invalid = invalid.filter(|id| id.kind() == "profile").map(|id| id.name().into()).collect();
    let (program, paths, now) =
        (files.program.borrow().clone(), caller.paths().clone(), broker.now());
    let known = Known {
        program: callback::program_word(&program),
        invalid,
        signed_out: signed_out.iter().map(|id| id.name().into()).collect(),
        ..Known::default()
    };
    let texts = catalog.aws_files.clone().unwrap_or_default();
    let work = move || {
        let known = Known {
            salt: salt(&paths)?,
            on_failure: callback::on_failure_command(&paths)?,
            ..known
        };
        let mut writer = Writer::new(&paths, texts, &known, now);
        let written: Vec<_> = jobs.into_iter().map(|job| (writer.write(&job), job)).collect();
        // The lock goes with the work, which outlives a task that is aborted, as at a stop.
        Result::Ok((written, only))
    };
    let (written, _only) = file::off_the_loop(work).await?;
    let mut failure = Ok(());
    for (stamp, ConfigJob { path, front, .. }) in written {
        let (catalog, signed_out) = (Rc::downgrade(&catalog), signed_out.clone());
        let made =
            stamp.map(|stamp| Made { catalog, program: program.clone(), signed_out, front, stamp });
        if let Some(config) = files.configs.borrow_mut().get_mut(&path) {
            config.made = made.inspect_err(|problem| failure = Err(problem.clone())).ok();
        }
    }
    failure
}

/// The key to the references that stand for secrets. It is made once.
fn salt(paths: &Paths) -> Result<Salt> {
    let path = paths.state.join(CLIENTS_DIR).join("salt");
    if let Some(salt) = file::read(&path)?.and_then(|bytes| bytes.first_chunk().copied()) {
        return Ok(salt);
    }
    let salt = random::bytes()?;
    file::write(&path, &salt, READ_ONLY).map(|()| salt)
}
