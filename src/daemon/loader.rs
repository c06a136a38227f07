//! Keeps the catalog in step with the files.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::Notify;

use super::files::Files;
use super::plugins::Plugins;
use super::watcher::Watcher;
use crate::access::audit::What;
use crate::broker::Broker;
use crate::broker::catalogs::{Health, Order, Orders};
use crate::model::{Id, Plan, Problem, text};
use crate::platform::keyring::Index;
use crate::platform::state::Stored;
use crate::platform::{file, os};
use crate::settings::Settings;
use crate::settings::connection::Origin;
use crate::source::{Catalog, Inputs};

pub const POLL: Duration = Duration::from_millis(500);
/// The event for a close can come just before the kernel counts the file as closed.
const AFTER_CLOSE: [Duration; 3] =
    [Duration::from_millis(2), Duration::from_millis(20), Duration::from_millis(200)];
/// A file that never settles does not hold a command up for longer.
const CATCH_UP_LIMIT: Duration = Duration::from_secs(1);

pub struct Loader {
    broker: Rc<Broker>,
    /// `None` for a one-off command.
    watcher: Option<Watcher>,
    files: Files,
    plugins: Plugins,
    settings: Arc<Settings>,
    stale: bool,
    loaded: bool,
    /// The sign-in caches that plans rest on, each with one of its ids.
    sign_in_files: BTreeMap<PathBuf, Id>,
    token_files: BTreeSet<PathBuf>,
    /// What the log has said and is still true, so that it is said once.
    logged: HashSet<String>,
    catalog_complaints: Vec<String>,
}

impl Loader {
    pub fn new(broker: Rc<Broker>, watch: bool) -> Self {
        Self {
            watcher: watch.then(Watcher::new),
            files: Files::default(),
            plugins: Plugins::new(broker.supply.resolver.clone()),
            settings: Arc::default(),
            stale: true,
            loaded: false,
            sign_in_files: BTreeMap::new(),
            token_files: BTreeSet::new(),
            logged: HashSet::new(),
            catalog_complaints: Vec::new(),
            broker,
        }
    }

    pub async fn run(mut self, mut orders: Orders, reload: Rc<Notify>) {
        let woken = self.watcher.as_ref().map(|watcher| watcher.woken.clone()).unwrap_or_default();
        let (mut catching_up, mut retries, mut arm) = (Vec::new(), 0, true);
        loop {
            self.refresh(std::mem::take(&mut arm)).await;
            self.plugins.release();
            let settles = self.files.settles_at();
            // Dropping a sender is the answer.
            catching_up.retain(|(since, _): &(Instant, _)| {
                settles.is_some() && since.elapsed() < CATCH_UP_LIMIT
            });
            let pauses = [
                settles.map(|at| at.saturating_duration_since(Instant::now())),
                AFTER_CLOSE.get(retries).copied().filter(|_| self.files.any_being_written()),
                (self.broker.supply.catalogs.health.borrow().polling.is_some()
                    || self.files.any_to_retry())
                .then_some(POLL),
            ];
            let pause = pauses.into_iter().flatten().min();
            tokio::select! {
                () = woken.notified() => (retries, arm) = (0, true),
                () = async { tokio::time::sleep(pause.unwrap_or_default()).await }, if pause.is_some() => {
                    (retries, arm) = (retries + 1, true);
                }
                () = self.plugins.next() => self.stale = true,
                () = reload.notified() => {
                    self.files.distrust();
                    self.plugins.list_all();
                    self.broker.supply.cache.forget_failures(|_| true);
                    (self.stale, arm) = (true, true);
                }
                order = orders.recv() => match order {
                    Some((Order::CatchUp, done)) => catching_up.push((Instant::now(), done)),
                    Some((Order::Listing { kind, again }, done)) => self.plugins.wait(kind, again, done),
                    None => return,
                },
            }
        }
    }

    async fn refresh(&mut self, mut arm: bool) {
        // A file is looked at again after a new watch is set, since an edit could fall between.
        for _ in 0..4 {
            self.look();
            if std::mem::take(&mut self.stale) {
                self.rebuild().await;
                arm = true;
            }
            self.files.prune();
            let (paths, home) = (self.files.paths(), &self.broker.paths().home);
            if !(arm && self.watcher.as_mut().is_some_and(|watcher| watcher.arm(paths, home))) {
                break;
            }
        }
        if arm
            || !self.broker.supply.catalogs.health.borrow().problems.is_empty()
            || self.files.problems().next().is_some()
        {
            self.report();
        }
    }

    fn secret_files(&self) -> Vec<PathBuf> {
        let origins = self
            .settings
            .connections
            .values()
            .flatten()
            .flat_map(|connection| connection.origins());
        let path = |origin: &Origin| {
            if let Origin::File(path) = origin {
                Some(self.broker.paths().expand(path))
            } else {
                None
            }
        };
        origins.filter_map(path).collect()
    }

    fn look(&mut self) {
        let (broker, paths) = (self.broker.clone(), self.broker.paths().clone());
        if self.files.look(&paths.settings) {
            let bytes = self.files.content(&paths.settings).unwrap_or_default();
            self.settings =
                Arc::new(Settings::parse(&bytes, &paths.show(&paths.settings).into(), &paths.home));
            broker.supply.resolver.process_timeout.set(self.settings.process_timeout);
            self.stale = true;
        }
        let index = Index::path(&paths);
        for path in [&paths.aws_config, &paths.aws_credentials, &index]
            .into_iter()
            .chain(&self.secret_files())
        {
            self.stale |= self.files.look(path);
        }
        self.plugins.review(&self.settings, &mut self.files);
        for (path, id) in &self.sign_in_files {
            if !self.files.look(path) {
                continue;
            }
            broker.supply.changed.send_replace(());
            // Another program's write may be another person's sign-in, so nothing from before stays.
            let bytes = self.files.content(path).unwrap_or_default();
            if !broker.supply.resolver.sign_ins.get(path).is_own_write(&bytes) {
                let rests_on_it = |plan: &Plan| plan.step().sign_in_file() == Some(path);
                let what = if bytes.is_empty() {
                    broker.supply.cache.drop_where(rests_on_it);
                    What::Logout
                } else {
                    broker.supply.cache.replace_where(rests_on_it);
                    What::Login
                };
                broker.record(what, Some(id), "its sign-in cache changed");
            }
        }
        for path in &self.token_files {
            if self.files.look(path) {
                broker.supply.cache.forget_failures(|plan| plan.step().token_file() == Some(path));
            }
        }
    }

    async fn rebuild(&mut self) {
        let (broker, paths) = (self.broker.clone(), self.broker.paths().clone());
        let content = |path: &PathBuf| self.files.content(path);
        let index = Index::path(&paths);
        let inputs = Inputs {
            env: broker.supply.resolver.env.clone(),
            paths: paths.clone(),
            settings: self.settings.clone(),
            aws_files: content(&paths.aws_config)
                .and_then(|config| Ok([config, content(&paths.aws_credentials)?])),
            keyring: content(&index).and_then(|bytes| {
                if index.exists() { Index::parse(&index, &bytes) } else { Ok(Index::default()) }
            }),
            secret_files: self
                .secret_files()
                .into_iter()
                .map(|path| (path.clone(), content(&path)))
                .collect(),
            plugins: self.plugins.listings(),
            own_port: Some(broker.facts.port)
                .filter(|port| *port != 0)
                .or_else(|| super::kept_port(&paths).ok()?),
        };
        // Off the event loop, so that a large file delays no request.
        let Ok(catalog) = tokio::task::spawn_blocking(move || Catalog::build(&inputs)).await else {
            return;
        };

        let bases =
            || catalog.plans().filter_map(|(id, plan)| Some((id, plan.prefixes().last()?.step())));
        let mut sign_in_files = BTreeMap::new();
        for (id, path) in bases().filter_map(|(id, step)| Some((id, step.sign_in_file()?))) {
            if !sign_in_files.contains_key(path) {
                sign_in_files.insert(path.to_owned(), id.clone());
            }
        }
        // The first look at a new file is only what later ones are compared with.
        for path in sign_in_files.keys().filter(|path| !self.sign_in_files.contains_key(*path)) {
            self.files.look(path);
        }
        self.sign_in_files = sign_in_files;
        self.token_files =
            bases().filter_map(|(_, step)| Some(step.token_file()?.to_owned())).collect();
        self.catalog_complaints = complaints(&catalog);
        let invalid = catalog.entries().len() - catalog.plans().count();
        tracing::info!("loaded {} ids, {invalid} of them invalid", catalog.entries().len());
        let replaced = broker.supply.catalog();
        broker.install(catalog, self.settings.clone());
        if std::mem::replace(&mut self.loaded, true) {
            broker.record(What::Reload, None, "");
        }
        let replaced = Rc::into_inner(replaced);
        tokio::task::spawn_blocking(move || {
            drop(replaced);
            os::release_memory();
        });
    }

    /// Updates what `status` shows, and logs what is new.
    fn report(&mut self) {
        let (broker, catalog) = (&self.broker, self.broker.supply.catalog());
        let readable =
            catalog.secret_files.iter().filter(|path| file::others_can_read(path)).map(|path| {
                let message = format!(
                    "other users can read {}, which holds secrets",
                    broker.paths().show(path)
                );
                Problem::invalid(
                    message,
                    format!("run `chmod 600 {}`", text::shell_word(&path.to_string_lossy())),
                )
            });
        let absent = self
            .settings
            .keep_warm
            .iter()
            .map(|id| catalog.id(id))
            .filter(|id| !self.settings.plugins.contains_key(id.kind()));
        let absent = absent.filter_map(|id| Some(catalog.find(&id).err()?.within("keep_warm")));
        let mut problems: Vec<_> = self
            .files
            .problems()
            .chain(self.plugins.problems())
            .chain(readable)
            .chain(absent)
            .chain(super::listen::overruled(broker))
            .collect();
        let forced = self.settings.poll.then(|| "the setting watch is poll".to_owned());
        let polling = self.watcher.as_ref().and_then(|watcher| forced.or(watcher.polling.clone()));

        let said =
            problems.iter().map(ToString::to_string).chain(self.catalog_complaints.iter().cloned());
        let said: Vec<_> = said
            .chain(polling.iter().map(|why| format!("polling the files, because {why}")))
            .collect();
        for line in said.iter().filter(|line| !self.logged.contains(*line)) {
            tracing::warn!("{line}");
        }
        self.logged = said.into_iter().collect();
        problems.extend(self.files.open_for_writing());
        broker.supply.catalogs.health.replace(Health { polling, problems });
    }
}

fn complaints(catalog: &Catalog) -> Vec<String> {
    let of_entries = catalog.entries().iter().flat_map(|entry| {
        let invalid =
            entry.plan.as_ref().err().map(|problem| problem.clone().about(&entry.id).to_string());
        invalid
            .into_iter()
            .chain(entry.warnings.iter().map(|warning| format!("{}: {warning}", entry.id)))
    });
    catalog.warnings.iter().map(ToString::to_string).chain(of_entries).collect()
}
