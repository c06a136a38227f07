//! The init systems that can keep the daemon running.

mod launchd;
mod logon;
mod systemd;

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use serde::{Deserialize, Serialize};

use crate::model::{Problem, Result, text};
use crate::platform::file;
use crate::platform::state::Stored;
use crate::platform::{Env, Paths, os};

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Init {
    Systemd,
    Launchd,
    Logon,
}

/// What differs between init systems.
pub trait InitSystem {
    fn files(&self, env: &Env, paths: &Paths, launch: &Launch) -> Result<Vec<(PathBuf, String)>>;
    /// Fails where the init system cannot be reached.
    fn reread(&self) -> Result<()>;
    /// Whether it runs none of this user's services until the next login at the desktop.
    fn awaits_login(&self) -> bool {
        false
    }
    fn enable(&self, files: &[PathBuf]) -> Result<()>;
    fn start(&self, files: &[PathBuf]) -> Result<()>;
    /// Lets go of the port, if it holds that, for a daemon that is started on demand.
    fn release_port(&self) {}
    /// Undoes `release_port`, and goes on trying to start the service.
    fn reclaim_port(&self) {}
    /// Whether the daemon is its own, so that `disable` stops it.
    fn supervises(&self) -> bool {
        true
    }
    fn disable(&self) -> Result<()>;
}

impl Init {
    /// In a debug build, the tests can ask for launchd on any system.
    pub fn native(env: &Env) -> Self {
        let is_asked_for = cfg!(debug_assertions) && env.get("CREDKEEP_TEST_LAUNCHD").is_some();
        match os::INIT_SYSTEM {
            "systemd" if !is_asked_for => Self::Systemd,
            "logon" => Self::Logon,
            _ => Self::Launchd,
        }
    }

    pub fn system(self) -> &'static dyn InitSystem {
        match self {
            Self::Systemd => &systemd::Systemd,
            Self::Launchd => &launchd::Launchd,
            Self::Logon => &logon::Logon,
        }
    }
}

pub struct Launch {
    pub binary: String,
    pub variables: Vec<(&'static str, String)>,
    pub port: u16,
}

/// In the state folder, so that another `CREDKEEP_HOME` does not go through this service.
#[derive(Default, Serialize, Deserialize)]
pub struct Installed {
    pub files: Vec<PathBuf>,
}

impl Stored for Installed {
    const FILE: &str = "service.json";
    const HOLDS: &str = "the note that a service is installed";
}

impl Installed {
    pub fn is_present(&self) -> bool {
        self.files.first().is_some_and(|path| file::exists(path))
    }

    /// The one that the files were written for.
    pub fn system(&self) -> &'static dyn InitSystem {
        match self.files.first().and_then(|file| file.extension()?.to_str()) {
            Some("plist") => Init::Launchd,
            Some("cmd") => Init::Logon,
            _ => Init::Systemd,
        }
        .system()
    }

    pub fn start(&self) -> Result<()> {
        self.system().start(&self.files)
    }
}

/// Whether a restart of the service would run `binary`. One that a package installed is taken to.
pub fn runs(paths: &Paths, binary: &Path) -> bool {
    let unit = Installed::load(paths).ok().and_then(|it| file::read(it.files.first()?).ok()?);
    unit.is_none_or(|unit| String::from_utf8_lossy(&unit).contains(&*binary.to_string_lossy()))
}

/// Whether a service is installed, and so was asked to start.
pub fn start_if_installed(paths: &Paths) -> Result<bool> {
    let installed = Installed::load(paths)?;
    if installed.is_present() { installed.start().map(|()| true) } else { Ok(false) }
}

fn control(program: &str, arguments: &[&str], hint: &str) -> Result<()> {
    let said = match Command::new(program).args(arguments).stdin(Stdio::null()).output() {
        Ok(output) if output.status.success() => return Ok(()),
        Ok(output) => text::excerpt(&String::from_utf8_lossy(&output.stderr), 300),
        Err(error) => error.to_string(),
    };
    let hint = format!(
        "{hint}; without a service (`credkeep service uninstall`), the daemon starts on demand"
    );
    Err(Problem::failed(format!("`{program} {}` failed: {said}", arguments.join(" ")), hint))
}

/// The shipped file, with each line that starts with `start` replaced.
fn fill(template: &str, start: &str, replacement: &str) -> String {
    template
        .lines()
        .map(|line| format!("{}\n", if line.starts_with(start) { replacement } else { line }))
        .collect()
}
