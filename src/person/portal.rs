//! An IAM Identity Center login, in a browser.

use std::fs::File;
use std::rc::Rc;
use std::time::Duration;

use tokio::sync::mpsc;

use super::browser;
use super::picker;
use crate::client::{self, Shell};
use crate::daemon;
use crate::model::control::Target;
use crate::model::step::Portal;
use crate::model::{Kind, Need, Problem, Result, call, text};
use crate::platform::file;
use crate::resolve::sso::login::{self, Login};
use crate::resolve::sso::registration::{self, Flow};
use crate::resolve::sso::start_url;
use crate::resolve::{Resolver, cli_cache, sso};
use crate::server::Connections;
use crate::server::callback::{self, Callback};
use crate::source::{Parsed, sign_in};
use crate::store::command::unlock;
use crate::terminal::{output, prompt};

const PATIENCE: Duration = Duration::from_secs(10 * 60);

#[derive(Clone, Default, clap::Args)]
pub struct Browser {
    /// Sign in with a code, on any device; the default over SSH and under WSL
    #[arg(long)]
    device_code: bool,
    /// Print the URL and open no browser
    #[arg(long)]
    no_browser: bool,
}

impl Browser {
    /// Whether the browser may be on another machine, which cannot reach this one's loopback. Under
    /// WSL it runs on Windows.
    pub fn is_elsewhere(&self, shell: &Shell) -> bool {
        let is_wsl =
            ["WSL_DISTRO_NAME", "WSL_INTEROP"].iter().any(|it| shell.env.get_os(it).is_some());
        self.device_code || is_wsl || browser::is_over_ssh(shell)
    }

    fn open(&self, shell: &Shell, url: &str) {
        let chosen = shell.env.get("BROWSER");
        let opened = !self.no_browser
            && (chosen.is_some() || !browser::is_over_ssh(shell))
            && browser::open(shell, url);
        prompt::show(if opened {
            "Approve the login in your browser. If it did not open, go to:"
        } else {
            "To log in, open:"
        });
        prompt::show(url);
    }
}

pub fn of_session(shell: &Shell, name: &str) -> Result<Portal> {
    sign_in::portal_of_session(&Parsed::new(&shell.aws_files()?), name)
}

pub fn the_only(shell: &Shell) -> Result<Option<Portal>> {
    let mut all = sign_in::portals(&Parsed::new(&shell.aws_files()?));
    Ok(all.pop().filter(|_| all.is_empty()))
}

/// For `login` or `logout`, which was given a session's name in place of a profile's.
pub fn hint_if_session(shell: &Shell, target: &Target, command: &str, problem: Problem) -> Problem {
    match target.id.as_deref() {
        Some(name) if problem.kind == Kind::UnknownId && of_session(shell, name).is_ok() => {
            let command = format!("credkeep {command} --sso-session {}", text::shell_word(name));
            problem.with_hint(format!("that is an sso-session; run `{command}`"))
        }
        _ => problem,
    }
}

/// For a command that `problem` has stopped: the portal of its profile, if that is invalid but names
/// one. It is enough to sign in and out with.
pub fn of_invalid(shell: &Shell, target: &Target, problem: Problem) -> Result<Portal> {
    let named = target.id.as_deref().or(target.profile_variable.as_deref());
    let name = named.or_else(|| picker::is_nothing_named(shell).then_some("default"));
    let Some(name) = name.filter(|_| problem.kind == Kind::Invalid) else { return Err(problem) };
    let rows = client::call_or_read(shell, call::Find(vec![name.into()]))?.rows;
    match &rows[..] {
        [row] if row.problem.is_some() && row.id.kind() == "profile" => {
            sign_in::portal_of_profile(&Parsed::new(&shell.aws_files()?), row.id.name())
                .unwrap_or(Err(problem))
        }
        _ => Err(problem),
    }
}

/// Held over a login, so that concurrent logins to one session open one tab.
pub fn lock(shell: &Shell, portal: &Portal) -> Result<File> {
    let name = portal.cache_file.file_stem().unwrap_or_default().to_string_lossy();
    let path = shell.paths.state.join(format!("login-{name}.lock"));
    let lock = file::lock_file(&path)?;
    if lock.try_lock().is_ok() {
        return Ok(lock);
    }
    prompt::show(format!(
        "waiting for the login to {} that is under way in another terminal",
        portal.name()
    ));
    file::wait_for_lock(&path)
}

/// For a command's own calls with the portal's token. For a sealed one, it opens the store first.
pub fn resolver(shell: &Shell, portal: &Portal) -> Result<Rc<Resolver>> {
    let resolver = shell.resolver()?;
    if portal.plain_file.is_some() {
        let keys = || client::call(shell, call::SealingKeys(portal.clone()));
        let keys = match keys() {
            Err(problem) if problem.need.as_deref() == Some(&Need::Passphrase) => {
                unlock::unlock(shell, || Ok(None)).and_then(|()| keys())
            }
            keys => keys,
        };
        resolver.sign_ins.keys.give(Ok(keys?));
    }
    Ok(resolver)
}

pub fn sign_in(shell: &Shell, portal: &Portal, browser: &Browser) -> Result<()> {
    let resolver = resolver(shell, portal)?;
    daemon::block_on(async {
        let (portal, issuer) = &start_url::follow(&resolver, portal).await?;
        if !browser.is_elsewhere(shell) {
            return with_redirect(shell, &resolver, portal, issuer, browser).await;
        }
        let login = Login::begin(&resolver, portal, issuer, Flow::DeviceCode).await?;
        let device = login.start_device().await?;
        browser.open(shell, &device.url);
        prompt::show(format!("The page must show the code {}", device.user_code));
        login.await_device(&device).await
    })
}

/// Ends the portal's session from this command. The daemon sees the token go.
pub fn sign_out(shell: &Shell, portal: &Portal) -> Result<bool> {
    let was_open = sso::token_files(&shell.paths, portal).iter().any(|it| file::exists(it));
    let resolver = shell.resolver()?;
    if portal.plain_file.is_some() {
        resolver.sign_ins.keys.give(client::call(shell, call::SealingKeys(portal.clone())));
    }
    if let Err(untold) = daemon::block_on(sso::logout(&resolver, portal))? {
        output::note(untold);
    }
    cli_cache::forget(&shell.paths.home, &cli_cache::Ended { portal: true, roles: Vec::new() })?;
    Ok(was_open)
}

async fn with_redirect(
    shell: &Shell,
    resolver: &Resolver,
    portal: &Portal,
    issuer: &str,
    browser: &Browser,
) -> Result<()> {
    let login = Login::begin(resolver, portal, issuer, Flow::Pkce).await?;
    let (port, listener) = browser::listen().map_err(|error| {
        Problem::failed(
            format!("cannot listen for the browser's redirect: {error}"),
            "use --device-code",
        )
    })?;
    let authorization = login.authorization(port).await?;
    let (outcome, mut outcomes) = mpsc::channel(1);
    let connections = Connections::new();
    let callback = Callback { state: authorization.state.clone(), outcome };
    tokio::task::spawn_local(callback::serve(connections.clone(), listener, callback));
    let deadline = resolver.clock.now() + PATIENCE;
    browser.open(shell, &authorization.url);
    let code = tokio::select! {
        Some(outcome) = outcomes.recv() => outcome,
        () = resolver.clock.sleep_until(deadline) => {
            // Only the browser would have seen AWS refuse the registration.
            registration::forget(portal).await;
            Err(login::timed_out())
        }
    };
    let _ = tokio::time::timeout(Duration::from_secs(1), connections.drain()).await;
    login.redeem(&authorization, &code?).await
}
