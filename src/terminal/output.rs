//! Text for people and for programs. Colour only on a terminal.

use std::io::Write;

use anstyle::AnsiColor;
use indicatif::{ProgressBar, ProgressStyle};
use serde::Serialize;
use tabwriter::TabWriter;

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

fn labelled(label: &str, colour: AnsiColor, message: &str) {
    let (style, message) = (colour.on_default().bold(), text::printable(message));
    let _ = writeln!(anstream::stderr(), "{style}{label}:{style:#} {message}");
}

pub fn error(problem: &Problem) {
    labelled("error", AnsiColor::Red, &problem.clone().with_stderr().message);
    labelled("  hint", AnsiColor::Cyan, &problem.hint);
}

pub fn warning(message: impl AsRef<str>) {
    labelled("warning", AnsiColor::Yellow, message.as_ref());
}

pub fn note(message: impl AsRef<str>) {
    labelled("note", AnsiColor::Cyan, message.as_ref());
}

/// Aligned columns. A column that is empty in every row takes no room, and one very long cell
/// does not widen the rest.
pub fn table(rows: &[Vec<String>]) {
    const WIDEST: usize = 60;
    let is_used =
        |column: usize| rows.iter().any(|row| row.get(column).is_some_and(|it| !it.is_empty()));
    let used: Vec<_> = (0..rows.iter().map(Vec::len).max().unwrap_or(0)).map(is_used).collect();
    let (mut writer, mut cut) = (TabWriter::new(Vec::new()).minwidth(0).padding(2), Vec::new());
    for (number, row) in rows.iter().enumerate() {
        for (cell, _) in row.iter().zip(&used).filter(|(_, is_used)| **is_used) {
            let cell = text::printable(cell);
            let start: String = cell.chars().take(WIDEST).collect();
            let _ = write!(writer, "{start}\t");
            cut.extend((start != cell).then_some((number, start, cell)));
        }
        let _ = writeln!(writer);
    }
    let aligned = writer.into_inner().unwrap_or_default();
    let mut lines: Vec<String> =
        String::from_utf8_lossy(&aligned).lines().map(Into::into).collect();
    for (number, start, whole) in cut.into_iter().rev() {
        if let Some(line) = lines.get_mut(number)
            && let Some(at) = line.rfind(&start)
        {
            line.replace_range(at..at + start.len(), &whole);
        }
    }
    raw(lines.iter().flat_map(|line| [line.trim_end(), "\n"]).collect::<String>().as_bytes());
}

/// On stderr if that is a terminal, and gone when it is dropped.
pub fn progress(what: &'static str, count: usize) -> ProgressBar {
    let style = ProgressStyle::with_template("{wide_bar} {pos}/{len} {msg}");
    let style = style.unwrap_or_else(|_| ProgressStyle::default_bar());
    ProgressBar::new(count as u64).with_style(style).with_message(what)
}

/// `2030-01-02T03:04:05Z (in 55m)`.
pub fn when(time: Time, now: Time) -> String {
    format!("{time} ({})", relative(time, now))
}

/// A line that is printable already, but for its colours. Those reach only a terminal.
pub fn styled(line: &str) {
    let _ = writeln!(anstream::stdout(), "{line}");
}

/// `14:05 (in 55m)`, in this machine's time zone, and with the day if it is not today.
pub fn when_here(time: Time, now: Time) -> String {
    let zone = jiff::tz::TimeZone::system();
    let local =
        |time: Time| jiff::Timestamp::from_second(time.seconds()).map(|it| zone.to_datetime(it));
    let (Ok(then), Ok(today)) = (local(time), local(now)) else { return when(time, now) };
    let clock = then.strftime(if then.date() == today.date() { "%H:%M" } else { "%b %-d %H:%M" });
    format!("{clock} ({})", relative(time, now))
}

fn relative(time: Time, now: Time) -> String {
    match time > now {
        true => format!("in {}", text::span(time.since(now))),
        false => format!("{} ago", text::span(now.since(time))),
    }
}
