//! The generated files that `env` and `exec` point SDKs at, a folder for each of their grants.

use std::path::PathBuf;

use super::{Server, workspaces};
use crate::access::{Grant, Purpose, Scope};
use crate::model::control::{BOTO_FILE, CONFIG_FILE, CREDENTIALS_FILE, TOKEN_FILE};
use crate::model::{Id, Result};
use crate::platform::file;

/// Keys that `aws configure` saved here would win in every program that shares the folder.
const READ_ONLY: u32 = 0o400;

pub fn dir(server: &Server, grant: &Grant) -> PathBuf {
    server.paths.state.join("clients").join(grant.selector())
}

pub fn write(server: &Server, grant: &Grant, id: &Id) -> Result<Option<String>> {
    let config = format!("[default]\n{}", server.catalog().find(id)?.client_settings);
    let files = [
        (TOKEN_FILE, grant.token.expose()),
        (CONFIG_FILE, &config),
        (CREDENTIALS_FILE, ""),
        (BOTO_FILE, ""),
    ];
    let (dir, note) = (dir(server, grant), rescue(server, grant)?);
    for (name, text) in files {
        file::write_if_changed(&dir.join(name), text.as_bytes(), READ_ONLY)?;
    }
    Ok(note)
}

pub fn remove(server: &Server, grant: &Grant) -> Result<Option<String>> {
    let note = rescue(server, grant)?;
    file::remove(&dir(server, grant)).map(|()| note)
}

/// Root, or a tool that saves by rename, can write to the credentials file all the same. Those keys
/// may be the only copy, so they are moved aside. The note says where.
fn rescue(server: &Server, grant: &Grant) -> Result<Option<String>> {
    let path = dir(server, grant).join(CREDENTIALS_FILE);
    if !path.metadata().is_ok_and(|metadata| metadata.len() > 0) {
        return Ok(None);
    }
    let name = format!("rescued-credentials-{}-{}", grant.selector(), server.clock.now().millis());
    let kept = server.paths.state.join(name);
    std::fs::rename(&path, &kept).map_err(|error| file::problem("move", &path, &error))?;
    let (kept, real) = (server.paths.show(&kept), server.paths.show(&server.paths.aws_credentials));
    let note = format!(
        "a program saved credentials in a file that credkeep generates; they are now in {kept}, so copy them to {real}"
    );
    tracing::warn!("{note}");
    Ok(Some(note))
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
