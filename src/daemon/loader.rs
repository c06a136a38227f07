//! Keeps each context's catalog in step with its files.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::PathBuf;
use std::rc::{Rc, Weak};
use std::time::{Duration, Instant};

use futures_util::future::select_all;
use tokio::sync::Notify;

use super::context_files::{self, ContextFiles};
use super::file_cache::FileCache;
use super::watcher::Watcher;
use crate::access::audit::What;
use crate::broker::live_context::{Health, LiveContext, Order, Orders};
use crate::broker::{Broker, sealed_sign_ins};
use crate::model::step::Portal;
use crate::model::{Id, Plan, Time};
use crate::platform::os;
use crate::source::Catalog;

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
    files: FileCache,
    loadings: Vec<ContextFiles>,
    /// The sign-in caches that plans rest on, each with one of its ids.
    sign_in_files: BTreeMap<PathBuf, Id>,
    token_files: BTreeSet<PathBuf>,
    /// The sealed sign-ins, by their file in the AWS CLI's cache, which is among `token_files`.
    sealed: BTreeMap<PathBuf, Portal>,
    /// What the log has said and is still true, so that it is said once.
    logged: HashSet<String>,
    complaints: Vec<(Weak<Catalog>, Vec<String>)>,
}

/// What to look at next.
enum Look {
    /// One context's files, and the rest only if one of those has changed.
    Of(usize),
    All,
}

impl Loader {
    pub fn new(broker: Rc<Broker>, watch: bool) -> Self {
        let (files, loadings, sign_in_files, token_files, sealed, logged, complaints) =
            Default::default();
        let watcher = watch.then(Watcher::new);
        Self {
            broker,
            watcher,
            files,
            loadings,
            sign_in_files,
            token_files,
            sealed,
            logged,
            complaints,
        }
    }

    pub async fn run(mut self, mut orders: Orders, reload: Rc<Notify>) {
        let woken = self.watcher.as_ref().map(|watcher| watcher.woken.clone()).unwrap_or_default();
        let broker = self.broker.clone();
        let (mut catching_up, mut retries) = (Vec::new(), 0);
        let mut look = Look::Of(self.place_of(&broker.contexts.own.live));
        let mut retires = Time::NEVER;
        let mut retirement = Box::pin(broker.engine.clock.sleep_until(retires));
        loop {
            let is_whole = !matches!(look, Look::Of(place) if self.is_unchanged(place).await);
            if is_whole || (retires == Time::NEVER && broker.contexts.count() > 1) {
                retires = broker.contexts.retire_unused();
                retirement.set(broker.engine.clock.sleep_until(retires));
            }
            // Contexts that have made way are cleared a few at a time.
            if is_whole || self.loadings.len() > broker.contexts.count() + 32 {
                self.refresh().await;
            }
            self.loadings.iter_mut().for_each(|loading| loading.plugins.release());
            let settles = self.files.settles_at();
            // Dropping a sender is the answer.
            catching_up.retain(|(since, _): &(Instant, _)| {
                settles.is_some() && since.elapsed() < CATCH_UP_LIMIT
            });
            let polls = self.loadings.iter().any(|it| it.live.health.borrow().polling.is_some());
            let pauses = [
                settles.map(|at| at.saturating_duration_since(Instant::now())),
                AFTER_CLOSE.get(retries).copied().filter(|_| self.files.any_being_written()),
                (polls || self.files.any_to_retry()).then_some(POLL),
            ];
            let pause = pauses.into_iter().flatten().min();
            look = Look::All;
            tokio::select! {
                () = woken.notified() => retries = 0,
                () = async { tokio::time::sleep(pause.unwrap_or_default()).await }, if pause.is_some() => retries += 1,
                () = next_listing(&mut self.loadings) => {}
                () = &mut retirement => {}
                () = reload.notified() => self.distrust(),
                order = orders.recv() => {
                    let Some((live, order, done)) = order else { return };
                    let place = self.place_of(&live);
                    match order {
                        Order::CatchUp => catching_up.push((Instant::now(), done)),
                        Order::Listing { kind, again } => self.loadings[place].plugins.wait(kind, again, done),
                    }
                    look = Look::Of(place);
                }
            }
        }
    }

    fn place_of(&mut self, live: &Rc<LiveContext>) -> usize {
        self.loadings.iter().position(|it| Rc::ptr_eq(&it.live, live)).unwrap_or_else(|| {
            // A one-off command, such as a prompt's, runs no plugin that it does not need.
            let is_own = self.watcher.is_some() && Rc::ptr_eq(live, &self.broker.contexts.own.live);
            self.loadings.push(ContextFiles::new(live.clone(), self.broker.engine.clone(), is_own));
            self.loadings.len() - 1
        })
    }

    fn distrust(&mut self) {
        self.files.distrust();
        self.broker.engine.cache.forget_failures(|_| true);
        for loading in &mut self.loadings {
            loading.plugins.list_all();
            loading.catalog_key = None;
        }
    }

    async fn look_ahead(&mut self, places: std::ops::Range<usize>) {
        let own = self.loadings[places].iter().flat_map(ContextFiles::known_paths);
        let shared = self.sign_in_files.keys().chain(&self.token_files).cloned();
        self.files.look_ahead(own.chain(shared)).await;
    }

    /// Every command asks this, so it does not grow with the number of contexts.
    async fn is_unchanged(&mut self, place: usize) -> bool {
        self.look_ahead(place..place + 1).await;
        let loading = &mut self.loadings[place];
        let mut changed = loading.look(&mut self.files).await;
        if !changed && loading.catalog_key.is_none() {
            changed = !self.share_catalog(place);
        }
        let loading = &self.loadings[place];
        changed |= loading.live.health.borrow().readable_files
            != loading.readable_files(&self.files)
            || !loading.live.health.borrow().problems.is_empty()
            || !loading.problems(&self.files).is_empty();
        for path in self.sign_in_files.keys().chain(&self.token_files) {
            changed |= self.files.has_changed(path);
        }
        if !changed {
            self.files.end_round(false);
        }
        !changed
    }

    /// Gives a new context the catalog of another with the same inputs, if there is one.
    fn share_catalog(&mut self, place: usize) -> bool {
        let (live, catalog_key) =
            (self.loadings[place].live.clone(), self.loadings[place].next_catalog_key());
        let twin =
            self.loadings.iter().find(|other| other.catalog_key.as_ref() == Some(&catalog_key));
        let Some(twin) = twin.filter(|_| !live.catalog.borrow().is_loaded()) else { return false };
        live.catalog.replace(twin.live.catalog.borrow().clone());
        live.settings.replace(twin.settings.clone());
        live.health.replace(twin.live.health.borrow().clone());
        self.loadings[place].catalog_key = Some(catalog_key);
        true
    }

    async fn refresh(&mut self) {
        let before = self.loadings.len();
        self.loadings.retain(|it| self.broker.contexts.is_live(&it.live));
        let mut has_changed = self.loadings.len() < before;
        // A file is looked at again after a new watch is set, since an edit could fall between.
        for _ in 0..4 {
            self.look_ahead(0..self.loadings.len()).await;
            for loading in &mut self.loadings {
                loading.look(&mut self.files).await;
            }
            self.look_at_sign_ins();
            for place in 0..self.loadings.len() {
                has_changed |= self.rebuild(place).await;
            }
            if std::mem::take(&mut has_changed) {
                self.review_catalogs().await;
            }
            for (path, portal) in &self.sealed {
                let content = self.files.content(path);
                sealed_sign_ins::notice(&self.broker, portal, content, self.watcher.is_some());
            }
            self.files.end_round(true);
            let Some(watcher) = &mut self.watcher else { break };
            if !watcher.arm(self.files.paths(), &self.broker.paths().home).await {
                break;
            }
        }
        self.report();
    }

    fn look_at_sign_ins(&mut self) {
        let engine = &self.broker.engine;
        for (path, id) in &self.sign_in_files {
            if !self.files.has_changed(path) {
                continue;
            }
            engine.sign_ins.get(path).note_content(self.files.content(path));
            engine.changed.send_replace(());
            // Another program's write may be another person's sign-in, so nothing from before stays.
            let bytes = self.files.content(path).unwrap_or_default();
            if !engine.sign_ins.get(path).is_own_write(&bytes) {
                let rests_on_it = |plan: &Plan| plan.step().sign_in_file() == Some(path);
                let what = if bytes.is_empty() {
                    engine.cache.drop_where(rests_on_it);
                    What::Logout
                } else {
                    engine.cache.replace_where(rests_on_it);
                    What::Login
                };
                self.broker.record(what, Some(id), "its sign-in cache changed");
            }
        }
        for path in &self.token_files {
            if self.files.has_changed(path) {
                engine.cache.forget_failures(|plan| plan.step().token_file() == Some(path));
            }
        }
    }

    /// Gives a context that is behind its catalog. Returns whether a catalog came or went.
    async fn rebuild(&mut self, place: usize) -> bool {
        let (broker, loading) = (&self.broker, &self.loadings[place]);
        if loading.catalog_key.is_some() {
            return false;
        }
        let (catalog_key, was_loaded) =
            (loading.next_catalog_key(), loading.live.catalog.borrow().is_loaded());
        let twin =
            self.loadings.iter().find(|other| other.catalog_key.as_ref() == Some(&catalog_key));
        let catalog = match twin {
            Some(twin) => twin.live.catalog.borrow().clone(),
            None => {
                let port = Some(broker.facts.port).filter(|port| *port != 0);
                let inputs = loading.inputs(
                    &catalog_key,
                    &self.files,
                    port.or_else(|| super::kept_port(broker.paths()).ok()?),
                );
                // Off the event loop, so that a large file delays no request.
                let Ok(catalog) =
                    tokio::task::spawn_blocking(move || Catalog::build(&inputs)).await
                else {
                    return false;
                };
                let invalid = catalog.entries().len() - catalog.plans().count();
                tracing::info!("loaded {} ids, {invalid} of them invalid", catalog.entries().len());
                if was_loaded {
                    broker.record(What::Reload, None, "");
                }
                let catalog = Rc::new(catalog);
                self.complaints
                    .push((Rc::downgrade(&catalog), context_files::complaints(&catalog)));
                catalog
            }
        };
        loading.live.settings.replace(loading.settings.clone());
        if let Some(replaced) = Rc::into_inner(loading.live.catalog.replace(catalog))
            .filter(|_| twin.is_none() || was_loaded)
        {
            tokio::task::spawn_blocking(move || {
                drop(replaced);
                os::release_memory();
            });
        }
        let is_news = twin.is_none() || was_loaded;
        self.loadings[place].catalog_key = Some(catalog_key);
        is_news
    }

    /// Finds the files that the catalogs' plans rest on, and has the broker drop what is gone.
    async fn review_catalogs(&mut self) {
        self.complaints.retain(|(catalog, _)| catalog.strong_count() > 0);
        self.sign_in_files.clear();
        self.token_files.clear();
        let was_sealed = std::mem::take(&mut self.sealed);
        for catalog in self.complaints.iter().filter_map(|(catalog, _)| catalog.upgrade()) {
            let sealed = catalog.sealed_portals.iter();
            self.sealed.extend(sealed.filter_map(|it| Some((it.plain_file.clone()?, it.clone()))));
            for (id, base) in catalog.plans().map(|(id, plan)| (id, plan.root().step())) {
                if let Some(path) =
                    base.sign_in_file().filter(|it| !self.sign_in_files.contains_key(*it))
                {
                    self.sign_in_files.insert(path.into(), id.clone());
                }
                self.token_files
                    .extend(base.token_file().filter(|it| it.is_absolute()).map(Into::into));
            }
        }
        self.token_files.extend(self.sealed.keys().cloned());
        // A token from before the setting is news.
        for path in self.sealed.keys().filter(|it| !was_sealed.contains_key(*it)) {
            self.broker.engine.sign_ins.get(path).forget_content();
        }
        // The first look at a new file is only what later ones are compared with.
        self.files.look_ahead(self.sign_in_files.keys().chain(&self.token_files).cloned()).await;

        for path in self.sign_in_files.keys() {
            self.broker.engine.sign_ins.get(path).note_content(self.files.content(path));
        }
        self.broker.review_catalogs();
    }

    /// Updates what `status` shows, and logs what is new.
    fn report(&mut self) {
        let mut said: Vec<_> =
            self.complaints.iter().flat_map(|(_, lines)| lines).cloned().collect();
        for loading in &self.loadings {
            let mut problems = loading.problems(&self.files);
            problems.extend(super::listen::overruled(&self.broker));
            let forced = loading.settings.poll.then(|| "the setting watch is poll".to_owned());
            let polling =
                self.watcher.as_ref().and_then(|watcher| forced.or(watcher.polling.clone()));
            let readable_files = loading.readable_files(&self.files);
            said.extend(problems.iter().chain(&readable_files).map(ToString::to_string));
            said.extend(polling.iter().map(|why| format!("polling the files, because {why}")));
            problems.extend(loading.open_for_writing(&self.files));
            loading.live.health.replace(Health { polling, problems, readable_files });
        }
        let before = std::mem::take(&mut self.logged);
        for line in said {
            if self.logged.insert(line.clone()) && !before.contains(&line) {
                tracing::warn!("{line}");
            }
        }
    }
}

/// Waits until a plugin has given some context a listing.
async fn next_listing(loadings: &mut [ContextFiles]) {
    let busy = loadings.iter_mut().filter(|loading| loading.plugins.is_busy());
    let listings: Vec<_> = busy
        .map(|loading| {
            Box::pin(async {
                loading.plugins.next().await;
                loading.catalog_key = None;
            })
        })
        .collect();
    if listings.is_empty() {
        return std::future::pending().await;
    }
    select_all(listings).await;
}
