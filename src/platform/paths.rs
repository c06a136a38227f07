use std::path::{Path, PathBuf};

use super::{Env, os};
use crate::model::{Problem, Result, words};

/// Where credkeep's files and the AWS files are. Every path is absolute.
#[derive(Clone, Debug, PartialEq)]
pub struct Paths {
    pub home: PathBuf,
    pub settings: PathBuf,
    pub state: PathBuf,
    pub runtime: PathBuf,
    pub aws_config: PathBuf,
    pub aws_credentials: PathBuf,
    /// On Windows.
    pub sdk_store: Option<PathBuf>,
}

impl Paths {
    pub fn new(env: &Env) -> Result<Self> {
        let home = os::home(env).filter(|home| home.is_absolute()).ok_or_else(|| {
            Problem::invalid(
                "the home folder is not known",
                format!("set {} to an absolute path", os::HOME_VARIABLE),
            )
        })?;
        let given = |name| {
            let path = env.get_os(name).map(Path::new)?;
            let path = path.strip_prefix("~").map_or(path.into(), |rest| home.join(rest));
            Some(std::path::absolute(&path).unwrap_or(path))
        };
        let xdg = |name| env.get_os(name).map(PathBuf::from).filter(|path| path.is_absolute());
        let local = os::local_data(env, &home);
        let own = given("CREDKEEP_HOME").or_else(|| Some(local.as_ref()?.join("credkeep")));
        let (settings, state, runtime) = match own {
            Some(dir) => (dir.join("config"), dir.join("state"), dir.join("run")),
            None => {
                let config = xdg("XDG_CONFIG_HOME").unwrap_or_else(|| home.join(".config"));
                let state = xdg("XDG_STATE_HOME").unwrap_or_else(|| home.join(".local/state"));
                let state = state.join("credkeep");
                let runtime = xdg("XDG_RUNTIME_DIR").map(|dir| dir.join("credkeep"));
                let runtime = runtime.unwrap_or_else(|| state.join("run"));
                (config.join("credkeep/config"), state, runtime)
            }
        };
        let paths = Self {
            aws_config: given("AWS_CONFIG_FILE")
                .unwrap_or_else(|| home.join(".aws").join("config")),
            aws_credentials: given("AWS_SHARED_CREDENTIALS_FILE")
                .unwrap_or_else(|| home.join(".aws").join("credentials")),
            sdk_store: local.map(|dir| dir.join("AWSToolkit").join("RegisteredAccounts.json")),
            home,
            settings,
            state,
            runtime,
        };
        let all = [&paths.state, &paths.runtime, &paths.aws_config, &paths.aws_credentials];
        let unreadable = all.into_iter().find(|path| path.to_str().is_none()).cloned();
        match unreadable {
            Some(path) => Err(Problem::invalid(
                format!("the path {} is not UTF-8, which SDKs cannot be given", path.display()),
                "rename it, or reach it through a symlink",
            )),
            None => Ok(paths),
        }
    }

    /// The files that ids come from.
    pub fn inputs(&self) -> [PathBuf; 3] {
        [&self.aws_config, &self.aws_credentials, &self.settings].map(Clone::clone)
    }

    pub fn control_socket(&self) -> PathBuf {
        self.runtime.join("control.sock")
    }

    /// Held by the daemon, and holds the path of its control socket. It is beside the state that
    /// it guards, since two shells of one user may disagree on the runtime folder.
    pub fn daemon_lock(&self) -> PathBuf {
        self.state.join("daemon.lock")
    }

    /// Held while a command replaces the daemon of an earlier release.
    pub fn upgrade_lock(&self) -> PathBuf {
        self.state.join("upgrade.lock")
    }

    /// Held while a command edits the settings.
    pub fn settings_lock(&self) -> PathBuf {
        self.state.join("settings.lock")
    }

    pub fn log(&self) -> PathBuf {
        self.state.join("daemon.log")
    }

    pub fn audit(&self) -> PathBuf {
        self.state.join("audit.jsonl")
    }

    /// A path from the settings: `~/` and relative paths start at the home folder.
    pub fn expand(&self, text: &str) -> PathBuf {
        self.home.join(words::below_home(text).unwrap_or(text))
    }

    /// Only `~/`. A relative path stays so, for `Context::locate`.
    pub fn expand_home(&self, text: &str) -> PathBuf {
        words::below_home(text).map_or(text.into(), |rest| self.home.join(rest))
    }

    /// A path for a person to read, with `~` for the home folder.
    pub fn show(&self, path: &Path) -> String {
        match path.strip_prefix(&self.home) {
            Ok(rest) if rest.as_os_str().is_empty() && self.home.parent().is_some() => "~".into(),
            Ok(rest) if self.home.parent().is_some() => Path::new("~").join(rest),
            _ => path.into(),
        }
        .display()
        .to_string()
    }
}
