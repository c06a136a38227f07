//! Profiles as a table that fits the terminal, for `list` and the picker.

use anstyle::AnsiColor;
use console::{Alignment, Term, measure_text_width, pad_str, truncate_str};

use crate::model::control::Row;
use crate::model::text;

const GAP: usize = 2;
const NARROWEST: usize = 12;
/// The columns that are cut first: the state, the role, the account's name.
const SHRINKING: [usize; 3] = [5, 3, 1];

pub fn width() -> usize {
    let size = Term::stdout().size_checked().or_else(|| Term::stderr().size_checked());
    size.map_or(80, |(_, columns)| columns.into())
}

pub fn paint(text: &str, color: Option<AnsiColor>) -> String {
    let style = color.map(AnsiColor::on_default).unwrap_or_default();
    format!("{style}{text}{style:#}")
}

fn cells(row: &Row) -> [String; 6] {
    let state = row
        .problem
        .as_ref()
        .map(|problem| format!("invalid: {problem}"))
        .or(row.login_due.then(|| "login due".into()));
    let own = |text: &Option<String>| text.clone().unwrap_or_default();
    [
        row.id.short().into(),
        own(&row.account_name),
        own(&row.account),
        own(&row.role),
        own(&row.region),
        own(&state),
    ]
    .map(|cell| text::printable(&cell).into_owned())
}

/// Names differ at both ends: the account comes first, and the role last.
pub fn without_middle(text: &str, width: usize) -> String {
    let fits = |at: &usize| measure_text_width(&text[*at..]) <= (width - 1) / 2;
    let end = &text[text.char_indices().map(|it| it.0).find(fits).unwrap_or(text.len())..];
    format!("{}{end}", truncate_str(text, width - measure_text_width(end), "…"))
}

/// The heading, then a line for each row.
pub fn lines(rows: &[Row], width: usize) -> Vec<String> {
    let mut table = vec![["PROFILE", "ACCOUNT", "ID", "ROLE", "REGION", "STATE"].map(String::from)];
    table.extend(rows.iter().map(cells));
    let mut widths: [usize; 6] = std::array::from_fn(|column| {
        let widest = table[1..].iter().map(|cells| measure_text_width(&cells[column])).max();
        widest.filter(|it| *it > 0).map_or(0, |it| it.max(table[0][column].len()))
    });
    let excess = |widths: &[usize; 6]| {
        widths
            .iter()
            .filter(|it| **it > 0)
            .map(|it| it + GAP)
            .sum::<usize>()
            .saturating_sub(width + GAP)
    };
    for column in &SHRINKING {
        widths[*column] =
            widths[*column].saturating_sub(excess(&widths)).max(widths[*column].min(NARROWEST));
    }
    // The name is what a person types, so other columns go before it is cut.
    for column in [2, 3, 1, 4] {
        if excess(&widths) > 0 {
            widths[column] = 0;
        }
    }
    widths[0] = widths[0].saturating_sub(excess(&widths)).max(1);
    let line = |cells: &[String; 6]| {
        let shown = cells.iter().zip(widths).zip(0..).filter(|((_, width), _)| *width > 0);
        let padded = shown.map(|((cell, width), column)| match measure_text_width(cell) > width {
            true if column == 0 => {
                pad_str(&without_middle(cell, width), width, Alignment::Left, None)
                    .into_owned()
                    .into()
            }
            true => pad_str(cell, width, Alignment::Left, Some("…")),
            false => pad_str(cell, width, Alignment::Left, None),
        });
        padded.collect::<Vec<_>>().join(&" ".repeat(GAP)).trim_end().to_owned()
    };
    table.iter().map(line).collect()
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::Id;

    #[test]
    fn a_line_fits_any_width_keeps_its_letters_and_has_no_escape() {
        let some = |text: &str| Some(text.into());
        let row = Row {
            account_name: some("Zürich 支払い \x1b[2J"),
            account: some("123456789012"),
            role: some("AdministratorAccess"),
            region: some("eu-central-2"),
            login_due: true,
            ..Row::new(Id::new("profile", "payments-prod-Admin"))
        };
        for width in 20..120 {
            let line = &lines(std::slice::from_ref(&row), width)[1];
            assert!(measure_text_width(line) <= width && !line.contains('\x1b'), "{width}: {line}");
            assert!(width < 80 || line.starts_with("payments-prod-Admin  Zürich"), "{line}");
        }
    }
}
