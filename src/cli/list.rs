use std::io::IsTerminal;

use crate::client::{self, Shell};
use crate::model::Result;
use crate::model::call;
use crate::model::control::{Listing, Row};
use crate::terminal::{output, profiles};

/// List your profiles, and other identities such as stored keys
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep list --all")]
pub struct Args {
    /// Only those with these words in their name, account name, account id or role
    words: Vec<String>,
    /// Add the invalid ones, each with its problem
    #[arg(long)]
    all: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let Listing { mut rows, warnings, old_keys, .. } = client::call_or_read(shell, call::List)?;
    let words = Row::words(&args.words);
    rows.retain(|row| row.has_words(&words));
    warnings.iter().for_each(output::warning);
    old_keys.iter().for_each(|old| output::warning(old.to_string()));
    let hidden = rows.extract_if(.., |row| row.problem.is_some() && !args.all).count();
    if args.json {
        output::json(&rows);
        return Ok(());
    }
    if hidden > 0 {
        output::note(format!("{hidden} invalid left out; `credkeep list --all` says why"));
    } else if rows.is_empty() && !words.is_empty() {
        output::note("no profile has those words");
    } else if rows.is_empty() {
        let config = shell.paths.show(&shell.paths.aws_config);
        output::note(format!(
            "there are no profiles yet; run `credkeep setup`, add one to {config}, or try `credkeep serve --sample`"
        ));
    }
    if std::io::stdout().is_terminal() && !rows.is_empty() {
        return table(shell, &rows);
    }
    let cells = |row: Row| {
        let problem = row.problem.map(|problem| format!("invalid: {problem}"));
        vec![row.id.to_string(), row.region.unwrap_or_default(), problem.unwrap_or_default()]
    };
    output::table(&rows.into_iter().map(cells).collect::<Vec<_>>());
    Ok(())
}

fn table(shell: &Shell, rows: &[Row]) -> Result<()> {
    let (looks, lines) =
        (shell.settings()?.looks, profiles::lines(rows, profiles::width().saturating_sub(2)));
    let present = client::signer::who_signs(shell).ok().and_then(|signer| signer.id);
    output::line(format!("  {}", lines[0]));
    for (row, line) in rows.iter().zip(&lines[1..]) {
        let sign = if present.as_ref() == Some(&row.id) { '*' } else { ' ' };
        output::styled(&format!("{sign} {}", profiles::paint(line, looks.color(&row.id))));
    }
    // The table has cut them short.
    for row in rows {
        row.problem
            .as_ref()
            .inspect(|problem| output::line(format!("{} is invalid: {problem}", row.id.short())));
    }
    Ok(())
}
