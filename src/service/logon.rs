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

/// cmd reads a script in the console's code page. That is the person's own console when a command
/// starts the service, so it is changed only if need be, and is put back.
fn script_of(lines: &str) -> String {
    // chcp prints a phrase in the system's language, a colon, the number, and in some a full stop.
    let in_utf8 = format!(
        r#"for /f "tokens=2 delims=:." %%p in ('chcp') do set "CREDKEEP_PAGE=%%p"
chcp 65001 >nul
{lines}
set "CREDKEEP_EXIT=%errorlevel%"
chcp %CREDKEEP_PAGE% >nul
exit /b %CREDKEEP_EXIT%"#
    );
    let lines = if lines.is_ascii() { lines } else { &in_utf8 };
    format!("@echo off\nsetlocal DisableDelayedExpansion\n{lines}\n").replace('\n', "\r\n")
}

impl InitSystem for Logon {
    fn files(&self, env: &Env, paths: &Paths, launch: &Launch) -> Result<Vec<(PathBuf, String)>> {
        let mut lines = Vec::new();
        // A logon has the user's own PATH.
        for (name, value) in launch.variables.iter().filter(|(name, _)| *name != "PATH") {
            lines.push(format!("set {}", quoted(&format!("{name}={value}"))?));
        }
        lines.push(format!("{} serve --service --detach >nul", quoted(&launch.binary)?));
        let script = script_of(&lines.join("\n"));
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

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_code_page_is_changed_only_for_other_letters_and_is_put_back() {
        let changes = |line| -> Vec<String> {
            script_of(line).lines().filter(|it| it.starts_with("chcp")).map(Into::into).collect()
        };
        assert!(changes(r"C:\Users\Ann\credkeep").is_empty());
        assert_eq!(
            changes(r"C:\Users\Zoë\credkeep"),
            ["chcp 65001 >nul", "chcp %CREDKEEP_PAGE% >nul"]
        );
    }
}
