use std::path::PathBuf;

use super::{InitSystem, Launch, control, fill};
use crate::model::{Problem, Result};
use crate::platform::{Env, Paths};

const LABEL: &str = "credkeep";

pub struct Launchd;

fn domain() -> String {
    format!("gui/{}", rustix::process::geteuid().as_raw())
}

fn launchctl(arguments: &[&str]) -> Result<()> {
    control("launchctl", arguments, &format!("see `launchctl print {}/{LABEL}`", domain()))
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
        Ok(vec![(paths.home.join(format!("Library/LaunchAgents/{LABEL}.plist")), plist)])
    }

    fn reread(&self) -> Result<()> {
        launchctl(&["print", &domain()])
    }

    fn enable(&self, files: &[PathBuf]) -> Result<()> {
        // An agent that is already loaded keeps its old plist.
        let _ = self.disable();
        files
            .iter()
            .try_for_each(|file| launchctl(&["bootstrap", &domain(), &file.to_string_lossy()]))
    }

    fn start(&self) -> Result<()> {
        launchctl(&["kickstart", &format!("{}/{LABEL}", domain())])
    }

    fn disable(&self) -> Result<()> {
        launchctl(&["bootout", &format!("{}/{LABEL}", domain())])
    }
}
