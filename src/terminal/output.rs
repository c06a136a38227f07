//! Text for people and for programs. Colour only on a terminal.

use std::io::{IsTerminal, Write};

use serde::Serialize;

use crate::model::{Problem, Time, text};

/// Exact bytes to stdout. A reader that has gone ends the command quietly.
pub fn raw(bytes: &[u8]) {
    let mut stdout = std::io::stdout().lock();
    if let Err(cause) = stdout.write_all(bytes).and_then(|()| stdout.flush()) {
        if cause.kind() != std::io::ErrorKind::BrokenPipe {
            error(&Problem::failed(
                format!("cannot write the output: {cause}"),
                "check where it goes",
            ));
        }
        std::process::exit(1);
    }
}

/// One line for a person, with nothing in it that a terminal would act on.
pub fn line(line: impl AsRef<str>) {
    raw(format!("{}\n", text::printable(line.as_ref())).as_bytes());
}

pub fn json(value: &impl Serialize) {
    raw(format!("{}\n", serde_json::to_string_pretty(value).unwrap_or_default()).as_bytes());
}

pub fn json_line(value: &impl Serialize) {
    raw(format!("{}\n", serde_json::to_string(value).unwrap_or_default()).as_bytes());
}

/// To stderr.
pub fn say(line: impl AsRef<str>) {
    let _ = writeln!(std::io::stderr(), "{}", text::printable(line.as_ref()));
}

fn labelled(label: &str, colour: u8, message: &str) {
    let plain = std::env::var_os("NO_COLOR").is_some() || !std::io::stderr().is_terminal();
    let label =
        if plain { format!("{label}:") } else { format!("\x1b[1;{colour}m{label}:\x1b[0m") };
    let _ = writeln!(std::io::stderr(), "{label} {}", text::printable(message));
}

pub fn error(problem: &Problem) {
    labelled("error", 31, &problem.message);
    labelled("  hint", 36, &problem.hint);
}

pub fn warning(message: impl AsRef<str>) {
    labelled("warning", 33, message.as_ref());
}

pub fn note(message: impl AsRef<str>) {
    labelled("note", 36, message.as_ref());
}

/// Aligned columns. A column that is empty in every row takes no room.
pub fn table(rows: &[Vec<String>]) {
    let rows: Vec<Vec<_>> =
        rows.iter().map(|row| row.iter().map(|cell| text::printable(cell)).collect()).collect();
    let width = |column| {
        rows.iter()
            .filter_map(|row| {
                Some(
                    <[_]>::get(row, column)
                        .map(|cell: &std::borrow::Cow<str>| cell.chars().count())?
                        .min(60),
                )
            })
            .max()
    };
    let widths: Vec<usize> = (0..).map_while(width).collect();
    let mut out = String::new();
    for row in &rows {
        let cells = row.iter().zip(&widths).filter(|(_, width)| **width > 0);
        let line: String = cells.map(|(cell, &width)| format!("{cell:width$}  ")).collect();
        out.extend([line.trim_end(), "\n"]);
    }
    raw(out.as_bytes());
}

/// `2030-01-02T03:04:05Z (in 55m)`.
pub fn when(time: Time, now: Time) -> String {
    match time > now {
        true => format!("{time} (in {})", text::span(time.since(now))),
        false => format!("{time} ({} ago)", text::span(now.since(time))),
    }
}
