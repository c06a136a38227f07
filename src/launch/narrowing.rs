//! The options that give a program less than the whole of an id.

use std::path::PathBuf;
use std::sync::Arc;

use crate::client::Shell;
use crate::model::policy::{Agent, Allowed, Form};
use crate::model::{Policy, Result, arn};
use crate::platform::file;
use crate::profile::encoding;
use crate::terminal::output;

// A session may do what any one of its policies allows, so `--read-only` stands alone.
#[derive(Default, clap::Args)]
pub struct Narrowing {
    /// Limit the session to reads; `credkeep explain` with this option says which
    #[arg(long, conflicts_with_all = ["policy", "policy_arn"])]
    read_only: bool,
    /// The same, for only these services
    #[arg(long, value_name = "A,B", value_delimiter = ',', conflicts_with_all = ["policy", "policy_arn"])]
    services: Vec<String>,
    /// Allow this too; without a policy, it adds to --read-only
    #[arg(long, value_name = "ACTION[=RESOURCE]")]
    allow: Vec<Allowed>,
    /// Limit the session to this IAM policy
    #[arg(long, value_name = "FILE")]
    policy: Option<PathBuf>,
    /// The same, for a managed policy; the session has what any of its policies allows
    #[arg(long, value_name = "ARN")]
    policy_arn: Vec<String>,
}

impl Narrowing {
    fn policy(&self) -> Result<Policy> {
        let read = |path: &PathBuf| {
            // It may be a pipe, as `<(…)` gives.
            #[expect(clippy::disallowed_methods, reason = "`file::open` waits for no pipe")]
            let bytes = std::fs::File::open(path).and_then(|open| file::read_open(&open));
            let bytes = bytes.map_err(|error| file::problem("read", path, &error))?;
            Policy::compact(&encoding::decode(&bytes).text).map_err(|it| it.at(path.display()))
        };
        let document = self.policy.as_ref().map(read).transpose()?;
        let (arns, allow) = (self.policy_arn.clone(), self.allow.clone());
        let mut services: Vec<_> =
            self.services.iter().map(|it| it.trim().to_lowercase()).collect();
        services.sort();
        services.dedup();
        let adds_to_reads = !allow.is_empty() && document.is_none() && arns.is_empty();
        Ok(Policy {
            read_only: self.read_only || !services.is_empty() || adds_to_reads,
            document,
            arns,
            services,
            allow,
            agent: None,
        })
    }

    /// The shell, with each call that it makes under the policy that is asked for.
    pub fn apply(&self, shell: &Shell) -> Result<Shell> {
        self.asking_for(shell, self.policy()?)
    }

    /// The same for an agent, which is read-only unless the options say more.
    pub fn apply_to_agent(&self, shell: &Shell, name: &str) -> Result<Shell> {
        let (policy, user) =
            (self.policy()?, arn::as_session_name(&shell.env.user(&shell.paths.home)));
        let read_only = policy.read_only || policy == Policy::default();
        self.asking_for(
            shell,
            Policy { read_only, agent: Some(Agent { name: name.into(), user }), ..policy },
        )
    }

    fn asking_for(&self, shell: &Shell, policy: Policy) -> Result<Shell> {
        let asked = Some(Arc::new(policy)).filter(|asked| **asked != Policy::default());
        asked.as_ref().map(|it| it.check(Form::Managed)).transpose()?;
        self.allow.iter().filter_map(Allowed::warning).for_each(output::warning);
        Policy::in_force(shell.policy(), asked.clone())?;
        if shell.policy().is_some() {
            shell.note_once("this shell's session policy holds here too".into());
        }
        Ok(shell.asking_for(asked))
    }
}
