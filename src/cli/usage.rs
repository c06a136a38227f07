//! The help's groups of commands, and usage errors with tips for the habits that people bring from aws-vault and the AWS CLI.

use clap::CommandFactory;
use clap::error::{ContextKind, ContextValue, ErrorKind};

use super::Command;
use crate::model::text;

const GROUPS: [(&str, &[&str]); 8] = [
    ("Start here", &["setup", "switch", "hook"]),
    ("Use a profile", &["exec", "each", "env", "use", "console", "process"]),
    ("Sign in and out", &["login", "logout", "unlock", "lock"]),
    (
        "kubectl, databases and containers",
        &["token", "docker-helper", "container", "relay", "imds"],
    ),
    (
        "See what is going on",
        &["whoami", "list", "status", "check", "explain", "doctor", "regions"],
    ),
    ("Keys and profiles", &["add", "remove", "import", "rotate"]),
    ("Agents and other programs", &["agent", "allow", "grant", "revoke", "audit"]),
    ("The daemon and set-up", &["serve", "stop", "service", "completions"]),
];

/// A run builds only its own command's arguments, which shortens its start. This has them all.
pub fn whole() -> clap::Command {
    let mut root = Command::command();
    root.build();
    root
}

/// clap has headings for options, but none for commands.
fn grouped() -> clap::Command {
    let (root, mut listing) = (whole(), String::new());
    let (header, literal) = (root.get_styles().get_header(), root.get_styles().get_literal());
    for (title, names) in GROUPS {
        listing += &format!("\n{header}{title}:{header:#}\n");
        for command in names.iter().filter_map(|name| root.find_subcommand(name)) {
            let (name, about) =
                (command.get_name(), command.get_about().cloned().unwrap_or_default());
            listing += &format!("  {literal}{name:13}{literal:#}  {about}\n");
        }
    }
    let options = format!("\n{header}Options:{header:#}\n{{options}}{{after-help}}");
    root.help_template(format!("{{about}}\n\n{{usage-heading}} {{usage}}\n{listing}{options}"))
}

pub fn exit(error: clap::Error) -> ! {
    // clap quotes arguments as they are, so it fails again on ones that no terminal acts on.
    let escaped =
        std::env::args_os().map(|word| text::printable(&word.to_string_lossy()).into_owned());
    let mut error = grouped().try_get_matches_from(escaped).err().unwrap_or(error);
    if let Some(ContextValue::Strings(mut near)) =
        error.get(ContextKind::SuggestedSubcommand).cloned()
    {
        near.retain(|name| !["complete", "docker-credential", "man"].contains(&&**name));
        match near.is_empty() {
            true => error.remove(ContextKind::SuggestedSubcommand),
            false => error.insert(ContextKind::SuggestedSubcommand, ContextValue::Strings(near)),
        };
    }
    if let Some(tip) = tip(&error) {
        error.remove(ContextKind::SuggestedSubcommand);
        error.remove(ContextKind::SuggestedArg);
        error.insert(ContextKind::Suggested, ContextValue::StyledStrs(vec![tip.into()]));
    }
    error.exit()
}

fn tip(error: &clap::Error) -> Option<&'static str> {
    let command = std::env::args_os().nth(1)?;
    let unknown = error.get(ContextKind::InvalidArg).map(ToString::to_string).unwrap_or_default();
    Some(match (error.kind(), command.to_str()?) {
        (ErrorKind::UnknownArgument, _) if unknown == "--profile" => {
            "name a profile with no flag, as in `credkeep login dev`"
        }
        (ErrorKind::UnknownArgument, "exec") if !unknown.starts_with('-') => {
            "put -- before the command: `credkeep exec dev -- aws s3 ls`"
        }
        (ErrorKind::InvalidSubcommand, "export") => {
            "`credkeep env` prints variables, and `credkeep process` prints credentials"
        }
        (ErrorKind::InvalidSubcommand, "add") => {
            "say what to add: `credkeep add store NAME` for keys, or `connection` or `secret`"
        }
        _ => return None,
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_command_is_in_one_group() {
        let root = Command::command();
        let shown = root.get_subcommands().filter(|command| !command.is_hide_set());
        let mut shown: Vec<_> = shown.map(clap::Command::get_name).collect();
        let mut grouped: Vec<_> = GROUPS.iter().flat_map(|(_, names)| *names).copied().collect();
        shown.sort_unstable();
        grouped.sort_unstable();
        assert_eq!(grouped, shown);
    }
}
