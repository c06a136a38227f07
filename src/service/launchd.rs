use std::path::PathBuf;
use std::time::{Duration, Instant};

use super::{InitSystem, Launch, control, fill};
use crate::model::{Problem, Result};
use crate::platform::{Env, Paths, os};

const LABEL: &str = "credkeep";
/// Longer than the plist's `ExitTimeOut`.
const UNLOAD_PATIENCE: Duration = Duration::from_secs(30);

pub struct Launchd;

/// It exists only while the user is logged in at the desktop. An agent in the `user/` domain would
/// run without that, but could not open the Keychain.
fn domain() -> String {
    format!("gui/{}", os::user_id())
}

fn job() -> String {
    format!("{}/{LABEL}", domain())
}

fn launchctl(arguments: &[&str]) -> Result<()> {
    control("launchctl", arguments, &format!("see `launchctl print {}`", job()))
}

fn is_loaded() -> bool {
    launchctl(&["print", &job()]).is_ok()
}

/// The plist's `RunAtLoad` starts it too.
fn load(files: &[PathBuf]) -> Result<()> {
    files.iter().try_for_each(|file| launchctl(&["bootstrap", &domain(), &file.to_string_lossy()]))
}

fn string(text: &str) -> Result<String> {
    if text.contains(|c: char| c.is_ascii_control() && !"\t\n\r".contains(c)) {
        let message = "a path or variable holds a control character, which a plist cannot";
        return Err(Problem::invalid(message, "rename the path, or unset the variable"));
    }
    let escaped = text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;");
    Ok(format!("<string>{}</string>", escaped.replace('\r', "&#13;").replace('\n', "&#10;")))
}

impl InitSystem for Launchd {
    fn files(&self, _: &Env, paths: &Paths, launch: &Launch) -> Result<Vec<(PathBuf, String)>> {
        let mut variables = String::from("  <dict>\n");
        for (name, value) in &launch.variables {
            variables += &format!("    <key>{name}</key>\n    {}\n", string(value)?);
        }
        let plist = include_str!("../../launchd/credkeep.plist");
        let plist = fill(
            plist,
            "    <string>/usr/local/bin/credkeep",
            &format!("    {}", string(&launch.binary)?),
        );
        let plist = fill(&plist, "  <dict/>", &(variables + "  </dict>"));
        // An error that ends a start comes before the daemon has opened its log.
        let log = string(&paths.log().to_string_lossy())?;
        let errors = format!("  <key>StandardErrorPath</key>\n  {log}");
        let plist = fill(&plist, "  <!-- StandardErrorPath", &errors);
        Ok(vec![(paths.home.join(format!("Library/LaunchAgents/{LABEL}.plist")), plist)])
    }

    /// launchd reads a plist as it loads it.
    fn reread(&self) -> Result<()> {
        launchctl(&["version"])
    }

    fn awaits_login(&self) -> bool {
        launchctl(&["print", &domain()]).is_err()
    }

    fn enable(&self, files: &[PathBuf]) -> Result<()> {
        // An agent that is already loaded keeps its old plist.
        self.disable()?;
        // One that was switched off cannot be loaded.
        launchctl(&["enable", &job()])?;
        load(files)
    }

    fn start(&self, files: &[PathBuf]) -> Result<()> {
        if is_loaded() {
            launchctl(&["kickstart", &job()])
        } else if self.awaits_login() {
            let message = "launchd runs it only while you are logged in at the desktop";
            Err(Problem::failed(message, "it takes over at your next login there"))
        } else {
            load(files)
        }
    }

    /// `bootout` can return, even with an error, while the job is still on its way out.
    fn disable(&self) -> Result<()> {
        if !is_loaded() {
            return Ok(());
        }
        let (asked, began) = (launchctl(&["bootout", &job()]), Instant::now());
        while is_loaded() {
            if began.elapsed() > UNLOAD_PATIENCE {
                let hint = format!("see `launchctl print {}`", job());
                return asked.and(Err(Problem::failed("launchd has not unloaded the agent", hint)));
            }
            std::thread::sleep(Duration::from_millis(100));
        }
        Ok(())
    }
}
