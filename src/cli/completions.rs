//! Completion. Each shell's script asks `credkeep complete`, which knows the commands and the ids.

use clap::{Arg, Command};

use crate::client::{self, Shell};
use crate::model::call;
use crate::model::control::{GrantRow, Listing};
use crate::model::{Id, region, text};
use crate::terminal::output;

/// Print a script that completes commands, ids and regions
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  source <(credkeep completions bash)\n  credkeep completions fish | source"
)]
pub struct Args {
    #[arg(value_enum)]
    shell: Kind,
}

#[derive(Clone, clap::ValueEnum)]
enum Kind {
    Bash,
    Zsh,
    Fish,
}

// Bash cuts words at `:` and `=`, so the script cuts the line itself and trims what readline will keep.
const BASH: &str = r#"_credkeep() {
    local line=${COMP_LINE:0:COMP_POINT} words candidate
    read -ra words <<<"$line"
    [[ $line == *[[:space:]] ]] && words+=("")
    local current=${words[${#words[@]} - 1]} kept=
    [[ $current == --*=* && $COMP_WORDBREAKS == *=* ]] && kept=${current%%=*}=
    [[ $current == *:* && $COMP_WORDBREAKS == *:* ]] && kept=${current%:*}:
    COMPREPLY=()
    while IFS= read -r candidate; do
        printf -v candidate %q "${candidate#"$kept"}"
        COMPREPLY+=("$candidate")
    done < <(credkeep complete -- "${words[@]:1}" 2>/dev/null)
}
complete -o default -F _credkeep credkeep
"#;

const ZSH: &str = r#"#compdef credkeep
_credkeep() {
    local -a candidates
    candidates=(${(f)"$(credkeep complete -- "${(@Q)words[2,CURRENT]}" 2>/dev/null)"})
    if (( $#candidates )); then compadd -a candidates; else _default; fi
}
if [[ $funcstack[1] == _credkeep ]]; then _credkeep "$@"; else compdef _credkeep credkeep; fi
"#;

const FISH: &str = r#"function __credkeep_complete
    set -l current (commandline -ct)
    credkeep complete -- (commandline -opc)[2..] "$current" 2>/dev/null
end
complete -c credkeep -n 'not contains -- -- (commandline -opc)' -f -a '(__credkeep_complete)'
"#;

pub fn run(args: Args) {
    output::raw(match args.shell {
        Kind::Bash => BASH.as_bytes(),
        Kind::Zsh => ZSH.as_bytes(),
        Kind::Fish => FISH.as_bytes(),
    });
}

/// `words` follow `credkeep`; the last is the one being typed.
pub fn complete(mut root: Command, words: &[String]) {
    root.build();
    let (current, before) =
        words.split_last().map_or(("", words), |(current, before)| (current, before));
    let (mut command, mut pending, mut positionals) = (&root, None::<&Arg>, 0);
    for word in before {
        if word == "--" {
            return;
        } else if pending.take().is_some() {
            continue;
        } else if let Some(long) = word.strip_prefix("--") {
            pending = option(command, long);
        } else if let Some(inner) = command.find_subcommand(word) {
            command = inner;
        } else {
            positionals += 1;
        }
    }
    let candidates = if let Some(arg) = pending {
        values(arg, current)
    } else if let Some((long, typed)) = current.strip_prefix("--").and_then(|it| it.split_once('='))
    {
        let values = option(command, long).map(|arg| values(arg, typed)).unwrap_or_default();
        values.iter().map(|value| format!("--{long}={value}")).collect()
    } else if current.starts_with('-') {
        let shown = command.get_arguments().filter(|arg| !arg.is_hide_set());
        shown.filter_map(|arg| Some(format!("--{}", arg.get_long()?))).collect()
    } else if command.has_subcommands() {
        command
            .get_subcommands()
            .filter(|inner| !inner.is_hide_set())
            .map(|inner| inner.get_name().into())
            .collect()
    } else {
        let next = command
            .get_positionals()
            .nth(positionals)
            .or_else(|| command.get_positionals().find(|arg| arg.get_id() == "ids"));
        next.map(|arg| values(arg, current)).unwrap_or_default()
    };
    let shown = candidates.iter().filter(|candidate| {
        candidate.starts_with(current) && text::printable(candidate) == **candidate
    });
    output::raw(shown.map(|candidate| format!("{candidate}\n")).collect::<String>().as_bytes());
}

fn option<'a>(command: &'a Command, long: &str) -> Option<&'a Arg> {
    command
        .get_arguments()
        .find(|arg| arg.get_long() == Some(long) && arg.get_action().takes_values())
}

fn values(arg: &Arg, current: &str) -> Vec<String> {
    match arg.get_id().as_str() {
        "id" | "ids" => ids(current).unwrap_or_default(),
        "grant" => grants().unwrap_or_default(),
        "region" => region::all().map(|region| region.id.into()).collect(),
        "partition" => region::PARTITIONS.iter().map(|partition| partition.id.into()).collect(),
        _ => arg.get_possible_values().iter().map(|value| value.get_name().into()).collect(),
    }
}

/// A profile goes by its bare name, unless the user is typing its kind or the name has a `:`.
fn ids(current: &str) -> Option<Vec<String>> {
    let Listing { rows, .. } = client::call_or_read(&Shell::new().ok()?, call::List).ok()?;
    let valid = rows.iter().filter(|row| row.problem.is_none()).map(|row| &row.id);
    // `pro` is more likely the start of `prod` than of `profile:`.
    let typing_kind = current.starts_with("profil");
    let is_bare = |id: &Id| id.kind() == "profile" && !id.name().contains(':') && !typing_kind;
    Some(valid.map(|id| if is_bare(id) { id.name() } else { id.as_str() }.into()).collect())
}

fn grants() -> Option<Vec<String>> {
    let shell = Shell::new().ok()?;
    let rows: Vec<GrantRow> =
        client::connect(&shell).ok()??.call(&shell, &call::Grants, client::PROMPTLY).ok()?;
    Some(rows.into_iter().map(|row| row.name).collect())
}
