use std::path::{Path, PathBuf};

use super::completions::{self, Kind};
use crate::client::Shell;
use crate::launch::exports::{self, Change};
use crate::launch::syntax::{self, Format};
use crate::model::Result;
use crate::platform::os;
use crate::switch::{folder, segment};
use crate::terminal::output;

/// Print the shell's set-up: completion, `switch`, folders that switch, and a prompt segment
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  eval \"$(credkeep hook bash)\"\n  credkeep hook fish | source"
)]
pub struct Args {
    #[arg(value_enum)]
    shell: Kind,
    /// Print the changes before one prompt
    #[arg(long, hide = true)]
    before_prompt: bool,
}

pub fn run(args: Args) -> Result<()> {
    if args.before_prompt {
        return before_prompt(&Shell::new()?, args.shell);
    }
    output::raw(
        match args.shell {
            Kind::Bash => {
                concat!(include_str!("hooks/switch.sh"), include_str!("hooks/prompt.bash"))
            }
            Kind::Zsh => concat!(include_str!("hooks/switch.sh"), include_str!("hooks/prompt.zsh")),
            Kind::Fish => include_str!("hooks/hook.fish"),
            Kind::Powershell => include_str!("hooks/hook.ps1"),
        }
        .as_bytes(),
    );
    output::raw(completions::script(args.shell).as_bytes());
    Ok(())
}

/// One run does both the folder and the segment, which is for the variables after the folder's changes.
fn before_prompt(shell: &Shell, kind: Kind) -> Result<()> {
    // `doctor` reports a damaged file. Here it would be at every prompt.
    let mut changes = folder::changes(shell).unwrap_or_default();
    let after = match changes.is_empty() {
        true => shell,
        false => &Shell::with(exports::applied(&changes, &shell.actual))?,
    };
    let (line, id) = segment::prompt_line(after).unwrap_or_default();
    let color = id.and_then(|id| shell.settings().ok()?.looks.color_name(&id));
    // starship shows a variable that is set, even an empty one.
    let segment = if line.is_empty() { Change::Unset } else { Change::Set(line.into()) };
    changes.push(("CREDKEEP_PROMPT".into(), segment));
    changes.push(exports::set("CREDKEEP_COLOR", color.unwrap_or_default()));
    let format = match kind {
        Kind::Bash | Kind::Zsh => Format::Sh,
        Kind::Fish => Format::Fish,
        Kind::Powershell => Format::Powershell,
    };
    syntax::print(&changes, &shell.actual, format, false)
}

pub fn shell_of(shell: &Shell) -> Option<Kind> {
    let login = || Some(Path::new(shell.env.get("SHELL")?).file_name()?.to_str()?.to_owned());
    match &*os::calling_shell().or_else(login)? {
        "bash" => Some(Kind::Bash),
        "zsh" => Some(Kind::Zsh),
        "fish" => Some(Kind::Fish),
        "pwsh" | "powershell" => Some(Kind::Powershell),
        _ => None,
    }
}

pub fn line(kind: Kind) -> &'static str {
    match kind {
        Kind::Bash => "eval \"$(credkeep hook bash)\"",
        Kind::Zsh => "eval \"$(credkeep hook zsh)\"",
        Kind::Fish => "credkeep hook fish | source",
        Kind::Powershell => "credkeep hook powershell | Out-String | Invoke-Expression",
    }
}

/// Only PowerShell itself knows where its own is.
pub fn start_up_file(shell: &Shell, kind: Kind) -> Option<PathBuf> {
    let home = &shell.paths.home;
    let folder = |name, usual: PathBuf| shell.env.get_os(name).map_or(usual, PathBuf::from);
    match kind {
        Kind::Bash => Some(home.join(".bashrc")),
        Kind::Zsh => Some(folder("ZDOTDIR", home.clone()).join(".zshrc")),
        Kind::Fish => {
            Some(folder("XDG_CONFIG_HOME", home.join(".config")).join("fish/config.fish"))
        }
        Kind::Powershell => None,
    }
}
