//! `import profile`: a profile's keys go into the store.

use crate::client::Shell;
use crate::model::{Problem, Result, text};
use crate::platform::state::Stored;
use crate::platform::user_file;
use crate::profile::keys::{ACCESS_KEY_ID, SECRET_ACCESS_KEY};
use crate::profile::{File, Profiles, Section, edit};
use crate::rotate::key_ages::KeyAges;
use crate::source::Parsed;
use crate::store::keys::{StoredKeys, check_name, item_name};
use crate::store::{command, keys};
use crate::terminal::output;

/// Copy a profile's keys into the store, as store:NAME
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep import profile ci --move")]
pub struct Args {
    /// The profile
    name: String,
    /// Then take them out of the file; the profile goes on working, from the store
    #[arg(long = "move")]
    take: bool,
}

pub fn import(shell: &Shell, args: &Args) -> Result<()> {
    let (name, inputs) = (check_name(&args.name)?, shell.aws_files()?);
    let parsed = Parsed::new(&inputs);
    let section = parsed.profiles().profiles.get(name).ok_or_else(|| {
        Problem::invalid(
            format!("profile:{name} does not exist"),
            "`credkeep list --all` shows the profiles",
        )
    })?;
    let keys = keys_of(name, section)?;
    if args.take {
        check_move(parsed.profiles(), name, section)?;
        let has_key = |file| {
            [ACCESS_KEY_ID, SECRET_ACCESS_KEY]
                .iter()
                .any(|key| section.get(key).is_some_and(|it| it.spot.file == file))
        };
        let files = [
            (&shell.paths.aws_config, File::Config),
            (&shell.paths.aws_credentials, File::Credentials),
        ];
        files
            .iter()
            .filter(|it| has_key(it.1))
            .try_for_each(|it| user_file::check_writable(it.0))?;
    }
    let stored = command::get(shell, &item_name(name))?;
    if stored.is_some_and(|stored| StoredKeys::parse(&stored).as_ref() != Some(&keys)) {
        let hint = format!(
            "run `credkeep remove store {}` first, if they are to go",
            text::shell_word(name)
        );
        return Err(Problem::invalid(format!("store:{name} exists, with other keys"), hint));
    }
    let made = KeyAges::load(&shell.paths).ok().and_then(|ages| ages.of_key(&keys.access_key_id));
    command::save_keys(shell, name, &keys, made)?;
    if !args.take {
        return Ok(());
    }
    let (paths, read) = (&shell.paths, inputs.aws_files.as_ref().map_err(Clone::clone)?);
    for ((path, kind), read) in
        [(&paths.aws_config, File::Config), (&paths.aws_credentials, File::Credentials)]
            .into_iter()
            .zip(read)
    {
        user_file::edit(path, |bytes| {
            // The keyring may have taken a while, and newer keys in the file are in no store.
            if bytes != read.as_slice() {
                return Err(Problem::failed(
                    format!("{} changed meanwhile", paths.show(path)),
                    "run the command again",
                ));
            }
            Ok(edit::remove_keys(bytes, kind, name, &[ACCESS_KEY_ID, SECRET_ACCESS_KEY]))
        })?;
    }
    output::line(format!("took the keys out of profile:{name}"));
    let line =
        format!("credential_process = credkeep process {}", text::shell_word(&item_name(name)));
    output::note(format!("for SDKs that read the profile without credkeep, add: {line}"));
    Ok(())
}

fn keys_of(name: &str, section: &Section) -> Result<StoredKeys> {
    if let Some(fault) = &section.fault {
        let message =
            format!("profile:{name} has a bad line: {} (line {})", fault.message, fault.spot.line);
        return Err(Problem::invalid(message, &fault.hint));
    }
    if section.given("aws_session_token").or(section.given("aws_security_token")).is_some() {
        return Err(keys::temporary());
    }
    match (section.given(ACCESS_KEY_ID), section.given(SECRET_ACCESS_KEY)) {
        (Some(id), Some(secret)) if !id.shadows && !secret.shadows => {
            Ok(StoredKeys::new(id.value.clone(), secret.value.clone()))
        }
        (Some(_), Some(_)) => Err(Problem::invalid(
            format!("profile:{name} has keys in both AWS files"),
            "keep one pair",
        )),
        _ => Err(Problem::invalid(
            format!("profile:{name} has no key pair"),
            "`credkeep add store NAME` takes keys from a prompt",
        )),
    }
}

/// Keys in a file outrank other sources and stop a chain. Stored keys do neither.
fn check_move(profiles: &Profiles, name: &str, section: &Section) -> Result<()> {
    let is_source = profiles
        .profiles
        .iter()
        .any(|(other, it)| other != name && it.text("source_profile") == Some(name));
    let rivals = ["credential_process", "login_session", "sso_session", "sso_start_url"]
        .into_iter()
        .chain(is_source.then_some("role_arn"));
    match { rivals }.find(|key| section.get(key).is_some()) {
        None => Ok(()),
        Some(key) => Err(Problem::invalid(
            format!(
                "without its keys, the {key} of profile:{name} would count, and the identity could change"
            ),
            format!("move {key} to a profile of its own first"),
        )),
    }
}
