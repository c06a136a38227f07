//! A list below a line that filters it. The line is edited as a shell's is.

use std::borrow::Cow;
use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicIsize, Ordering::Relaxed};

use anstyle::{AnsiColor, Style};
use console::Term;
use rustyline::completion::Completer;
use rustyline::highlight::Highlighter;
use rustyline::hint::{Hint, Hinter};
use rustyline::history::DefaultHistory;
use rustyline::validate::{ValidationContext, ValidationResult, Validator};
use rustyline::{
    Behavior, Cmd, ConditionalEventHandler, Config, Context, Editor, Event, EventContext,
    EventHandler, Helper, KeyCode, KeyEvent, Modifiers, RepeatCount,
};

use super::prompt;

const PAGE: usize = 15;

/// Its text is printable.
pub type Line = (String, Option<AnsiColor>);

struct Menu<'a> {
    lines: &'a [Line],
    filter: &'a dyn Fn(&str) -> Vec<usize>,
    /// What was typed when the list was last drawn, and that list in colour.
    drawn: RefCell<Option<(String, String)>>,
    /// Among the matches.
    place: Arc<AtomicIsize>,
    height: usize,
}

impl Menu<'_> {
    /// The matches, and the place of the marked one.
    fn matches(&self, typed: &str) -> (Vec<usize>, usize) {
        let matches = (self.filter)(typed);
        let is_new = self.drawn.borrow().as_ref().is_some_and(|it| it.0 != typed);
        let wanted = if is_new { 0 } else { self.place.load(Relaxed) };
        let place = wanted.min(matches.len() as isize - 1).max(0);
        self.place.store(place, Relaxed);
        (matches, place as usize)
    }

    fn picked(&self, typed: &str) -> Option<usize> {
        let (matches, place) = self.matches(typed);
        matches.get(place).copied()
    }
}

/// Unlike a plain hint, no key copies it into the line.
struct List(String);

impl Hint for List {
    fn display(&self) -> &str {
        &self.0
    }

    fn completion(&self) -> Option<&str> {
        None
    }
}

impl Hinter for Menu<'_> {
    type Hint = List;

    fn hint(&self, typed: &str, _: usize, _: &Context) -> Option<List> {
        let (matches, place) = self.matches(typed);
        let (mut plain, mut painted) = (String::new(), String::new());
        let mut add = |text: String, style: Style| {
            plain += &format!("\n{text}");
            painted += &format!("\n{style}{text}{style:#}");
        };
        let shown = matches.iter().enumerate().skip(place / self.height * self.height);
        for (at, (text, color)) in
            shown.take(self.height).map(|(at, line)| (at, &self.lines[*line]))
        {
            let style = color.map(AnsiColor::on_default).unwrap_or_default();
            match at == place {
                true => add(format!("> {text}"), style.bold()),
                false => add(format!("  {text}"), style),
            }
        }
        let count = format!(
            "  {} of {}; type to filter, ↑↓ to move, Enter to pick",
            matches.len(),
            self.lines.len()
        );
        add(count, Style::new().dimmed());
        self.drawn.replace(Some((typed.into(), painted)));
        Some(List(plain))
    }
}

impl Highlighter for Menu<'_> {
    fn highlight_hint<'h>(&self, plain: &'h str) -> Cow<'h, str> {
        self.drawn.borrow().as_ref().map_or(plain.into(), |it| it.1.clone().into())
    }
}

impl Validator for Menu<'_> {
    fn validate(&self, context: &mut ValidationContext) -> rustyline::Result<ValidationResult> {
        Ok(match (self.filter)(context.input()).is_empty() {
            true => ValidationResult::Invalid(Some("  (nothing matches)".into())),
            false => ValidationResult::Valid(None),
        })
    }
}

impl Completer for Menu<'_> {
    type Candidate = String;
}

impl Helper for Menu<'_> {}

struct Move(Arc<AtomicIsize>, isize);

impl ConditionalEventHandler for Move {
    fn handle(&self, _: &Event, _: RepeatCount, _: bool, _: &EventContext) -> Option<Cmd> {
        self.0.fetch_add(self.1, Relaxed);
        Some(Cmd::Repaint)
    }
}

/// An interrupt would leave the list on the screen, so this ends the line as Enter does.
struct Cancel(Arc<AtomicBool>);

impl ConditionalEventHandler for Cancel {
    fn handle(&self, _: &Event, _: RepeatCount, _: bool, _: &EventContext) -> Option<Cmd> {
        self.0.store(true, Relaxed);
        Some(Cmd::AcceptLine)
    }
}

/// On the others, rustyline would take this command's own streams.
pub fn can_draw_on(term: Option<&str>) -> bool {
    !term.is_some_and(|term| ["dumb", "cons25", "emacs"].contains(&&*term.to_lowercase()))
}

pub fn pick_by_number(question: &str, lines: &[Line]) -> Option<usize> {
    for ((text, _), number) in lines.iter().zip(1..) {
        prompt::tell(&format!("{number:>3}  {text}"));
    }
    let typed = prompt::ask(&format!("{question} (1 to {}): ", lines.len()))?;
    typed.expose().parse::<usize>().ok()?.checked_sub(1).filter(|at| *at < lines.len())
}

/// The number of the line that a person picked. `filter` gives those that match a text, best first.
pub fn pick(
    question: &str,
    lines_of_width: impl FnOnce(usize) -> Vec<Line>,
    filter: &dyn Fn(&str) -> Vec<usize>,
) -> Option<usize> {
    // With a limit, Escape alone is a key.
    let config = Config::builder().behavior(Behavior::PreferTerm).keyseq_timeout(Some(100));
    let mut editor = Editor::<_, DefaultHistory>::with_config(config.build()).ok()?;
    let (columns, rows) = editor.dimensions().unwrap_or((80, 24));
    let lines = lines_of_width(usize::from(columns).saturating_sub(3));
    let height = usize::from(rows).saturating_sub(3).clamp(1, PAGE);
    let (place, page) = (Arc::<AtomicIsize>::default(), height as isize);
    let key = |code| KeyEvent(code, Modifiers::NONE);
    for (key, step) in [
        (key(KeyCode::Up), -1),
        (KeyEvent::ctrl('P'), -1),
        (key(KeyCode::BackTab), -1),
        (key(KeyCode::PageUp), -page),
        (key(KeyCode::Down), 1),
        (KeyEvent::ctrl('N'), 1),
        (key(KeyCode::Tab), 1),
        (key(KeyCode::PageDown), page),
    ] {
        editor.bind_sequence(key, EventHandler::Conditional(Box::new(Move(place.clone(), step))));
    }
    let is_cancelled = Arc::<AtomicBool>::default();
    for key in [key(KeyCode::Esc), KeyEvent::ctrl('C')] {
        editor
            .bind_sequence(key, EventHandler::Conditional(Box::new(Cancel(is_cancelled.clone()))));
    }
    editor.set_helper(Some(Menu {
        lines: &lines,
        filter,
        drawn: RefCell::default(),
        place,
        height,
    }));
    let typed = editor.readline(&format!("{question}: "));
    if Term::stderr().is_term() {
        let _ = Term::stderr().clear_last_lines(1);
    }
    editor.helper()?.picked(&typed.ok()?).filter(|_| !is_cancelled.load(Relaxed))
}
