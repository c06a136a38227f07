//! `agent`: its name, its variables, and the settings of its sandbox.

use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::{Value, json};

use crate::client::Shell;
use crate::launch::exports;
use crate::model::control::{Client, SandboxPaths};
use crate::model::{Problem, Result};
use crate::platform::env::AGENT;
use crate::settings::connection::Origin;

const LONGEST_NAME: usize = 32;

fn is_name_char(c: char) -> bool {
    c.is_ascii_alphanumeric() || "-_".contains(c)
}

/// In lower case, since it names a folder.
pub fn parse_name(text: &str) -> Result<String, &'static str> {
    let is_sound = text.len() <= LONGEST_NAME
        && text.starts_with(|c: char| c.is_ascii_alphanumeric())
        && text.chars().all(is_name_char);
    is_sound
        .then(|| text.to_ascii_lowercase())
        .ok_or("use up to 32 letters, digits, - or _, and start with a letter or digit")
}

/// For an agent that was given none: its program's, and then that with numbers.
pub fn names_for(program: &Path) -> impl Iterator<Item = String> + use<> {
    let stem = program.file_stem().unwrap_or_default().to_string_lossy();
    let stem: String = stem.chars().filter(|c| is_name_char(*c)).take(LONGEST_NAME - 4).collect();
    let stem = parse_name(&stem).unwrap_or("agent".into());
    [stem.clone()].into_iter().chain((2..100).map(move |number| format!("{stem}-{number}")))
}

/// credkeep's notes have the shell's earlier keys, and lead to the user's files.
fn is_withheld(name: &str) -> bool {
    let sounds_secret =
        || ["SECRET", "TOKEN", "PASSPHRASE", "PASSWORD"].iter().any(|word| name.contains(word));
    (name.starts_with("CREDKEEP_")
        && name != "CREDKEEP_HOME"
        && !name.starts_with("CREDKEEP_TEST_"))
        || (["AWS_", "CODEARTIFACT_", "ACTIONS_ID_"].iter().any(|start| name.starts_with(start))
            && sounds_secret())
}

pub fn give_to(command: &mut Command, shell: &Shell, client: &Client, name: &str) -> Result<()> {
    let changes = exports::to_use(shell, client);
    let given = exports::applied(&changes, &shell.actual);
    exports::apply_to(command, shell, changes);
    for (variable, _) in given.iter().filter(|it| is_withheld(it.0)) {
        command.env_remove(variable);
    }
    for origin in shell.settings()?.connections.values().flatten().flat_map(|it| it.origins()) {
        if let Origin::Variable(variable) = origin {
            command.env_remove(variable);
        }
    }
    // An SDK whose process fails must not go on to this machine's own role.
    command.env(AGENT, name).env("AWS_EC2_METADATA_DISABLED", "true");
    // object_store ignores that. Nothing can listen on this port.
    command.env("AWS_METADATA_ENDPOINT", "http://127.0.0.1:0");
    Ok(())
}

/// In the form of Anthropic's sandbox runtime, which needs the other fields too.
pub fn sandbox_settings(SandboxPaths { hidden, shown }: &SandboxPaths) -> Result<Value> {
    let is_pattern =
        |path: &&PathBuf| path.to_str().is_none_or(|it| it.contains(['*', '?', '[', ']']));
    if let Some(path) = hidden.iter().chain(shown).find(is_pattern) {
        let message = format!(
            "a sandbox would not take {} as it is, and so would not hide it",
            path.display()
        );
        return Err(Problem::invalid(message, "rename it, to UTF-8 with no * ? [ or ]"));
    }
    Ok(json!({
        "filesystem": {"denyRead": hidden, "allowRead": shown, "allowWrite": ["."], "denyWrite": hidden},
        "network": {"allowedDomains": ["*.amazonaws.com"], "deniedDomains": []},
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_program_gives_sound_names() {
        let first = |program: &str| names_for(program.as_ref()).next().unwrap();
        assert_eq!(["/bin/Claude", "../-é", ""].map(first), ["claude", "agent", "agent"]);
        assert!(names_for("x".repeat(99).as_ref()).all(|it| parse_name(&it).is_ok()));
        assert!(["../x", "a/b", ".a", ""].iter().all(|it| parse_name(it).is_err()));
    }

    #[test]
    fn only_what_leads_to_aws_is_withheld() {
        assert!(
            ["CREDKEEP_PREVIOUS_AWS_PROFILE", "AWS_VAULT_FILE_PASSPHRASE"]
                .into_iter()
                .all(is_withheld)
        );
        assert!(!["AWS_REGION", "CREDKEEP_HOME", "GITHUB_TOKEN"].into_iter().any(is_withheld));
    }
}
