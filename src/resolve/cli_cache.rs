//! The credentials that the AWS CLI keeps on disk, and signs with for as long as they last.

use std::path::Path;

use serde_json::Value;

use crate::model::Result;
use crate::model::arn::RoleArn;
use crate::platform::file;

/// The second is botocore's default, for programs that ask for a cache.
const DIRS: [&str; 2] = [".aws/cli/cache", ".aws/boto/cache"];

/// What a logout has ended.
#[derive(Default)]
pub struct Ended {
    /// An entry does not say which portal it is from, so all of them go, as in `aws sso logout`.
    /// The CLI fetches those of a live sign-in again.
    pub portal: bool,
    pub roles: Vec<RoleArn>,
}

impl Ended {
    fn covers(&self, entry: &Value) -> bool {
        let role = entry["AssumedRoleUser"]["Arn"].as_str().and_then(RoleArn::behind);
        (self.portal && entry["ProviderType"] == "sso")
            || role.is_some_and(|role| self.roles.iter().any(|it| it.is_same_role(&role)))
    }
}

pub fn forget(home: &Path, ended: &Ended) -> Result<()> {
    let entries = DIRS.iter().flat_map(|dir| file::list(&home.join(dir)));
    for path in entries {
        let bytes = file::read(&path).ok().flatten().unwrap_or_default();
        if serde_json::from_slice(&bytes).is_ok_and(|entry| ended.covers(&entry)) {
            file::remove(&path)?;
        }
    }
    Ok(())
}
