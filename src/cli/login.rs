use crate::client::{self, Shell};
use crate::model::control::SignIn;
use crate::model::step::Portal;
use crate::model::{Kind, Result, call};
use crate::person::{Person, picker, portal};
use crate::platform::Clock;
use crate::terminal::output;

/// Sign in, with a browser or an MFA code
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep login dev\n  credkeep login prod --mfa-code 123456\n  credkeep login --sso-session corp --device-code"
)]
pub struct Args {
    /// A profile [default: the one that this shell or folder names, else each sign-in that is due]
    #[arg(value_name = "PROFILE")]
    id: Option<String>,
    /// The region for STS, and for `aws login`
    #[arg(long, conflicts_with = "sso_session")]
    region: Option<String>,
    /// The current code of the MFA device
    #[arg(long, value_name = "CODE")]
    mfa_code: Option<String>,
    /// Sign in to this sso-session anew, even if no profile uses it yet
    #[arg(long, value_name = "SESSION", conflicts_with_all = ["id", "mfa_code"])]
    sso_session: Option<String>,
    #[command(flatten)]
    browser: portal::Browser,
}

/// Those that are due or locked, or the only one.
fn to_sign_in_to(mut all: Vec<SignIn>) -> Vec<SignIn> {
    if all.len() > 1 {
        all.retain(|it| it.problem.is_some());
    }
    all
}

fn sign_in_anew(shell: &Shell, portal: &Portal, browser: &portal::Browser) -> Result<()> {
    let cache = || crate::platform::file::read(&portal.cache_file);
    let (before, _lock) = (cache()?, portal::lock(shell, portal)?);
    // A change while waiting for the lock is another terminal's login.
    if cache()? == before {
        portal::sign_in(shell, portal, browser)?;
    }
    output::line(format!("signed in to {}", portal.name()));
    Ok(())
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    if let Some(session) = &args.sso_session {
        return sign_in_anew(shell, &portal::of_session(shell, session)?, &args.browser);
    }
    let person = Person { shell, asked_to_log_in: true, browser: &args.browser };
    let is_bare = args.id.is_none() && args.mfa_code.is_none() && picker::is_nothing_named(shell);
    let all = match is_bare {
        true => client::call(shell, call::Status { folder: None })?.sign_ins,
        false => Vec::new(),
    };
    let (has_some, due) = (!all.is_empty(), to_sign_in_to(all));
    for sign_in in &due {
        let id = sign_in.covers.first().map(|id| id.as_str().into());
        person.log_in(&shell.target(id, args.region.clone()), None)?;
        output::line(format!(
            "signed in to {}; profiles that use it: {}",
            sign_in.name,
            sign_in.covers.len()
        ));
    }
    if !due.is_empty() {
        return Ok(());
    }
    let target = shell.target(args.id, args.region);
    let signed_in = match person.log_in(&target, args.mfa_code.as_deref()) {
        Ok(signed_in) => signed_in,
        Err(problem) if has_some && problem.kind == Kind::UnknownId => {
            output::line("no sign-in is due");
            return Ok(());
        }
        // No profile has a role yet.
        Err(problem)
            if is_bare
                && problem.kind == Kind::UnknownId
                && let Some(only) = portal::the_only(shell)? =>
        {
            return sign_in_anew(shell, &only, &args.browser);
        }
        Err(problem) => {
            let problem = portal::hint_if_session(shell, &target, "login", problem);
            let portal = portal::of_invalid(shell, &target, problem.clone())?;
            sign_in_anew(shell, &portal, &args.browser)?;
            output::note(problem.to_string());
            return Ok(());
        }
    };
    let now = Clock::new(&shell.env).now();
    let until = signed_in.expires.map(|expires| {
        format!("; its present credentials last until {}", output::when(expires, now))
    });
    output::line(format!("{} is ready{}", signed_in.id, until.unwrap_or_default()));
    Ok(())
}
