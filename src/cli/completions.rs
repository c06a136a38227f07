//! Completion. Each shell's script asks `credkeep complete`, which runs clap_complete's engine.
//! That crate's own bash script breaks an id at its `:`.

use std::ffi::OsStr;

use clap::{Arg, Command};
use clap_complete::engine::{self, ArgValueCompleter, CompletionCandidate};

use crate::client::{self, Shell};
use crate::model::call;
use crate::model::control::{GrantRow, Listing};
use crate::model::{Id, region, text};
use crate::terminal::output;

/// Print a script that completes commands, profiles and regions
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  source <(credkeep completions bash)\n  credkeep completions fish | source\n  credkeep completions powershell | Out-String | Invoke-Expression"
)]
pub struct Args {
    #[arg(value_enum)]
    shell: Kind,
}

#[derive(Clone, Copy, clap::ValueEnum)]
pub enum Kind {
    Bash,
    Zsh,
    Fish,
    Powershell,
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

// Windows PowerShell passes on no empty argument, so the current word goes in an option.
const POWERSHELL: &str = r#"Register-ArgumentCompleter -Native -CommandName credkeep, credkeep.exe -ScriptBlock {
    param($current, $line, $cursor)
    $before = $line.CommandElements | Select-Object -Skip 1 | Where-Object { $_.Extent.EndOffset -lt $cursor }
    $words = @($before | ForEach-Object { if ($_.Value -is [string]) { $_.Value } else { $_.Extent.Text } })
    credkeep complete "--current=$current" '--' @words 2>$null | ForEach-Object {
        $escaped = [Management.Automation.Language.CodeGeneration]::EscapeSingleQuotedStringContent($_)
        $typed = if ($_ -match '^[\w:=./-]+$') { $_ } else { "'$escaped'" }
        [Management.Automation.CompletionResult]::new($typed, $_, 'ParameterValue', $_)
    }
}
"#;

pub fn run(args: Args) {
    output::raw(script(args.shell).as_bytes());
}

pub fn script(shell: Kind) -> &'static str {
    match shell {
        Kind::Bash => BASH,
        Kind::Zsh => ZSH,
        Kind::Fish => FISH,
        Kind::Powershell => POWERSHELL,
    }
}

/// `words` follow `credkeep`; the last is the one being typed.
pub fn complete(root: Command, words: &[String]) {
    let current = words.last().map_or("", String::as_str);
    // What follows `--` is another program's, and the shell completes that.
    if words.iter().rev().skip(1).any(|word| word == "--") {
        return;
    }
    let words = if words.is_empty() { &[String::new()] } else { words };
    let line = std::iter::once("credkeep").chain(words.iter().map(String::as_str));
    let found =
        engine::complete(&mut with_values(root), line.map(Into::into).collect(), words.len(), None);
    let found = found.unwrap_or_default();
    let shown =
        found.iter().filter(|it| !it.is_hide_set()).filter_map(|it| it.get_value().to_str());
    let shown = shown.filter(|word| {
        text::printable(word) == *word && word.starts_with('-') == current.starts_with('-')
    });
    output::raw(shown.flat_map(|word| [word, "\n"]).collect::<String>().as_bytes());
}

/// Gives each argument the candidates that are known only at the time.
fn with_values(command: Command) -> Command {
    let live = |arg: Arg| {
        let values: fn(&str) -> Option<Vec<String>> = match arg.get_id().as_str() {
            "id" | "ids" | "words" | "patterns" => ids,
            "grant" => |_| grants(),
            "region" => |_| Some(region::all().map(|region| region.id.into()).collect()),
            "partition" => |_| Some(region::PARTITIONS.iter().map(|it| it.id.into()).collect()),
            _ => return arg,
        };
        arg.add(ArgValueCompleter::new(move |typed: &OsStr| {
            let typed = typed.to_string_lossy();
            let all = values(&typed).unwrap_or_default().into_iter();
            all.filter(|value| value.starts_with(&*typed)).map(CompletionCandidate::new).collect()
        }))
    };
    command.mut_args(live).mut_subcommands(with_values)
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
