//! Windows: a script in the user's Startup folder, which needs no administrator.

use std::path::PathBuf;

use super::{InitSystem, Launch, control};
use crate::model::{Problem, Result};
use crate::platform::{Env, Paths};

const STARTUP: &str = r"Microsoft\Windows\Start Menu\Programs\Startup\credkeep.cmd";

pub struct Logon;

/// Between quotes, a batch file acts only on `%`, and on `!` if that is turned on.
fn quoted(text: &str) -> Result<String> {
    if text.contains(|c: char| c == '"' || c.is_control()) {
        let message =
            "a path or variable holds a quote or a control character, which a batch file cannot";
        return Err(Problem::invalid(message, "rename the path, or unset the variable"));
    }
    Ok(format!("\"{}\"", text.replace('%', "%%")))
}

impl InitSystem for Logon {
    fn files(&self, env: &Env, paths: &Paths, launch: &Launch) -> Result<Vec<(PathBuf, String)>> {
        let mut script =
            String::from("@echo off\r\nsetlocal DisableDelayedExpansion\r\nchcp 65001 >nul\r\n");
        // A logon has the user's own PATH.
        for (name, value) in launch.variables.iter().filter(|(name, _)| *name != "PATH") {
            script += &format!("set {}\r\n", quoted(&format!("{name}={value}"))?);
        }
        script += &format!("{} serve --service --detach >nul\r\n", quoted(&launch.binary)?);
        let roaming = env.get_os("APPDATA").map_or(paths.home.join(r"AppData\Roaming"), Into::into);
        Ok(vec![(roaming.join(STARTUP), script)])
    }

    fn reread(&self) -> Result<()> {
        Ok(())
    }

    fn enable(&self, files: &[PathBuf]) -> Result<()> {
        self.start(files)
    }

    fn start(&self, files: &[PathBuf]) -> Result<()> {
        let run =
            |file: &PathBuf| control(&file.to_string_lossy(), &[], "run it yourself to see why");
        files.iter().try_for_each(run)
    }

    fn supervises(&self) -> bool {
        false
    }

    fn disable(&self) -> Result<()> {
        Ok(())
    }
}
