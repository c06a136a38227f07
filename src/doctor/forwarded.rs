//! A shell with the grant of another daemon, as through SSH. Only a request tells how that stands.

use super::{Findings, Severity};
use crate::client::Shell;
use crate::model::plan::Place;
use crate::model::route::Route;
use crate::model::step::{Container, Step};
use crate::model::{Kind, Plan, Secret, text};
use crate::platform::env::{CONTAINER_TOKEN, CONTAINER_TOKEN_FILE, CONTAINER_URI};

/// Gives the id that is served, if one is.
pub fn examine(shell: &Shell, url: &url::Url, findings: &mut Findings) -> Option<String> {
    let id = Route::parse(url.path(), "")?.id?;
    let step = Container {
        url: Secret::new(url.as_str()),
        token: shell.actual.get(CONTAINER_TOKEN).map(Secret::new),
        token_file: shell.actual.get_os(CONTAINER_TOKEN_FILE).map(Into::into),
    };
    let plan = Plan::base(Step::Container(step), Place::named(CONTAINER_URI));
    let answer = crate::daemon::block_on(async { shell.resolver()?.step(&plan, None).await });
    let id = text::excerpt(&id, 200);
    let Err(problem) = answer else { return Some(id) };
    let check = format!("where the grant was made, run `credkeep check {}`", text::shell_word(&id));
    let (code, fix) = if problem.kind == Kind::Unreachable {
        let port = url.port().unwrap_or_default();
        ("stale_port", format!("connect again, with `ssh -R` for port {port}; {check}"))
    } else {
        ("stale_token", format!("{check}; if `credkeep grant --list` lacks it, make a new one"))
    };
    let message = format!("this shell has a grant of another daemon, and {}", problem.message);
    findings.add(Severity::Problem, code, message, fix);
    None
}
