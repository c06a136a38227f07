//! The files that a grant was issued for. A grant of release 0.1 has no context, and names the
//! variables that it rests on too.

use std::collections::BTreeMap;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use crate::model::{Kind, Problem, Result};
use crate::platform::{Env, Paths};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct IssuedFor {
    /// As `Paths::inputs` gives them; none where any will do.
    files: Vec<PathBuf>,
    /// A hash of each value.
    variables: BTreeMap<String, Option<u64>>,
}

impl IssuedFor {
    pub fn of(paths: &Paths) -> Self {
        Self { files: paths.inputs().into(), ..Self::default() }
    }

    pub fn has_files_of(&self, paths: &Paths) -> bool {
        self.files.iter().zip(paths.inputs()).all(|(own, theirs)| *own == theirs)
    }

    /// `paths`, with these files.
    pub fn in_place_of(&self, paths: &Paths) -> Paths {
        let Ok([aws_config, aws_credentials, settings]) = <[_; 3]>::try_from(self.files.clone())
        else {
            return paths.clone();
        };
        Paths { aws_config, aws_credentials, settings, ..paths.clone() }
    }

    pub fn check_variables(&self, env: &Env) -> Result<()> {
        let changed = self.variables.iter().find(|(name, hash)| env.fingerprint(name) != **hash);
        changed.map_or(Ok(()), |(name, _)| {
            Err(Problem::new(
                Kind::Mismatch,
                format!(
                    "the identity may differ: the daemon that issued this token had another {name}"
                ),
                "get a new token with `credkeep env`",
            ))
        })
    }
}
