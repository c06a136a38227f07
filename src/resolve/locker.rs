//! The encrypted store, which the daemon keeps open from `unlock` to `lock`.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use tokio::sync::Mutex;

use crate::model::step::Command;
use crate::model::{Need, Problem, Result, Secret};
use crate::platform::file::{self, Stamp};
use crate::platform::state::Stored;
use crate::platform::store_file::{self, Items};
use crate::platform::{Paths, os};

#[derive(Default)]
pub struct Locker {
    /// The setting `passphrase_command`, by the path of the settings file.
    pub commands: RefCell<BTreeMap<PathBuf, Option<Command>>>,
    state: Mutex<State>,
    /// Held while that command runs.
    asking: Mutex<()>,
}

#[derive(Default)]
enum State {
    #[default]
    Unopened,
    /// By a person, so no `passphrase_command` opens it by itself.
    Locked,
    Open(Opened),
}

struct Opened {
    passphrase: Secret,
    items: Items,
    stamp: Stamp,
}

fn locked() -> Problem {
    Problem::needs(Need::Passphrase, "the store is locked")
}

/// The first line, as `pass` has it.
pub fn passphrase_in(text: &[u8]) -> Result<Secret> {
    let line = str::from_utf8(text).unwrap_or_default().lines().next().unwrap_or_default().trim();
    let empty =
        || Problem::invalid("the passphrase is empty, or is not UTF-8", "give one on one line");
    (!line.is_empty()).then(|| Secret::new(line)).ok_or_else(empty)
}

async fn off_the_loop<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let done = tokio::task::spawn_blocking(work).await;
    os::release_memory();
    done.map_err(|_| Problem::failed("the daemon stopped while it opened the store", "try again"))?
}

async fn open(paths: &Arc<Paths>, passphrase: Secret) -> Result<(Opened, Option<String>)> {
    let (paths, stamp) = (paths.clone(), file::stamp_of(&Items::path(paths)));
    let (items, note) = {
        let passphrase = passphrase.clone();
        off_the_loop(move || store_file::open(&paths, &passphrase)).await?
    };
    note.iter().for_each(|note| tracing::warn!("{note}"));
    Ok((Opened { passphrase, items, stamp }, note))
}

async fn save(paths: &Arc<Paths>, passphrase: Secret, items: Items) -> Result<Opened> {
    let paths = paths.clone();
    off_the_loop(move || {
        store_file::save(&paths, &passphrase, &items)?;
        // From the disk, so that what is served is what a restart would find.
        let (stamp, (items, _)) =
            (file::stamp_of(&Items::path(&paths)), store_file::open(&paths, &passphrase)?);
        Ok(Opened { passphrase, items, stamp })
    })
    .await
}

/// As the file is now: it may have been restored, or have got another passphrase.
async fn current<'a>(state: &'a mut State, paths: &Arc<Paths>) -> Result<&'a mut Opened> {
    if !store_file::exists(paths) {
        *state = State::Unopened;
    }
    let State::Open(opened) = state else { return Err(locked()) };
    if opened.stamp != file::stamp_of(&Items::path(paths)) {
        let again = open(paths, opened.passphrase.clone()).await;
        *opened =
            again.map_err(|problem| if problem.need.is_some() { locked() } else { problem })?.0;
    }
    Ok(opened)
}

impl Locker {
    /// Makes the store if there is none. Gives a note if it had to be mended.
    pub async fn unlock(&self, paths: &Arc<Paths>, passphrase: Secret) -> Result<Option<String>> {
        let mut state = self.state.lock().await;
        let (opened, note) = match store_file::exists(paths) {
            true => open(paths, passphrase).await?,
            false => (save(paths, passphrase, Items::default()).await?, None),
        };
        *state = State::Open(opened);
        Ok(note)
    }

    pub fn needs_a_person(&self, paths: &Paths) -> bool {
        match self.state.try_lock().as_deref() {
            Ok(State::Locked) => true,
            Ok(State::Unopened) => {
                !matches!(self.commands.borrow().get(&paths.settings), Some(Some(_)))
            }
            _ => false,
        }
    }

    pub async fn lock(&self) {
        *self.state.lock().await = State::Locked;
    }

    /// Opens it with the `passphrase_command`, unless a person has locked it. A failure waits for a
    /// person, since each run may show a dialog.
    pub async fn open_by_command(
        &self,
        paths: &Arc<Paths>,
        run: impl AsyncFnOnce(&Command) -> Result<file::Bytes>,
    ) -> Result<()> {
        let is_unopened = async || matches!(*self.state.lock().await, State::Unopened);
        let command = self.commands.borrow().get(&paths.settings).cloned().flatten();
        let Some(command) = command.filter(|_| store_file::exists(paths)) else { return Ok(()) };
        if !is_unopened().await {
            return Ok(());
        }
        let _only = self.asking.lock().await;
        if !is_unopened().await {
            return Ok(());
        }
        let passphrase = run(&command).await.and_then(|output| passphrase_in(&output));
        let mut state = self.state.lock().await;
        if matches!(*state, State::Unopened) {
            let opened = async { open(paths, passphrase?).await }.await;
            *state = State::Locked;
            let why = |it: Problem| Problem {
                message: format!("the store is locked: {}", it.message),
                ..locked()
            };
            *state = State::Open(opened.map_err(why)?.0);
        }
        Ok(())
    }

    pub async fn read<T>(&self, paths: &Arc<Paths>, read: impl FnOnce(&Items) -> T) -> Result<T> {
        Ok(read(&current(&mut *self.state.lock().await, paths).await?.items))
    }

    /// `None` deletes the item.
    pub async fn write(
        &self,
        paths: &Arc<Paths>,
        name: String,
        secret: Option<Secret>,
    ) -> Result<()> {
        let mut state = self.state.lock().await;
        let opened = current(&mut state, paths).await?;
        let mut next = opened.items.clone();
        match secret {
            Some(secret) => next.items.insert(name, secret),
            None => next.items.remove(&name),
        };
        *opened = save(paths, opened.passphrase.clone(), next).await?;
        Ok(())
    }
}
