//! Selections live in credkeep's state, so that no file inside a project can pick an identity.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};

use crate::model::{Id, Time};
use crate::platform::state::Stored;

const RECENT_LIMIT: usize = 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Selection {
    pub id: Id,
    /// Only one that the user chose.
    pub region: Option<String>,
    pub selected: Time,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Selections {
    pub workspaces: BTreeMap<PathBuf, Selection>,
    /// Most recent first.
    pub recent: Vec<Id>,
}

impl Stored for Selections {
    const FILE: &str = "workspaces.json";
    const HOLDS: &str = "each project's selection";
}

impl Selections {
    /// The nearest enclosing folder that has a selection.
    pub fn nearest(&self, folder: &Path) -> Option<(&PathBuf, &Selection)> {
        folder.ancestors().find_map(|folder| self.workspaces.get_key_value(folder))
    }

    pub fn select(&mut self, folder: PathBuf, selection: Selection) {
        self.note_use(selection.id.clone());
        self.workspaces.insert(folder, selection);
    }

    pub fn note_use(&mut self, id: Id) {
        self.recent.retain(|other| *other != id);
        self.recent.insert(0, id);
        self.recent.truncate(RECENT_LIMIT);
    }
}
