//! The generated files that `env` and `exec` point SDKs at, a folder for each of their grants.

use std::path::PathBuf;

use super::{Server, workspaces};
use crate::access::{Grant, Purpose, Scope};
use crate::model::control::{BOTO_FILE, CONFIG_FILE, CREDENTIALS_FILE, TOKEN_FILE};
use crate::model::{Id, Result};
use crate::platform::file;

pub fn dir(server: &Server, grant: &Grant) -> PathBuf {
    server.paths.state.join("clients").join(grant.selector())
}

pub fn write(server: &Server, grant: &Grant, id: &Id) -> Result<()> {
    let config = format!("[default]\n{}", server.catalog().find(id)?.client_settings);
    let files = [
        (TOKEN_FILE, grant.token.expose()),
        (CONFIG_FILE, &config),
        (CREDENTIALS_FILE, ""),
        (BOTO_FILE, ""),
    ];
    let dir = dir(server, grant);
    files.iter().try_for_each(|(name, text)| {
        file::write_if_changed(&dir.join(name), text.as_bytes(), 0o600)
    })
}

/// After an edit or a new selection, so that one id's keys do not go to another's `endpoint_url`.
pub fn update(server: &Server) {
    let catalog = server.catalog();
    for grant in server.grants.all() {
        let id = match &grant.scope {
            _ if grant.purpose != Purpose::Shell || grant.foreign.is_some() => None,
            Scope::Ids(ids) => ids.first().cloned(),
            Scope::Workspace(folder) => workspaces::present(server, folder).ok().map(|(id, _)| id),
        };
        if let Some(id) = id.filter(|id| catalog.get(id.as_str()).is_some())
            && let Err(problem) = write(server, &grant, &id)
        {
            tracing::warn!("{problem}");
        }
    }
}
