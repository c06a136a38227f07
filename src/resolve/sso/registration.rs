//! Where a login keeps its client registration, and when that is thrown away.

use std::path::{Path, PathBuf};

use ring::digest::{SHA256, digest};
use serde_json::json;

use crate::model::Problem;
use crate::model::step::Portal;
use crate::platform::file;

const PREFIX: &str = "credkeep-client-";

#[derive(Clone, Copy, PartialEq)]
pub enum Flow {
    Pkce,
    DeviceCode,
}

pub(super) fn path(portal: &Portal, flow: Flow) -> PathBuf {
    let is_pkce = flow == Flow::Pkce;
    let terms = json!([portal.start_url, portal.region, portal.scopes.0, portal.oidc.url, is_pkce]);
    let name = hex::encode(&digest(&SHA256, terms.to_string().as_bytes()).as_ref()[..16]);
    portal.cache_file.with_file_name(format!("{PREFIX}{name}.json"))
}

pub async fn forget(portal: &Portal) {
    for flow in [Flow::Pkce, Flow::DeviceCode] {
        let path = path(portal, flow);
        let _ = file::off_the_loop(move || file::remove(&path)).await;
    }
}

/// Deletes those in the folder of this token.
pub(super) fn forget_all_beside(token: &Path) {
    for path in token.parent().map(file::list).unwrap_or_default() {
        if path.file_name().is_some_and(|name| name.to_string_lossy().starts_with(PREFIX)) {
            file::unlink(&path);
        }
    }
}

/// A registration that AWS no longer knows is not offered again.
pub(super) async fn check(portal: &Portal, problem: &Problem) {
    let unknown = ["InvalidClientException", "UnauthorizedClientException"];
    if problem.refusal.as_ref().is_some_and(|it| unknown.contains(&it.code.as_str())) {
        forget(portal).await;
    }
}
