//! What is loaded for one context: its settings, its plugins' listings, and the inputs of its catalog.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;

use super::file_cache::FileCache;
use super::plugins::Plugins;
use crate::broker::engine::Engine;
use crate::broker::live_context::LiveContext;
use crate::model::Problem;
use crate::platform::state::Stored;
use crate::platform::{Env, Paths, os};
use crate::settings::Settings;
use crate::settings::connection::Origin;
use crate::source::plugin::Listed;
use crate::source::{Catalog, Inputs};
use crate::store::index::Index;

/// With the files' content, all that a catalog is made from.
#[derive(PartialEq)]
pub struct CatalogKey {
    paths: Arc<Paths>,
    env: Arc<Env>,
    plugins: BTreeMap<String, Listed>,
}

pub struct ContextFiles {
    pub live: Rc<LiveContext>,
    pub plugins: Plugins,
    pub settings: Arc<Settings>,
    /// Of its catalog; `None` when that is behind.
    pub catalog_key: Option<CatalogKey>,
    engine: Rc<Engine>,
    /// The files that its catalog is made from; none before the first look.
    paths: Vec<PathBuf>,
}

impl ContextFiles {
    pub fn new(live: Rc<LiveContext>, engine: Rc<Engine>, is_own: bool) -> Self {
        let plugins = Plugins::new(engine.clone(), live.context.clone(), is_own);
        Self {
            live,
            plugins,
            settings: Arc::default(),
            catalog_key: None,
            engine,
            paths: Vec::new(),
        }
    }

    fn secret_files(&self) -> impl Iterator<Item = PathBuf> {
        let connections = self.settings.connections.values().flatten();
        connections.flat_map(|connection| connection.origins()).filter_map(|origin| match origin {
            Origin::File(path) => Some(self.live.context.paths.expand(path)),
            _ => None,
        })
    }

    /// Before the first look, those that do not depend on the settings.
    pub fn known_paths(&self) -> Vec<PathBuf> {
        let paths = &self.live.context.paths;
        match self.paths.is_empty() {
            true => paths.inputs().into_iter().chain([Index::path(paths)]).collect(),
            false => self.paths.clone(),
        }
    }

    /// Returns whether any of its files has changed.
    pub async fn look(&mut self, files: &mut FileCache) -> bool {
        let paths = self.live.context.paths.clone();
        let mut changed = files.has_changed(&paths.settings);
        if changed || self.paths.is_empty() {
            let bytes = files.content(&paths.settings).unwrap_or_default();
            self.settings =
                Arc::new(Settings::parse(&bytes, &paths.show(&paths.settings).into(), &paths.home));
            self.engine.note_settings(paths.settings.clone(), self.settings.clone());
            self.paths = paths
                .inputs()
                .into_iter()
                .chain([Index::path(&paths)])
                .chain(paths.sdk_store.clone())
                .chain(self.secret_files())
                .collect();
        }
        files.look_ahead(self.paths.iter().cloned()).await;
        changed |= self.paths.iter().any(|path| files.has_changed(path));
        if changed {
            self.catalog_key = None;
        }
        self.plugins.review(&self.settings, files).await || changed
    }

    pub fn next_catalog_key(&self) -> CatalogKey {
        let context = &self.live.context;
        let env = Inputs::variables(&context.env, &self.settings).into();
        CatalogKey { paths: context.paths.clone(), env, plugins: self.plugins.listings() }
    }

    pub fn inputs(
        &self,
        catalog_key: &CatalogKey,
        files: &FileCache,
        own_port: Option<u16>,
    ) -> Inputs {
        let (paths, index) = (&catalog_key.paths, Index::path(&catalog_key.paths));
        let config = files.content(&paths.aws_config);
        Inputs {
            env: catalog_key.env.clone(),
            paths: paths.clone(),
            settings: self.settings.clone(),
            aws_files: config
                .and_then(|config| Ok([config, files.content(&paths.aws_credentials)?])),
            keyring: files.content(&index).and_then(|bytes| {
                if files.is_missing(&index) {
                    Ok(Index::default())
                } else {
                    Index::parse(&index, &bytes)
                }
            }),
            secret_files: self
                .secret_files()
                .map(|path| (path.clone(), files.content(&path)))
                .collect(),
            sdk_store: paths.sdk_store.as_ref().map(|path| files.content(path)),
            plugins: catalog_key.plugins.clone(),
            own_port,
        }
    }

    pub fn readable_files(&self, files: &FileCache) -> Vec<Problem> {
        let catalog = self.live.catalog.borrow();
        let readable = catalog.secret_files.iter().filter(|path| files.others_can_read(path));
        let readable = readable.map(|path| {
            let shown = self.live.context.paths.show(path);
            let message = format!("other users can read {shown}, which holds secrets");
            Problem::invalid(message, format!("run `{}`", os::narrowing_command(path)))
        });
        readable.collect()
    }

    /// What else is wrong with its files and plugins.
    pub fn problems(&self, files: &FileCache) -> Vec<Problem> {
        let catalog = self.live.catalog.borrow();
        let warm = self.settings.keep_warm.iter().map(|id| catalog.id(id));
        let warm = warm.filter(|id| !self.settings.plugins.contains_key(id.kind()));
        let absent = warm.filter_map(|id| Some(catalog.find(&id).err()?.within("keep_warm")));
        files.problems(&self.paths).chain(self.plugins.problems()).chain(absent).collect()
    }

    pub fn open_for_writing(&self, files: &FileCache) -> Vec<Problem> {
        files.open_for_writing(&self.paths).collect()
    }
}

pub fn complaints(catalog: &Catalog) -> Vec<String> {
    let of_entries = catalog.entries().iter().flat_map(|entry| {
        let invalid =
            entry.plan.as_ref().err().map(|problem| problem.clone().about(&entry.id).to_string());
        invalid
            .into_iter()
            .chain(entry.warnings.iter().map(|warning| format!("{}: {warning}", entry.id)))
    });
    catalog.warnings.iter().map(ToString::to_string).chain(of_entries).collect()
}
