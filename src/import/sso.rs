//! `import sso`: a profile for each account and role of a sign-in.

use std::collections::BTreeSet;

use super::sync::Sync;
use super::template::{self, Template};
use crate::client::Shell;
use crate::daemon;
use crate::model::step::Portal;
use crate::model::{Need, Result, arn, region, text};
use crate::person::{Person, portal};
use crate::platform::state::Stored;
use crate::platform::{file, user_file};
use crate::profile::{File, Profiles, edit, profile_header};
use crate::resolve::sso::{self, Assignment};
use crate::source::{Parsed, sign_in};
use crate::terminal::output;
use crate::workspace::accounts::Accounts;

/// Print a profile for each account and role that a sign-in has
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep import sso corp --region eu-west-1 --write\n  credkeep import sso corp --sync"
)]
pub struct Args {
    /// The name of an [sso-session] in the config file
    session: String,
    /// Append the new ones to the config file; with --sync, make the change without asking
    #[arg(long)]
    write: bool,
    /// Add the new ones, and remove those of an earlier --sync whose role is gone
    #[arg(long)]
    sync: bool,
    /// The name of a new profile, from {account_name}, {account_id}, {role_name} and {session}
    #[arg(long, value_name = "TEMPLATE", default_value = template::DEFAULT, value_parser = Template::parse)]
    name: Template,
    /// The profiles' region
    #[arg(long)]
    region: Option<String>,
    #[command(flatten)]
    browser: portal::Browser,
    /// It prints no profile, and signs in without asking.
    #[arg(skip)]
    is_setup: bool,
}

impl Args {
    pub fn for_setup(session: String, region: Option<String>, browser: portal::Browser) -> Self {
        let name = Template::standard();
        Self { session, write: true, sync: true, name, region, browser, is_setup: true }
    }
}

pub fn import(shell: &Shell, args: &Args) -> Result<()> {
    let portal = sign_in::portal_of_session(&Parsed::new(&shell.aws_files()?), &args.session)?;
    args.region
        .as_deref()
        .map(|name| region::check(name, region::Partition::of_region(&portal.region)))
        .transpose()?;
    write(shell, &portal, &assignments(shell, &portal, args)?, args)
}

pub fn write(
    shell: &Shell,
    portal: &Portal,
    assignments: &[Assignment],
    args: &Args,
) -> Result<()> {
    if assignments.is_empty() {
        output::note("this sign-in has no roles; its administrator can assign some");
    }
    // Read again, since a login may have taken minutes.
    let _lock = file::wait_for_lock(&shell.paths.state.join("import.lock"))?;
    let inputs = shell.aws_files()?;
    let parsed = Parsed::new(&inputs);
    if args.write || args.sync {
        note_names(shell, assignments);
    }
    let sections = sections(parsed.profiles(), portal, assignments, args);
    if args.sync {
        let new: Vec<_> = sections.into_iter().filter(|it| it.1).map(|(text, _)| text).collect();
        let (config, present) = (&inputs.aws_files.clone()?[0], parsed.profiles());
        let sync =
            Sync { shell, portal, config, present, assignments, shows_lines: !args.is_setup };
        return sync.run(&new, args.write);
    }
    if !args.write {
        output::raw(
            sections
                .iter()
                .map(|(text, _)| text.as_str())
                .collect::<Vec<_>>()
                .join("\n")
                .as_bytes(),
        );
        return Ok(());
    }
    let new: Vec<_> = sections
        .iter()
        .filter(|(_, is_new)| *is_new)
        .map(|(text, _)| format!("\n{text}"))
        .collect();
    user_file::edit(&shell.paths.aws_config, |bytes| {
        Ok((!new.is_empty()).then(|| edit::append(bytes, &new.concat())))
    })?;
    output::raw(new.concat().trim_start().as_bytes());
    let config = shell.paths.show(&shell.paths.aws_config);
    output::say(format!(
        "profiles added to {config}: {}; there already: {}",
        new.len(),
        sections.len() - new.len()
    ));
    Ok(())
}

fn note_names(shell: &Shell, assignments: &[Assignment]) {
    let mut accounts = match Accounts::load(&shell.paths) {
        Ok(accounts) => accounts,
        Err(problem) => return output::warning(problem.to_string()),
    };
    let known = accounts.names.clone();
    accounts
        .names
        .extend(assignments.iter().map(|it| (it.account_id.clone(), it.account_name.clone())));
    if accounts.names != known
        && let Err(problem) = accounts.save(&shell.paths)
    {
        output::warning(format!("the accounts' names are not noted: {problem}"));
    }
}

pub fn assignments(shell: &Shell, portal: &Portal, args: &Args) -> Result<Vec<Assignment>> {
    let list = || {
        let resolver = portal::resolver(shell, portal)?;
        let bar = output::progress("accounts", 0);
        let advance = |all: usize| {
            bar.set_length(all as u64);
            bar.inc(1);
        };
        daemon::block_on(sso::assignments(&resolver, portal, advance))
    };
    match list() {
        Err(mut problem) if matches!(problem.need.as_deref(), Some(Need::Portal(_))) => {
            if !(Person { shell, asked_to_log_in: args.is_setup, browser: &args.browser })
                .agrees(&problem)
            {
                problem.hint = format!(
                    "run `credkeep login --sso-session {}`",
                    text::printable(&text::shell_word(&args.session))
                );
                return Err(problem);
            }
            let _lock = portal::lock(shell, portal)?;
            list().or_else(|_| portal::sign_in(shell, portal, &args.browser).and_then(|()| list()))
        }
        listed => listed,
    }
}

/// Each assignment's section, and whether no profile has that role yet.
fn sections(
    present: &Profiles,
    portal: &Portal,
    assignments: &[Assignment],
    args: &Args,
) -> Vec<(String, bool)> {
    let mut taken: BTreeSet<String> =
        present.profiles.keys().chain(present.slips.keys()).cloned().collect();
    taken.insert("default".into());
    let region =
        args.region.as_ref().map(|region| format!("region = {region}\n")).unwrap_or_default();
    let mut sections = Vec::new();
    for assignment @ Assignment { account_id, role_name, .. } in assignments {
        // These go into the user's file, so anything but a plain id and name is left out.
        if !arn::is_account_id(account_id) || !arn::is_session_name(&format!("{role_name:_<2}")) {
            output::warning(format!(
                "the role {role_name} in {account_id} is left out for its name"
            ));
            continue;
        }
        let known = present.profiles.iter().find(|(_, it)| {
            (it.text("sso_session") == Some(&args.session)
                || it.text("sso_start_url") == Some(&portal.start_url))
                && (it.text("sso_account_id"), it.text("sso_role_name"))
                    == (Some(account_id), Some(role_name))
                && it.get("role_arn").is_none()
        });
        let stem = args.name.fill(&args.session, assignment);
        let mut names = [stem.clone(), format!("{stem}-{account_id}")]
            .into_iter()
            .chain((2..).map(|n| format!("{stem}-{account_id}-{n}")));
        let name = known
            .map(|(name, _)| name.clone())
            .or_else(|| names.find(|name| taken.insert(name.clone())));
        let header = profile_header(&name.unwrap_or_default(), File::Config);
        let session = &args.session;
        let text = format!(
            "{header}\nsso_session = {session}\nsso_account_id = {account_id}\nsso_role_name = {role_name}\n{region}"
        );
        sections.push((text, known.is_none()));
    }
    sections
}
