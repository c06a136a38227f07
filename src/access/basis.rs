//! What a grant's ids meant when it was issued.
//!
//! Tokens outlive the daemon, and the next one may be started with other files or variables. The
//! same id could then be another identity, so the token is refused there.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::model::{Kind, Problem, Result};
use crate::platform::{Env, Paths};
use crate::source::Entry;

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Basis {
    /// As `Paths::inputs` gives them; none where the ids do not come from files.
    files: Vec<PathBuf>,
    /// A hash of each value.
    variables: BTreeMap<String, Option<u64>>,
}

impl Basis {
    pub fn of(entries: &[&Entry], paths: &Paths, env: &Env) -> Self {
        // Variables that only supply the source of a role leave the identity as it is.
        let picks_identity = |entry: &Entry| {
            !entry.plan.as_ref().is_ok_and(|plan| plan.step().role().is_some())
                || entry.variables.iter().any(|name| name == "AWS_PROFILE")
        };
        let names = entries.iter().filter(|it| picks_identity(it)).flat_map(|it| &it.variables);
        let from_files = entries.iter().any(|entry| entry.id.comes_from_files());
        Self {
            files: if from_files { paths.inputs().into() } else { Vec::new() },
            variables: names.map(|name| (name.clone(), env.fingerprint(name))).collect(),
        }
    }

    /// For a follower, whose id may become any.
    pub fn with_files(self, paths: &Paths) -> Self {
        Self { files: paths.inputs().into(), ..self }
    }

    pub fn check(&self, paths: &Paths, env: &Env) -> Result<()> {
        let file = paths.differing_input(&self.files).map(|(own, theirs)| {
            format!("read {}, and this one reads {}", paths.show(theirs), paths.show(own))
        });
        let changed = self.variables.iter().find(|(name, hash)| env.fingerprint(name) != **hash);
        let Some(why) = file.or(changed.map(|(name, _)| format!("had another {name}"))) else {
            return Ok(());
        };
        Err(Problem::new(
            Kind::Mismatch,
            format!("the identity may differ: the daemon that issued this token {why}"),
            "start the daemon as it was, or get a new token with `credkeep env`",
        ))
    }
}
