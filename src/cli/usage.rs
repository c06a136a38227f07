//! Usage errors, with tips for the habits that people bring from aws-vault and the AWS CLI.

use clap::Parser;
use clap::error::{ContextKind, ContextValue, ErrorKind};

use super::Command;
use crate::model::text;

pub fn exit(error: clap::Error) -> ! {
    // clap quotes arguments as they are, so it fails again on ones that no terminal acts on.
    let escaped =
        std::env::args_os().map(|word| text::printable(&word.to_string_lossy()).into_owned());
    let mut error = Command::try_parse_from(escaped).err().unwrap_or(error);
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
