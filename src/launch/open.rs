//! Gets from the daemon what a program needs to reach one id.

use super::Narrowing;
use crate::client::Shell;
use crate::model::call::Use;
use crate::model::control::{Client, Target};
use crate::model::{Result, call};
use crate::person::{Person, portal};
use crate::platform::Clock;
use crate::terminal::{output, prompt};

// The arguments that `env` and `exec` share.
#[derive(clap::Args)]
pub struct Open {
    /// A profile [default: AWS_PROFILE, else this folder's choice, this shell's, or default]
    #[arg(value_name = "PROFILE", conflicts_with = "follow")]
    pub id: Option<String>,
    #[command(flatten)]
    pub options: Options,
}

#[derive(Default, clap::Args)]
pub struct Options {
    /// The region for the program and for STS
    #[arg(long)]
    pub region: Option<String>,
    /// Let a later `credkeep use` in this folder switch the running program
    #[arg(long)]
    pub follow: bool,
    /// Put the keys themselves in the variables, for a program that reads nothing else
    #[arg(long, conflicts_with = "follow")]
    keys: bool,
    /// Set no AWS_PROFILE and no generated config file, for a tool that those break
    #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true", value_name = "BOOL")]
    pub bare: Option<bool>,
    /// How long the program keeps credentials before it asks again, as 12h for a presigned URL
    #[arg(long, value_name = "DURATION", value_parser = crate::settings::parse_lease)]
    lease: Option<std::time::Duration>,
    /// The current code of the MFA device
    #[arg(long, value_name = "CODE")]
    pub mfa_code: Option<String>,
    #[command(flatten)]
    pub narrowing: Narrowing,
    /// The program, for the audit log.
    #[arg(skip)]
    pub starts: Option<String>,
}

impl Options {
    pub fn call(&self, shell: &Shell, id: Option<String>, used_for: Use) -> Result<call::Open> {
        let (follow, keys, lease) = (self.follow, self.keys, self.lease);
        let may_be_bare = !matches!(used_for, Use::File(_));
        let bare = self
            .bare
            .unwrap_or_else(|| may_be_bare && shell.settings().is_ok_and(|settings| settings.bare));
        if bare && !keys {
            super::bare::check(&shell.env, &shell.paths)?;
        }
        let (target, program) =
            (shell.target(id, self.region.clone()), std::env::current_exe().ok());
        Ok(call::Open {
            target,
            program,
            starts: self.starts.clone(),
            follow,
            keys,
            bare,
            used_for,
            lease,
            mfa_code: None,
        })
    }

    pub fn client(&self, shell: &Shell, id: Option<String>, used_for: Use) -> Result<Client> {
        self.client_as_it_is(&self.narrowing.apply(shell)?, id, used_for)
    }

    /// For a shell that has its policy already.
    pub fn client_as_it_is(
        &self,
        shell: &Shell,
        id: Option<String>,
        used_for: Use,
    ) -> Result<Client> {
        let call = self.call(shell, id, used_for)?;
        if call.used_for == Use::Folder {
            return crate::client::call(shell, call);
        }
        let person = Person { shell, asked_to_log_in: false, browser: &portal::Browser::default() };
        let (target, open) =
            (call.target.clone(), |mfa_code| call::Open { mfa_code, ..call.clone() });
        let client: Client = person.assist(&target, self.mfa_code.as_deref(), open)?;
        if let Some(due) = &client.login_due {
            let renew = shell.on_terminal() && {
                output::note(format!("{} works for now, but {}", client.id, due.message));
                prompt::confirm("Renew it now?")
            };
            let target = Target { id: Some(client.id.as_str().into()), ..target };
            let renewed = match renew {
                true => Person { asked_to_log_in: true, ..person }.log_in(&target, None).map(drop),
                false => Err(due.clone()),
            };
            if let Err(problem) = renewed {
                output::warning(format!("{} will stop working: {problem}", client.id));
            }
        }
        if let Some(keys) = &client.keys {
            let now = Clock::new(&shell.env).now();
            let end = keys.expires.map(|end| format!("; they end at {}", output::when(end, now)));
            output::note(format!("these keys will not renew{}", end.unwrap_or_default()));
        }
        Ok(client)
    }
}
