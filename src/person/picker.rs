//! Lets a person pick a profile, and asks before one that has `confirm = true`.

use std::fmt;

use crate::client::{self, Shell};
use crate::model::control::{Listing, Row};
use crate::model::{Id, Kind, Problem, Result, call};
use crate::platform::os;
use crate::terminal::{profiles, prompt};

struct Choice {
    row: Row,
    line: String,
}

impl fmt::Display for Choice {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.line)
    }
}

/// Whole words first, then the letters of the name in order. Ties keep their places.
fn score(typed: &str, row: &Row, place: usize) -> Option<i64> {
    let typed = typed.to_lowercase();
    let words: Vec<_> = typed.split_whitespace().map(String::from).collect();
    let name = row.id.short().to_lowercase();
    let mut letters = name.chars();
    let rank = match row.has_words(&words) {
        true if name == typed => 3,
        true => 2,
        false if typed.chars().all(|typed| letters.any(|letter| letter == typed)) => 1,
        false => return None,
    };
    Some((rank << 32) - place as i64)
}

/// The valid ones, recent ones first.
pub fn usable(Listing { mut rows, recent, .. }: Listing) -> Vec<Row> {
    rows.retain(|row| row.problem.is_none());
    rows.sort_by_key(|row| recent.iter().position(|id| *id == row.id).unwrap_or(usize::MAX));
    rows
}

pub fn pick(shell: &Shell, question: &str, rows: Vec<Row>) -> Result<Id> {
    let nothing = |why| Problem::invalid(why, "name a profile; `credkeep list` shows them");
    if rows.is_empty() {
        return Err(nothing("there is no valid profile to pick"));
    }
    let (looks, lines) =
        (shell.settings()?.looks, profiles::lines(&rows, profiles::width().saturating_sub(3)));
    let has_color = shell.env.get_os("NO_COLOR").is_none();
    let choice = |(row, line): (Row, &String)| Choice {
        line: profiles::paint(line, looks.color(&row.id).filter(|_| has_color)),
        row,
    };
    let choices = rows.into_iter().zip(&lines[1..]).map(choice).collect();
    let picker = inquire::Select::new(question, choices)
        .with_page_size(15)
        .with_formatter(&|it| crate::model::text::printable(it.value.row.id.short()).into_owned());
    let picker = picker.with_scorer(&|typed, choice, _, place| score(typed, &choice.row, place));
    let picked = os::ignoring_interrupts(|| picker.prompt());
    picked.map(|choice| choice.row.id).map_err(|_| nothing("nothing was picked"))
}

/// Tries `attempt`. Where nothing named a profile and there is no default, a person picks one.
pub fn if_none_is_named<T>(
    shell: &Shell,
    id: Option<String>,
    attempt: impl Fn(Option<String>) -> Result<T>,
) -> Result<T> {
    let may_pick = id.is_none() && shell.on_terminal();
    match attempt(id) {
        Err(problem) if may_pick && problem.kind == Kind::UnknownId && is_nothing_named(shell) => {
            let rows = usable(client::call(shell, call::Find(Vec::new()))?);
            if rows.is_empty() {
                return Err(problem);
            }
            attempt(Some(pick(shell, "Profile", rows)?.as_str().into()))
        }
        result => result,
    }
}

/// By a variable, or by the folder's selection.
pub fn is_nothing_named(shell: &Shell) -> bool {
    let target = shell.target(None, None);
    let is_selected = client::signer::who_signs(shell).is_ok_and(|it| it.selection.is_some());
    target.profile_variable.is_none() && target.shell_id.is_none() && !is_selected
}

/// One question for all of them, and none for a script.
pub fn confirm<'a>(
    shell: &Shell,
    doing: &str,
    ids: impl IntoIterator<Item = &'a Id>,
) -> Result<()> {
    if !shell.on_terminal() {
        return Ok(());
    }
    let looks = shell.settings()?.looks;
    let guarded: Vec<_> = ids.into_iter().filter(|id| looks.confirms(id)).map(Id::short).collect();
    let names = match &guarded[..] {
        [] => return Ok(()),
        [first, rest @ ..] if rest.len() > 2 => {
            format!("{first} and {} more that ask first", rest.len())
        }
        few => few.join(", "),
    };
    match prompt::confirm_risk(&format!("{doing} {names}?")) {
        true => Ok(()),
        false => Err(Problem::invalid("nothing was done", "answer y to go on")),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn words_match_in_any_order_and_beat_scattered_letters() {
        let row = Row {
            account_name: Some("Payments".into()),
            account: Some("123456789012".into()),
            ..Row::new(Id::new("profile", "Prod-Admin"))
        };
        assert!(score("prod PAY 4567", &row, 9) > score("pdm", &row, 0));
        assert!(score("pdm", &row, 0).is_some() && score("prod dev", &row, 0).is_none());
    }
}
