//! Gets the store's passphrase to the daemon.

use crate::client::turn::Turn;
use crate::client::{self, Shell, job};
use crate::model::{Need, Problem, Result, Secret, call};
use crate::platform::state::Stored;
use crate::resolve::process;
use crate::store::index::Index;
use crate::store::open_store::passphrase_in;
use crate::store::store_file;
use crate::terminal::prompt;

const TRIES: usize = 3;

/// Opens the store unless it is open, and makes it if there is none. The passphrase is that of the
/// `passphrase_command`, else what is `piped`, else what the person types.
pub fn unlock(shell: &Shell, piped: impl FnOnce() -> Result<Option<Secret>>) -> Result<()> {
    let locked = match send(shell, None) {
        Err(problem) if problem.need.is_some() => problem,
        open => return open,
    };
    if let Some(command) = shell.settings()?.passphrase_command {
        let printed = job::output_of(shell, &process::job("passphrase_command", &command, &[])?)?;
        return send(shell, Some(passphrase_in(&printed)?)).map_err(|problem| match problem.need {
            Some(_) => Problem::invalid(problem.message, "check what passphrase_command prints"),
            None => problem,
        });
    }
    if let Some(piped) = piped()?.filter(|it| !it.expose().is_empty() || !shell.has_terminal()) {
        return send(shell, Some(passphrase_in(piped.expose().as_bytes())?));
    }
    if !shell.has_terminal() {
        return Err(locked);
    }
    let mut tries = 1;
    loop {
        match typed(shell).and_then(|passphrase| send(shell, Some(passphrase))) {
            Err(problem) if problem.need.is_some() && tries < TRIES => {
                prompt::tell(&problem.message)
            }
            result => return result,
        }
        tries += 1;
    }
}

fn typed(shell: &Shell) -> Result<Secret> {
    let _turn = Turn::take(shell, "");
    if store_file::exists(&shell.paths) {
        return prompt::ask_hidden("Passphrase of the store");
    }
    let path = shell.paths.show(&store_file::Items::path(&shell.paths));
    prompt::tell(&format!(
        "Keys will be kept in {path}. Nothing can open it without its passphrase."
    ));
    let first = prompt::ask_hidden("New passphrase")?;
    match first == prompt::ask_hidden("The same again")? {
        true => passphrase_in(first.expose().as_bytes()),
        false => Err(Problem::needs(Need::Passphrase, "the two passphrases differ")),
    }
}

/// Lists the items that the index lacks: those of a file from another machine, or of a killed write.
fn send(shell: &Shell, passphrase: Option<Secret>) -> Result<()> {
    client::call(shell, call::Unlock(passphrase))?;
    // Asked again under the lock, so that an item that is being removed does not come back.
    let (mut index, _lock) = Index::lock(&shell.paths)?;
    let mut names = client::call(shell, call::Unlock(None))?;
    names.retain(|name| !index.items.contains_key(name));
    names.iter().for_each(|name| index.list(name, true));
    if names.is_empty() { Ok(()) } else { index.save(&shell.paths) }
}
