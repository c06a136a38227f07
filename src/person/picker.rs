//! Lets a person pick a profile, and asks before one that has `confirm = true`.

use std::cmp::Reverse;

use nucleo_matcher::pattern::{AtomKind, CaseMatching, Normalization, Pattern};
use nucleo_matcher::{Matcher, Utf32Str};

use crate::client::turn::Turn;
use crate::client::{self, Shell};
use crate::model::control::{Listing, Row};
use crate::model::{Id, Kind, Problem, Result, call};
use crate::terminal::{menu, profiles, prompt};

/// The numbers of the rows that have the typed words, in their own order but for a whole name. Where
/// none has, those whose names have the letters, best first.
fn matching(typed: &str, rows: &[Row]) -> Vec<usize> {
    let words = Row::words(&[typed.into()]);
    let mut found: Vec<_> = (0..rows.len()).filter(|at| rows[*at].has_words(&words)).collect();
    if !found.is_empty() {
        found.sort_by_key(|at| !rows[*at].id.short().eq_ignore_ascii_case(typed.trim()));
        return found;
    }
    let pattern = Pattern::new(typed, CaseMatching::Ignore, Normalization::Smart, AtomKind::Fuzzy);
    let (mut matcher, mut buffer) = (Matcher::default(), Vec::new());
    let mut score =
        |row: &Row| pattern.score(Utf32Str::new(row.id.short(), &mut buffer), &mut matcher);
    let mut scored: Vec<_> =
        rows.iter().zip(0..).filter_map(|(row, at)| Some((Reverse(score(row)?), at))).collect();
    scored.sort();
    scored.into_iter().map(|(_, at)| at).collect()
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
    let looks = shell.settings()?.looks;
    let has_color = shell.env.get_os("NO_COLOR").is_none();
    let lines = |width| {
        let colors = rows.iter().map(|row| looks.color(&row.id).filter(|_| has_color));
        profiles::lines(&rows, width).into_iter().skip(1).zip(colors).collect()
    };
    let _turn = Turn::take(shell, "");
    let picked = match menu::can_draw_on(shell.actual.get("TERM")) {
        true => menu::pick(question, lines, &|typed| matching(typed, &rows)),
        false => menu::pick_by_number(question, &lines(profiles::width().saturating_sub(5))),
    };
    picked.map(|at| rows[at].id.clone()).ok_or_else(|| nothing("nothing was picked"))
}

/// Tries `attempt`. Where nothing named a profile and there is no default, a person picks one.
pub fn if_none_is_named<T>(
    shell: &Shell,
    id: Option<String>,
    attempt: impl Fn(Option<String>) -> Result<T>,
) -> Result<T> {
    let may_pick = id.is_none() && shell.has_terminal();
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
    if !shell.is_typed() {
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
        let rows = [Row::new(Id::new("profile", "prod-admin-2")), row];
        assert_eq!(matching("prod PAY 4567", &rows), [1]);
        assert_eq!(matching("prod-admin", &rows), [1, 0]);
        assert_eq!(matching("pdm2", &rows), [0]);
        assert!(matching("prod dev", &rows).is_empty());
    }
}
