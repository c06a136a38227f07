mod connection;
pub mod store;

use crate::client::{self, Shell};
use crate::model::{Problem, Result, Secret, text};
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
        What::Store { name } => store::add(shell, name_in("store", &name)?),
        What::Secret { name } => add_secret(shell, name_in("keyring", &name)?),
    }
}

/// People give the whole id, `store:ci`, as readily as its name.
fn name_in<'a>(kind: &str, text: &'a str) -> Result<&'a str> {
    check_name(text.strip_prefix(kind).and_then(|rest| rest.strip_prefix(':')).unwrap_or(text))
}

/// A name must survive a section header and a line of the settings file.
pub fn check_name(name: &str) -> Result<&str> {
    if name.is_empty()
        || name.len() > 128
        || name.trim() != name
        || name.contains(['[', ']', '"', '\''])
        || text::printable(name) != name
    {
        let hint = "use up to 128 characters, without brackets, quotes or control characters";
        return Err(Problem::invalid("that cannot be a name", hint));
    }
    Ok(name)
}

pub fn secret_item(name: &str) -> String {
    format!("secret:{name}")
}

fn add_secret(shell: &Shell, name: &str) -> Result<()> {
    let secret = match shell.on_terminal() {
        true => prompt::ask_hidden("Secret")?,
        false => Secret::new(prompt::read_stdin()?.expose().trim_end_matches(['\r', '\n'])),
    };
    if secret.expose().is_empty() {
        return Err(Problem::invalid(
            "the secret is empty",
            "pipe it in, or run this on a terminal",
        ));
    }
    client::store::set(shell, &secret_item(name), &secret)?;
    output::line(format!("stored keyring:{name}"));
    Ok(())
}
