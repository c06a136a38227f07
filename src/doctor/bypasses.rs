//! What is left that a program could do otherwise than meant, even under `env` or `exec`.

use super::{Findings, Severity};
use crate::client::Shell;
use crate::platform::env::SHELL_ID;
use crate::platform::{file, notices};
use crate::profile::{self, encoding, keys, regular, view};

/// What cron gives a job.
const BARE_PATH: &str = "/usr/bin:/bin";

pub fn examine(shell: &Shell, findings: &mut Findings) {
    let (env, paths) = (&shell.actual, &shell.paths);
    let read = |path: &std::path::Path| file::read(path).ok().flatten().unwrap_or_default();
    let (config, credentials) = (read(&paths.aws_config), read(&paths.aws_credentials));
    let mut note = |code, message: String, fix| findings.add(Severity::Note, code, message, fix);

    // polars takes the first keys in this file, whatever the variables say.
    let usual = paths.home.join(".aws/credentials");
    let profiles = profile::parse(&[], &read(&usual)).profiles;
    let first = profiles.values().filter_map(|it| Some(it.given(keys::ACCESS_KEY_ID)?.spot.line));
    if let Some(line) = first.min().filter(|_| !env.is_exported("AWS_ACCESS_KEY_ID")) {
        note(
            "plain_keys",
            format!(
                "{}:{line} has plain keys, which programs such as polars read past credkeep",
                paths.show(&usual)
            ),
            "start those with `credkeep exec PROFILE --keys`, or run `credkeep import profile NAME --move`",
        );
    }
    for line in view::withheld(&config) {
        note(
            "withheld_setting",
            format!(
                "{}:{line} looks like a secret, so programs under credkeep do not see it",
                paths.show(&paths.aws_config)
            ),
            "run the tool that needs it outside credkeep",
        );
    }
    if let Some(line) = regular::first_irregular_line(&encoding::with_plain_newlines(&config)) {
        note(
            "summarized_config",
            format!(
                "SDKs would not read {}:{line} as credkeep does, so programs get a summary of the file, and can save only settings",
                paths.show(&paths.aws_config)
            ),
            "mend that line, which may be repeated or indented",
        );
    }
    for (path, _) in notices::rescued(paths) {
        note(
            "rescued_file",
            format!("{} has a save that did not reach your files", paths.show(&path)),
            "copy what you need from it, then delete it",
        );
    }

    let parsed = profile::parse(&config, &credentials);
    if parsed.credentials_are_irregular {
        note(
            "hidden_credentials",
            format!(
                "SDKs cannot read {}, so programs under credkeep cannot save keys there",
                paths.show(&paths.aws_credentials)
            ),
            "save it as UTF-8 with no BOM, and mend what `credkeep list --all` names",
        );
    }
    // Windows gives every program the user's PATH.
    let is_on_bare_path =
        cfg!(windows) || file::find_program("credkeep", BARE_PATH.as_ref(), &paths.home).is_some();
    let commands = parsed
        .profiles
        .iter()
        .filter_map(|(name, section)| Some((name, section.text("credential_process")?)));
    let mut by_name =
        commands.filter(|(_, line)| line.split_whitespace().next() == Some("credkeep"));
    if let Some((name, _)) = by_name.next().filter(|_| !is_on_bare_path) {
        note(
            "bare_program",
            format!(
                "the profile {name} runs credkeep by its name, which an IDE or cron may not find"
            ),
            "write the whole path, which `command -v credkeep` prints",
        );
    }
    let exported = env.get("AWS_REGION").filter(|_| env.is_exported("AWS_REGION"));
    let differs = |(name, section): (&String, &profile::Section)| {
        env.get(SHELL_ID) != Some(&format!("profile:{name}"))
            && section.text("region").is_some_and(|region| Some(region) != exported)
    };
    if let Some(region) = exported.filter(|_| parsed.profiles.iter().any(differs)) {
        note(
            "exported_region",
            format!("a program here that names another profile gets {region}, not its own region"),
            "give it the region too, or set `export_region = false`",
        );
    }
}
