//! Runs each plugin's `list` in the background, so that a slow one holds up only its own ids.

use std::collections::BTreeMap;
use std::hash::Hasher;
use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tokio::sync::oneshot;
use tokio::task::{AbortHandle, JoinSet};

use super::file_cache::FileCache;
use crate::broker::engine::Engine;
use crate::model::step::Command;
use crate::model::{Problem, Result};
use crate::platform::Context;
use crate::resolve::{helper, process};
use crate::settings::Settings;
use crate::source::plugin::{self, Item, Listed};

/// Asking for ids that do not exist runs a plugin no more often than this.
const RELIST_PAUSE: Duration = Duration::from_secs(2);

struct Plugin {
    command: Command,
    /// Stands for the content of its watched files.
    revision: String,
    listed: Listed,
    running: Option<AbortHandle>,
    finished: Option<Instant>,
}

pub struct Plugins {
    engine: Rc<Engine>,
    context: Arc<Context>,
    /// Otherwise a plugin first lists when a caller needs it.
    is_eager: bool,
    plugins: BTreeMap<String, Plugin>,
    tasks: JoinSet<(String, Result<Vec<Item>>)>,
    waiters: Vec<(Option<String>, oneshot::Sender<()>)>,
}

impl Plugins {
    pub fn new(engine: Rc<Engine>, context: Arc<Context>, is_eager: bool) -> Self {
        Self {
            engine,
            context,
            is_eager,
            plugins: BTreeMap::new(),
            tasks: JoinSet::new(),
            waiters: Vec::new(),
        }
    }

    /// Lists each plugin that is new, or whose command or watched files have changed. Returns
    /// whether a file has.
    pub async fn review(&mut self, settings: &Settings, files: &mut FileCache) -> bool {
        let mut changed = false;
        let wanted = |kind: &String| settings.plugins.get(kind)?.as_ref().ok();
        for (_, gone) in self
            .plugins
            .extract_if(.., |kind, p| wanted(kind).is_none_or(|w| w.command != p.command))
        {
            gone.running.inspect(|task| task.abort());
        }
        for (kind, setting) in
            settings.plugins.iter().filter_map(|(kind, p)| Some((kind, p.as_ref().ok()?)))
        {
            let paths: Vec<_> =
                setting.watch.iter().map(|path| self.context.paths.expand(path)).collect();
            files.look_ahead(paths.iter().cloned()).await;
            let mut hasher = siphasher::sip::SipHasher13::new();
            for path in &paths {
                changed |= files.has_changed(path);
                std::hash::Hash::hash(
                    &files.content(path).ok().as_ref().map(|bytes| bytes.as_slice()),
                    &mut hasher,
                );
            }
            let revision = hasher.finish().to_string();
            let plugin = self.plugins.entry(kind.clone()).or_insert_with(|| Plugin {
                command: setting.command.clone(),
                revision: String::new(),
                listed: Listed::default(),
                running: None,
                finished: None,
            });
            let is_wanted = self.is_eager || plugin.running.is_some() || plugin.finished.is_some();
            if std::mem::replace(&mut plugin.revision, revision) != plugin.revision && is_wanted {
                self.list(kind);
            }
        }
        changed
    }

    fn list(&mut self, kind: &str) {
        let Some(plugin) = self.plugins.get_mut(kind) else { return };
        let (resolver, kind, command) = (
            self.engine.resolver(self.context.clone()),
            kind.to_owned(),
            plugin.command.with(&["list"]),
        );
        let task = self.tasks.spawn_local(async move {
            let output =
                process::run(&resolver, None, "the plugin", &command, &[helper::PLUGIN_PROTOCOL])
                    .await;
            let output = output.map_err(|it| it.with_hint("run its `list` yourself to see why"));
            (kind, output.and_then(|output| plugin::parse_listing(&output)))
        });
        plugin.running.replace(task).inspect(|older| older.abort());
    }

    pub fn list_all(&mut self) {
        let listed =
            self.plugins.iter().filter(|(_, it)| it.finished.is_some() || it.running.is_some());
        listed
            .map(|(kind, _)| kind.clone())
            .collect::<Vec<_>>()
            .iter()
            .for_each(|kind| self.list(kind));
    }

    pub fn is_busy(&self) -> bool {
        !self.tasks.is_empty()
    }

    /// Waits for a listing to come in. A failed one leaves the last good listing in place.
    pub async fn next(&mut self) {
        loop {
            let Some(joined) = self.tasks.join_next_with_id().await else {
                return std::future::pending().await;
            };
            let Ok((task, (kind, result))) = joined else { continue };
            let Some(plugin) = self.plugins.get_mut(&kind) else { continue };
            if plugin.running.take_if(|running| running.id() == task).is_none() {
                continue;
            }
            plugin.finished = Some(Instant::now());
            match result {
                Ok(items) => {
                    plugin.listed = Listed {
                        items: Arc::new(items),
                        revision: plugin.revision.clone(),
                        problem: None,
                    }
                }
                Err(problem) => plugin.listed.problem = Some(problem),
            }
            return;
        }
    }

    /// `done` is answered by `release` once no listing that it asks about is under way.
    pub fn wait(&mut self, kind: Option<String>, again: bool, done: oneshot::Sender<()>) {
        let rested = |plugin: &Plugin| {
            plugin.running.is_none()
                && plugin.finished.is_some_and(|at| at.elapsed() > RELIST_PAUSE)
        };
        if let Some(kind) =
            kind.as_deref().filter(|kind| again && self.plugins.get(*kind).is_some_and(rested))
        {
            self.list(kind);
        }
        let unlisted = self.plugins.iter().filter(|(own, it)| {
            it.running.is_none()
                && it.finished.is_none()
                && kind.as_ref().is_none_or(|kind| kind == *own)
        });
        unlisted
            .map(|(kind, _)| kind.clone())
            .collect::<Vec<_>>()
            .iter()
            .for_each(|kind| self.list(kind));
        self.waiters.push((kind, done));
    }

    pub fn release(&mut self) {
        let busy = |wanted: &Option<String>| {
            self.plugins.iter().any(|(kind, plugin)| {
                plugin.running.is_some() && wanted.as_ref().is_none_or(|w| w == kind)
            })
        };
        self.waiters.retain(|(kind, done)| busy(kind) && !done.is_closed());
    }

    pub fn listings(&self) -> BTreeMap<String, Listed> {
        self.plugins.iter().map(|(kind, plugin)| (kind.clone(), plugin.listed.clone())).collect()
    }

    pub fn problems(&self) -> impl Iterator<Item = Problem> {
        let failed = self
            .plugins
            .iter()
            .filter_map(|(kind, plugin)| Some((kind, plugin.listed.problem.clone()?)));
        failed.map(|(kind, problem)| {
            problem.within(format_args!("the plugin {kind} gave no listing"))
        })
    }
}
