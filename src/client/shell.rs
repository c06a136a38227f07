//! The surroundings that a command runs in.

use std::io::IsTerminal;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::Mutex;

use base64::prelude::{BASE64_STANDARD, Engine};

use crate::model::control::{CommandInfo, Target};
use crate::model::{Policy, Problem, Result, Secret};
use crate::platform::env::{RESOLVING, SHELL_ID, SHELL_POLICY};
use crate::platform::{Clock, Context, Env, Paths, context, file, notices, os, user_file};
use crate::resolve::Resolver;
use crate::settings::Settings;
use crate::source::Inputs;
use crate::terminal::output;

#[derive(Clone)]
pub struct Shell {
    /// As a program started here would see them.
    pub actual: Env,
    /// The user's own, with credkeep's exports undone.
    pub env: Arc<Env>,
    pub paths: Arc<Paths>,
    /// The policy that this command's options give.
    asked_policy: Option<Arc<Policy>>,
    /// A slip in `sign_in_cache` is passed over, since a logout deletes both forms of a token.
    is_signing_out: bool,
    /// Notes already shown, since a command may repeat a call.
    said: Arc<Mutex<Vec<String>>>,
}

impl Shell {
    pub fn new() -> Result<Self> {
        Self::with(Env::of_process())
    }

    pub fn with(actual: Env) -> Result<Self> {
        let env = actual.without_exports().with_absolute_paths();
        Ok(Self {
            paths: Paths::new(&env)?.into(),
            env: env.into(),
            actual,
            asked_policy: None,
            is_signing_out: false,
            said: Arc::default(),
        })
    }

    pub fn asking_for(&self, asked_policy: Option<Arc<Policy>>) -> Self {
        Self { asked_policy, ..self.clone() }
    }

    /// Nothing about this shell may stop that, not even variables that are too large to send.
    pub fn for_signing_out(&self) -> Result<Self> {
        if self.caller().is_ok() {
            return Ok(Self { is_signing_out: true, ..self.clone() });
        }
        let needed = self.context().partial(&["PATH"]);
        let is_needed = |name: &str| {
            needed.exact(name).is_some()
                || name.starts_with("AWS_")
                || name.starts_with("CREDKEEP_")
        };
        Ok(Self { is_signing_out: true, ..Self::with(self.actual.only(is_needed))? })
    }

    /// Whether a person can be asked for a code, if only behind a pipe.
    pub fn has_terminal(&self) -> bool {
        os::terminal_input().is_some()
    }

    /// Whether a person typed this command, wherever they sent its output.
    pub fn is_typed(&self) -> bool {
        std::io::stdin().is_terminal() && self.has_terminal()
    }

    /// Whether they also see what it says. stdout may be a pipe, as under `eval`.
    pub fn on_terminal(&self) -> bool {
        std::io::stdin().is_terminal() && std::io::stderr().is_terminal()
    }

    pub fn caller(&self) -> Result<CommandInfo> {
        let packed = context::pack(&self.env, self.folder().ok().as_deref())?;
        Ok(CommandInfo {
            context: Some(Secret::new(BASE64_STANDARD.encode(packed))),
            resolving: self.actual.get(RESOLVING).map(Into::into),
            on_terminal: self.has_terminal(),
            grants: self.actual.grants(),
            shell_policy: self.policy(),
            asked_policy: self.asked_policy.clone(),
        })
    }

    pub fn context(&self) -> Arc<Context> {
        Context::new(self.env.clone(), self.paths.clone(), self.folder().ok())
    }

    pub fn target(&self, id: Option<String>, region: Option<String>) -> Target {
        Target {
            id,
            region,
            folder: self.folder().ok(),
            profile_variable: self.profile().map(Into::into),
            shell_id: self.actual.get(SHELL_ID).map(Into::into),
            region_variables: self.env.regions(),
        }
    }

    /// For a command that a program runs, as kubectl and Docker do. Its region is the one that an SDK
    /// here would have.
    pub fn program_target(&self, id: Option<String>, region: Option<String>) -> Target {
        Target { region_variables: self.actual.regions(), ..self.target(id, region) }
    }

    /// That of the `exec` or `env` that this command runs under.
    pub fn policy(&self) -> Option<Arc<Policy>> {
        Some(Policy::decode(self.actual.get_os(SHELL_POLICY)?.as_encoded_bytes()).into())
    }

    /// The profile that the user's variables name. One that credkeep has replaced does not count.
    pub fn profile(&self) -> Option<&str> {
        let own = |name| self.actual.get(name).filter(|_| !self.actual.is_exported(name));
        own("AWS_PROFILE").or_else(|| own("AWS_DEFAULT_PROFILE"))
    }

    /// The working folder, with symlinks resolved.
    pub fn folder(&self) -> Result<PathBuf> {
        std::env::current_dir().ok().filter(|folder| folder.to_str().is_some()).ok_or_else(|| {
            Problem::invalid(
                "the working folder is gone, or its path is not UTF-8",
                "change to another folder",
            )
        })
    }

    pub fn note_once(&self, note: String) {
        if let Ok(mut said) = self.said.lock()
            && !said.contains(&note)
        {
            output::note(&note);
            said.push(note);
        }
    }

    /// Says what has become of the saves of tools under credkeep since the last command.
    pub fn show_notices(&self) {
        notices::take(&self.paths).iter().for_each(output::warning);
    }

    /// For calls to AWS that a command makes itself.
    pub fn resolver(&self) -> Result<std::rc::Rc<Resolver>> {
        Resolver::alone(self.context(), Clock::new(&self.env))
    }

    pub fn settings(&self) -> Result<Settings> {
        let Paths { settings: path, home, .. } = &*self.paths;
        let bytes = file::read(path)?.unwrap_or_default();
        Ok(Settings::parse(&bytes, &self.paths.show(path).into(), home))
    }

    pub fn aws_files(&self) -> Result<Inputs> {
        let read = |path| user_file::read_whole(path).map(Option::unwrap_or_default);
        let files = [read(&self.paths.aws_config)?, read(&self.paths.aws_credentials)?];
        let seals_sign_ins = self.settings().and_then(|it| it.seals_sign_ins);
        let seals_sign_ins =
            if self.is_signing_out { seals_sign_ins.or(Ok(false)) } else { seals_sign_ins };
        let settings = Settings { seals_sign_ins, ..Settings::default() }.into();
        Ok(Inputs { settings, ..Inputs::of_aws_files(self.env.clone(), self.paths.clone(), files) })
    }
}

pub fn own_path() -> Result<PathBuf> {
    std::env::current_exe().map_err(|error| {
        Problem::failed(
            format!("cannot find the credkeep binary: {error}"),
            "run it by its full path",
        )
    })
}
