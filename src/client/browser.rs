//! Opens a page in the person's browser.

use std::process::Stdio;

use super::Shell;
use crate::model::Secret;
use crate::model::step::Command;
use crate::platform::os;
use crate::resolve::process;

/// With `BROWSER`, else the system's opener. Returns whether that could be started.
pub fn open(shell: &Shell, url: &str) -> bool {
    let parse = |line| Command::parse("BROWSER", line, &shell.paths.home).ok();
    let line = shell.env.get("BROWSER").and_then(parse).or_else(|| parse(os::BROWSER_OPENER));
    // The URL may be a server's text, and an opener would act on any scheme.
    let is_page = ["https://", "http://"].iter().any(|scheme| url.starts_with(scheme));
    line.filter(|_| is_page).is_some_and(|mut line| {
        line.arguments.retain(|argument| argument.expose() != "%s");
        line.arguments.push(Secret::new(url));
        start(shell, &line).is_ok()
    })
}

fn start(shell: &Shell, line: &Command) -> std::io::Result<()> {
    let mut command = process::of_line(line, &shell.context());
    command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(Stdio::null()).spawn().map(drop)
}
