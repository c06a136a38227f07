//! The options that give a program less than the whole of an id.

use std::path::PathBuf;
use std::sync::Arc;

use crate::client::Shell;
use crate::model::{Policy, Result};
use crate::platform::file;
use crate::profile::encoding;

// A session may do what any one of its policies allows, so `--read-only` stands alone.
#[derive(Default, clap::Args)]
pub struct Narrowing {
    /// Limit the session to AWS's ReadOnlyAccess policy
    #[arg(long, conflicts_with_all = ["policy", "policy_arn"])]
    read_only: bool,
    /// Limit the session to this IAM policy
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// The same, for a managed policy; the session has what any of its policies allows
    #[arg(long, value_name = "ARN")]
    policy_arn: Vec<String>,
}

impl Narrowing {
    /// The shell, with each call that it makes under the policy that is asked for.
    pub fn apply(&self, shell: &Shell) -> Result<Shell> {
        let read = |path: &PathBuf| {
            // It may be a pipe, as `<(…)` gives.
            #[expect(clippy::disallowed_methods, reason = "`file::open` waits for no pipe")]
            let bytes = std::fs::File::open(path).and_then(|open| file::read_open(&open));
            let bytes = bytes.map_err(|error| file::problem("read", path, &error))?;
            Policy::compact(&encoding::decode(&bytes).text).map_err(|it| it.at(path.display()))
        };
        let document = self.policy.as_ref().map(read).transpose()?;
        let asked = Policy { read_only: self.read_only, document, arns: self.policy_arn.clone() };
        let asked = Some(Arc::new(asked)).filter(|asked| **asked != Policy::default());
        asked.as_deref().map(Policy::check).transpose()?;
        Policy::in_force(shell.policy(), asked.clone())?;
        if shell.policy().is_some() {
            shell.note_once("this shell's session policy holds here too".into());
        }
        Ok(shell.asking_for(asked))
    }
}
