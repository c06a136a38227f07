mod connection;

use std::io::IsTerminal;

use serde_json::Value;

use crate::store::command;
use crate::store::keys::{self, check_name, secret_item};

use crate::client::Shell;
use crate::model::{Problem, Result, Secret, Time};
use crate::terminal::{output, prompt};

/// Add a connection, stored keys or a secret
#[derive(clap::Args)]
#[command(
    after_help = "Examples:\n  credkeep add store ci\n  credkeep add connection billing < billing.json\n  credkeep add secret okta"
)]
pub struct Args {
    #[command(subcommand)]
    what: What,
}

#[derive(clap::Subcommand)]
enum What {
    Connection(Box<connection::Args>),
    /// Put long-term keys in the store, from a hidden prompt or stdin; it replaces earlier ones
    #[command(after_help = "Example:\n  credkeep add store ci < accessKeys.csv")]
    Store {
        name: String,
    },
    /// Put a secret in the store, for a connection to name as keyring:NAME
    #[command(after_help = "Example:\n  credkeep add secret okta")]
    Secret {
        name: String,
    },
}

pub fn run(shell: &Shell, args: Args) -> Result<()> {
    match args.what {
        What::Connection(args) => connection::add(shell, &args),
        What::Store { name } => add_keys(shell, name_in("store", &name)?),
        What::Secret { name } => add_secret(shell, name_in("keyring", &name)?),
    }
}

/// People give the whole id, `store:ci`, as readily as its name.
fn name_in<'a>(kind: &str, text: &'a str) -> Result<&'a str> {
    check_name(text.strip_prefix(kind).and_then(|rest| rest.strip_prefix(':')).unwrap_or(text))
}

fn add_secret(shell: &Shell, name: &str) -> Result<()> {
    let secret = match std::io::stdin().is_terminal() {
        true => prompt::ask_hidden("Secret")?,
        false => Secret::new(prompt::read_stdin()?.expose().trim_end_matches(['\r', '\n'])),
    };
    if secret.expose().is_empty() {
        return Err(Problem::invalid(
            "the secret is empty",
            "pipe it in, or run this on a terminal",
        ));
    }
    command::set(shell, &secret_item(name), &secret)?;
    output::line(format!("stored keyring:{name}"));
    Ok(())
}

fn add_keys(shell: &Shell, name: &str) -> Result<()> {
    if std::io::stdin().is_terminal() {
        let id = prompt::ask_hidden("Access key ID")?;
        let keys = keys::checked(id.expose(), prompt::ask_hidden("Secret access key")?.expose())?;
        return command::save_keys(shell, name, &keys, None);
    }
    let input = prompt::read_stdin()?;
    let json: Value = serde_json::from_str(input.expose()).unwrap_or_default();
    let made = json.get("AccessKey").unwrap_or(&json)["CreateDate"].as_str().and_then(Time::parse);
    command::save_keys(shell, name, &keys::parse(input.expose())?, made)
}
