use crate::client::{self, Shell};
use crate::model::call;
use crate::model::control::SignedOut;
use crate::model::step::Portal;
use crate::model::{Kind, Result};
use crate::person::{picker, portal};
use crate::terminal::output;

/// Sign out, and forget all credentials that came from that sign-in
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep logout dev")]
pub struct Args {
    /// A profile, or another name from `credkeep list`
    #[arg(value_name = "PROFILE")]
    id: Option<String>,
    /// Sign out of this sso-session, even if no profile uses it
    #[arg(long, value_name = "SESSION", conflicts_with = "id")]
    sso_session: Option<String>,
}

fn sign_out(shell: &Shell, portal: &Portal) -> Result<()> {
    let done = if portal::sign_out(shell, portal)? { "signed out of" } else { "not signed in to" };
    output::line(format!("{done} {}", portal.name()));
    Ok(())
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let shell = &shell.for_signing_out()?;
    if let Some(session) = &args.sso_session {
        return sign_out(shell, &portal::of_session(shell, session)?);
    }
    let target = shell.target(args.id, None);
    let SignedOut { id, ended } = match client::call_or_read(shell, call::Logout(target.clone())) {
        Ok(signed_out) => signed_out,
        Err(problem)
            if problem.kind == Kind::UnknownId
                && target.id.is_none()
                && picker::is_nothing_named(shell)
                && let Some(only) = portal::the_only(shell)? =>
        {
            return sign_out(shell, &only);
        }
        Err(problem) => {
            let problem = portal::hint_if_session(shell, &target, "logout", problem);
            return sign_out(shell, &portal::of_invalid(shell, &target, problem)?);
        }
    };
    match ended.is_empty() {
        true => output::line(format!("{id} has no sign-in; its cached credentials are dropped")),
        false => output::line(format!("{id}: ended {}", ended.join(" and "))),
    }
    Ok(())
}
