use super::hook;
use crate::client::Shell;
use crate::launch::Options;
use crate::launch::syntax::{self, Format};
use crate::model::{Problem, Result};
use crate::switch;
use crate::terminal::output;

/// Give this shell a profile: name it by a few words, or pick it
#[derive(clap::Args)]
#[command(
    after_help = "It needs the line of `credkeep hook` in your shell's start-up file.\n\nExamples:\n  credkeep switch pay prod\n  credkeep switch -\n  credkeep switch --off"
)]
pub struct Args {
    /// Parts of a profile's name, account name, account id or role; - goes back
    #[arg(conflicts_with = "follow")]
    words: Vec<String>,
    #[command(flatten)]
    options: Options,
    /// Take credkeep's variables away again
    #[arg(long, conflicts_with_all = ["words", "Options"])]
    off: bool,
    /// The hook's function gives this
    #[arg(long, hide = true, value_enum)]
    for_shell: Option<Format>,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let format = args.for_shell.ok_or_else(|| {
        let kind = hook::shell_of(shell).unwrap_or(super::completions::Kind::Bash);
        let hint = match hook::start_up_file(shell, kind) {
            Some(file) => format!(
                "run `{}`, and add that line to {}",
                hook::line(kind),
                shell.paths.show(&file)
            ),
            None => format!(
                "run `{}`, and add that line to $PROFILE; then start a statement with `credkeep switch`",
                hook::line(kind)
            ),
        };
        Problem::invalid("switch needs the shell hook, since no program can change its shell", hint)
    })?;
    let changes = match &args.words[..] {
        _ if args.off => switch::off(shell),
        [word] if word == "-" => switch::back(shell)?,
        words => switch::to(shell, words, &args.options)?,
    };
    // The function runs only what starts so, and prints anything else, such as the help.
    output::line("# credkeep");
    syntax::print(&changes, &shell.actual, format, false)
}
