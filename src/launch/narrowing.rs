//! The options that give a program less than the whole of an id.

use std::path::PathBuf;
use std::sync::Arc;

use crate::client::Shell;
use crate::model::control::Target;
use crate::model::{Policy, Problem, Result};
use crate::platform::file;
use crate::profile::encoding;

// A session may do what any one of its policies allows, so `--read-only` stands alone.
#[derive(Default, clap::Args)]
pub struct Narrowing {
    /// Allow no more than AWS's policy ReadOnlyAccess does
    #[arg(long, conflicts_with_all = ["policy", "policy_arn"])]
    read_only: bool,
    /// Allow no more than this IAM policy does
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// The same, for a managed policy; the session has what any of its policies allows
    #[arg(long, value_name = "ARN")]
    policy_arn: Vec<String>,
}

impl Narrowing {
    /// The one that is asked for, or that this shell is under.
    pub fn policy(&self, shell: &Shell) -> Result<Option<Arc<Policy>>> {
        let read = |path: &PathBuf| {
            // It may be a pipe, as `<(…)` gives.
            let bytes = std::fs::File::open(path).and_then(|open| file::read_open(&open));
            let bytes = bytes.map_err(|error| file::problem("read", path, &error))?;
            Policy::compact(&encoding::decode(&bytes).text).map_err(|it| it.at(path.display()))
        };
        let document = self.policy.as_ref().map(read).transpose()?;
        let asked = Policy { read_only: self.read_only, document, arns: self.policy_arn.clone() };
        match shell.policy() {
            None if asked == Policy::default() => Ok(None),
            None => asked.check().map(|()| Some(asked.into())),
            Some(own) if asked == Policy::default() || asked == *own => {
                shell.note_once("this shell's session policy holds here too".into());
                Ok(Some(own))
            }
            Some(_) => Err(Problem::invalid(
                "this shell has a session policy already, and STS cannot apply one within another",
                "leave the shell, or undo its `credkeep env` with --unset",
            )),
        }
    }

    pub fn target(
        &self,
        shell: &Shell,
        id: Option<String>,
        region: Option<String>,
    ) -> Result<Target> {
        Ok(Target { policy: self.policy(shell)?, ..shell.target(id, region) })
    }
}
