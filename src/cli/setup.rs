use super::{hook, service};
use crate::client::{self, Shell};
use crate::model::{Result, call};
use crate::person::portal::Browser;
use crate::platform::env::SEEN;
use crate::platform::state::Stored;
use crate::platform::{file, user_file};
use crate::profile::edit;
use crate::service::Installed;
use crate::setup::{self, Wishes};
use crate::store::index::Index;
use crate::terminal::{output, prompt};

const PRODUCTION: &str = "*prod*";

/// Sign in to your company's AWS portal, and get a profile for each of your roles
#[derive(clap::Args)]
#[command(
    after_help = "Run it again to bring the profiles up to date.\n\nExample:\n  credkeep setup https://acme.awsapps.com/start"
)]
pub struct Args {
    /// The address of your IAM Identity Center portal [default: those in your config file]
    #[arg(value_name = "START-URL")]
    start_url: Option<String>,
    /// The portal's region, if credkeep cannot find it
    #[arg(long, value_name = "REGION")]
    sso_region: Option<String>,
    /// The region of the new profiles
    #[arg(long)]
    region: Option<String>,
    /// Ask nothing, and change only the AWS config file
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    browser: Browser,
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    let Args { start_url, sso_region, region, yes, browser } = args;
    let may_ask = !yes && shell.on_terminal();
    setup::profiles(shell, &Wishes { start_url, sso_region, region, browser, may_ask })?;

    let search = shell.env.get_os("PATH").unwrap_or_default();
    if file::find_program("aws-vault", search, &shell.paths.home).is_some()
        && Index::load(&shell.paths)?.items.is_empty()
    {
        output::say("aws-vault is installed; `credkeep import aws-vault` copies its keys");
    }
    if may_ask {
        offer_to_guard_production(shell)?;
    }
    let hook = offer_hook(shell, may_ask)?;
    if may_ask
        && !Installed::load(&shell.paths)?.is_present()
        && prompt::confirm_risk(
            "Start credkeep when you log in? Without that, it starts on demand.",
        )
    {
        service::install(shell).unwrap_or_else(|problem| output::warning(problem.to_string()));
    }
    output::say("Next:");
    hook.into_iter().chain(["credkeep switch"]).for_each(|line| output::line(format!("  {line}")));
    Ok(())
}

fn offer_to_guard_production(shell: &Shell) -> Result<()> {
    let (looks, rows) =
        (shell.settings()?.looks, client::call_or_read(shell, call::Find(Vec::new()))?.rows);
    let ids: Vec<_> = rows.iter().map(|row| &row.id).filter(|id| id.matches(PRODUCTION)).collect();
    let question = format!(
        "Show the {} profiles with \"prod\" in their names in red, and ask before using one?",
        ids.len()
    );
    if ids.is_empty()
        || ids.iter().any(|id| looks.confirms(id) || looks.color(id).is_some())
        || !prompt::confirm(&question)
    {
        return Ok(());
    }
    let _lock = file::wait_for_lock(&shell.paths.settings_lock())?;
    let section = format!("[id {PRODUCTION}]\ncolor = red\nconfirm = true\n");
    user_file::edit(&shell.paths.settings, |bytes| Ok(Some(edit::append(bytes, &section))))
}

/// Returns the line that this shell has yet to run.
fn offer_hook(shell: &Shell, may_ask: bool) -> Result<Option<&'static str>> {
    if shell.actual.get_os(SEEN).is_some() {
        return Ok(None);
    }
    let kind = hook::shell_of(shell);
    let line = hook::line(kind.unwrap_or(super::completions::Kind::Bash));
    let Some(path) = kind.and_then(|kind| hook::start_up_file(shell, kind)).filter(|_| may_ask)
    else {
        return Ok(Some(line));
    };
    let has_it =
        String::from_utf8_lossy(&file::read(&path)?.unwrap_or_default()).contains("credkeep hook");
    if !has_it
        && prompt::confirm(&format!(
            "Add the hook that `credkeep switch` needs to {}?",
            shell.paths.show(&path)
        ))
    {
        let added =
            user_file::edit(&path, |bytes| Ok(Some(edit::append(bytes, &format!("{line}\n")))));
        added.unwrap_or_else(|problem| output::warning(problem.to_string()));
    }
    Ok(Some(line))
}
