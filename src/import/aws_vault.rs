//! `import aws-vault`: its keys go into the store.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use crate::client::Shell;
use crate::model::{Problem, Result, text};
use crate::platform::file::{self, Bytes};
use crate::platform::state::Stored;
use crate::platform::user_file;
use crate::profile::edit;
use crate::resolve::process;
use crate::source::{Inputs, aws_vault};
use crate::store::index::Index;
use crate::store::keys::{StoredKeys, check_name, item_name};
use crate::store::{command, keys};
use crate::terminal::{output, prompt};

/// With the first, aws-vault takes itself to be nested. With the others it would call STS.
const MISLEADING: [&str; 3] = ["AWS_VAULT", "AWS_ROLE_ARN", "AWS_MFA_SERIAL"];

/// Copy every long-term key from aws-vault, and list the profiles whose meaning would differ
#[derive(clap::Args)]
#[command(after_help = "Example:\n  credkeep import aws-vault")]
pub struct Args {
    /// Have every profile inherit from [default], as in aws-vault, without asking
    #[arg(long)]
    inherit_default: bool,
}

struct AwsVault<'a> {
    shell: &'a Shell,
    program: PathBuf,
    /// With no profiles, it gives the keys themselves, and assumes no role with them.
    empty_config: tempfile::TempPath,
}

impl AwsVault<'_> {
    /// It has the terminal, since a backend may ask for its password.
    fn run(&self, arguments: &[&str]) -> Result<Bytes> {
        let mut command = Command::new(&self.program);
        command
            .env_clear()
            .envs(self.shell.env.iter().filter(|(name, _)| !MISLEADING.contains(name)));
        command.args(arguments).env("AWS_CONFIG_FILE", &self.empty_config);
        let ran = command.stdin(Stdio::inherit()).stderr(Stdio::inherit()).output();
        let ran = ran.map_err(|error| file::problem("run", &self.program, &error))?;
        let message = format!("`aws-vault {}` failed ({})", arguments[0], ran.status);
        let failed =
            || Problem::failed(message, "see what it printed; this takes aws-vault 7 or later");
        Some(Bytes::new(ran.stdout)).filter(|_| ran.status.success()).ok_or_else(failed)
    }

    fn copy(&self, name: &str) -> Result<()> {
        let printed =
            self.run(&["export", "--no-session", "--format=json", "--", check_name(name)?])?;
        let keys = process::parse(&printed).map_err(|why| {
            Problem::failed(
                format!("aws-vault's output {why}"),
                "run `aws-vault export` to see why",
            )
        })?;
        if keys.session_token.is_some() {
            return Err(keys::temporary());
        }
        let keys = StoredKeys::new(keys.access_key_id, keys.secret_access_key);
        let (shell, item) = (self.shell, item_name(name));
        let is_listed = Index::load(&shell.paths)?.items.contains_key(&item);
        match command::get(shell, &item)?.map(|it| StoredKeys::parse(&it).as_ref() == Some(&keys)) {
            Some(true) if is_listed => output::line(format!("{item} has these keys already")),
            Some(false) => {
                let hint = format!(
                    "those may be newer, as after a rotation; remove them only if `credkeep check {}` fails",
                    text::shell_word(&item)
                );
                return Err(Problem::invalid(format!("{item} exists, with other keys"), hint));
            }
            _ => command::save_keys(shell, name, &keys, None)?,
        }
        Ok(())
    }
}

pub fn import(shell: &Shell, args: &Args) -> Result<()> {
    let search = shell.env.get_os("PATH").unwrap_or_default();
    let program = file::find_program("aws-vault", search, &shell.paths.home).ok_or_else(|| {
        Problem::failed("aws-vault is not on PATH", "only it can read its keys, so put it there")
    })?;
    let empty = tempfile::NamedTempFile::new();
    let empty =
        empty.map_err(|error| file::problem("create a file in", &std::env::temp_dir(), &error))?;
    let vault = AwsVault { shell, program, empty_config: empty.into_temp_path() };
    let listed = vault.run(&["list", "--credentials"])?;
    let listed = String::from_utf8_lossy(&listed);
    let names: Vec<_> = listed.lines().filter(|name| !name.is_empty()).collect();
    if names.is_empty() {
        output::note("aws-vault has no keys; if it has several backends, set AWS_VAULT_BACKEND");
    }
    let mut failures = 0;
    for name in &names {
        match vault.copy(name) {
            Ok(()) => {}
            Err(problem) if problem.need.is_some() => return Err(problem),
            Err(problem) => {
                failures += 1;
                output::error(&problem.within(format_args!("\"{name}\" is not copied")));
            }
        }
    }
    offer_inheritance(shell, args.inherit_default)?;
    let differences = aws_vault::differences(&inputs(shell)?);
    output::line(match differences.is_empty() {
        true => "every profile means what it does to aws-vault",
        false => "these differ from what aws-vault makes of them:",
    });
    differences.iter().for_each(|(id, how)| output::line(format!("  {id}: {how}")));
    if failures > 0 {
        let message = format!("{failures} of {} keys are not copied", names.len());
        return Err(Problem::failed(message, "see the errors above; nothing was replaced"));
    }
    Ok(())
}

fn inputs(shell: &Shell) -> Result<Inputs> {
    let (settings, keyring) = (shell.settings()?.into(), Index::load(&shell.paths));
    Ok(Inputs { settings, keyring, ..shell.aws_files()? })
}

fn offer_inheritance(shell: &Shell, is_asked_for: bool) -> Result<()> {
    let inputs = inputs(shell)?;
    let lost = aws_vault::lost_from_default(&inputs).len();
    let is_wanted = || {
        output::say(format!(
            "In aws-vault, {lost} of your profiles take their endpoint or a setting of their identity from [default]. In the AWS CLI none does."
        ));
        if !shell.on_terminal() {
            output::note("to have credkeep do as aws-vault does, add --inherit-default");
        }
        shell.on_terminal() && prompt::confirm("Do as aws-vault does?")
    };
    if inputs.settings.inherit_default || !(is_asked_for || (lost > 0 && is_wanted())) {
        return Ok(());
    }
    let _lock = file::wait_for_lock(&shell.paths.settings_lock())?;
    user_file::edit(&shell.paths.settings, |bytes| {
        Ok(Some(edit::append(bytes, "[settings]\ninherit_default = true\n")))
    })?;
    output::line(format!("set inherit_default in {}", shell.paths.show(&shell.paths.settings)));
    Ok(())
}
