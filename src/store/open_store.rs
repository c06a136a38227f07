//! The encrypted store, which the daemon keeps open from `unlock` to `lock`.

use std::cell::RefCell;

use std::sync::Arc;

use tokio::sync::Mutex;

use super::store_file::{self, Items};
use crate::model::step::Command;
use crate::model::{Need, Problem, Result, Secret};
use crate::platform::file::{self, Stamp};
use crate::platform::state::Stored;
use crate::platform::{Paths, os};

#[derive(Default)]
pub struct OpenStore {
    news: RefCell<News>,
    state: Mutex<State>,
    /// Held while that command runs.
    asking: Mutex<()>,
}

/// What opening the file has found, since a command last asked.
#[derive(Default)]
pub struct News {
    pub notes: Vec<String>,
    /// It has other items than those that were served from it.
    pub is_replaced: bool,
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

pub fn locked() -> Problem {
    Problem::needs(Need::Passphrase, "the store is locked")
}

/// The first line, as `pass` has it.
pub fn passphrase_in(text: &[u8]) -> Result<Secret> {
    let line = str::from_utf8(text).unwrap_or_default().lines().next().unwrap_or_default().trim();
    let empty =
        || Problem::invalid("the passphrase is empty, or is not UTF-8", "give one on one line");
    (!line.is_empty()).then(|| Secret::new(line)).ok_or_else(empty)
}

/// The passphrase takes much memory, for a moment.
async fn off_the_loop<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    let done = file::off_the_loop(work).await;
    os::release_memory();
    done
}

async fn stamp(paths: &Paths) -> Result<Stamp> {
    let path = Items::path(paths);
    file::off_the_loop(move || Ok(file::stamp_of(&path))).await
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

impl OpenStore {
    async fn open(&self, state: &mut State, paths: &Arc<Paths>, passphrase: Secret) -> Result<()> {
        let (own, paths, stamp) = (passphrase.clone(), paths.clone(), stamp(paths).await?);
        let (items, note) = off_the_loop(move || store_file::open(&paths, &own)).await?;
        let mut news = self.news.borrow_mut();
        news.notes.extend(note.inspect(|note| tracing::warn!("{note}")));
        news.is_replaced |= matches!(state, State::Open(before) if before.items != items);
        *state = State::Open(Opened { passphrase, items, stamp });
        Ok(())
    }

    /// As the file is now: it may have been restored, or have got another passphrase.
    async fn current<'a>(
        &self,
        state: &'a mut State,
        paths: &Arc<Paths>,
    ) -> Result<&'a mut Opened> {
        if !store_file::exists_off_the_loop(paths).await? {
            *state = State::Unopened;
        }
        if let State::Open(opened) = state
            && opened.stamp != stamp(paths).await?
        {
            let passphrase = opened.passphrase.clone();
            let again = self.open(state, paths, passphrase).await;
            again.map_err(|problem| if problem.need.is_some() { locked() } else { problem })?;
        }
        if let State::Open(opened) = state { Ok(opened) } else { Err(locked()) }
    }

    /// Makes the store if there is none.
    pub async fn unlock(&self, paths: &Arc<Paths>, passphrase: Secret) -> Result<()> {
        let mut state = self.state.lock().await;
        if store_file::exists_off_the_loop(paths).await? {
            return self.open(&mut state, paths, passphrase).await;
        }
        *state = State::Open(save(paths, passphrase, Items::default()).await?);
        Ok(())
    }

    pub fn take_news(&self) -> News {
        self.news.take()
    }

    pub fn needs_a_person(&self, passphrase_command: Option<&Command>) -> bool {
        match self.state.try_lock().as_deref() {
            Ok(State::Locked) => true,
            Ok(State::Unopened) => passphrase_command.is_none(),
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
        command: Option<&Command>,
        run: impl AsyncFnOnce(&Command) -> Result<file::Bytes>,
    ) -> Result<()> {
        let is_unopened = async || matches!(*self.state.lock().await, State::Unopened);

        let Some(command) = command else { return Ok(()) };
        if !is_unopened().await || !store_file::exists_off_the_loop(paths).await? {
            return Ok(());
        }
        let _only = self.asking.lock().await;
        if !is_unopened().await {
            return Ok(());
        }
        let passphrase = run(command).await.and_then(|output| passphrase_in(&output));
        let mut state = self.state.lock().await;
        if !matches!(*state, State::Unopened) {
            return Ok(());
        }
        let opened = async { self.open(&mut state, paths, passphrase?).await }.await;
        opened.map_err(|problem| {
            *state = State::Locked;
            Problem {
                message: format!("the store is locked: {}", problem.message),
                stderr: problem.stderr,
                ..locked()
            }
        })
    }

    pub async fn read<T>(&self, paths: &Arc<Paths>, read: impl FnOnce(&Items) -> T) -> Result<T> {
        Ok(read(&self.current(&mut *self.state.lock().await, paths).await?.items))
    }

    /// `None` deletes the item.
    pub async fn write(
        &self,
        paths: &Arc<Paths>,
        name: String,
        secret: Option<Secret>,
    ) -> Result<()> {
        let mut state = self.state.lock().await;
        let opened = self.current(&mut state, paths).await?;
        let mut next = opened.items.clone();
        match secret {
            Some(secret) => next.items.insert(name, secret),
            None => next.items.remove(&name),
        };
        *opened = save(paths, opened.passphrase.clone(), next).await?;
        Ok(())
    }
}
