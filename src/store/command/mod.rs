//! Reads and writes the store's items, in the OS keyring or in the encrypted file.

pub mod unlock;

use super::command::unlock::unlock;
use super::index::Index;
use super::keys::{StoredKeys, item_name};
use super::store_file;
use crate::client::{self, Shell};
use crate::daemon;
use crate::model::step::KeyringItem;
use crate::model::{Problem, Result, Secret, Time, call};
use crate::platform::Clock;
use crate::platform::keyring;
use crate::platform::state::Stored;
use crate::rotate::key_ages::{self, KeyAges};
use crate::settings::Backend;
use crate::terminal::output;

fn open_file(shell: &Shell) -> Result<()> {
    unlock(shell, || Ok(None))
}

fn has_keyring(shell: &Shell) -> Result<bool> {
    daemon::block_on(keyring::is_present(&shell.env))
}

fn or_the_file(problem: Problem) -> Problem {
    Problem { hint: format!("{}; or set `store_backend = file`", problem.hint), ..problem }
}

/// Whether there is a store, or one can be made here and now.
pub fn is_at_hand(shell: &Shell) -> Result<bool> {
    let settings = shell.settings()?;
    let is_set_up =
        settings.store_backend? != Backend::Auto || settings.passphrase_command.is_some();
    Ok(is_set_up || store_file::exists(&shell.paths) || has_keyring(shell)? || shell.has_terminal())
}

/// With no setting, an item that is in the file stays there. Opens the file if that is the place.
fn prepare(shell: &Shell, name: &str) -> Result<bool> {
    let is_for_file = match shell.settings()?.store_backend? {
        Backend::Auto if Index::load(&shell.paths)?.in_file.contains(name) => true,
        Backend::Auto if has_keyring(shell).map_err(or_the_file)? => false,
        Backend::Auto => {
            let why = "no OS keyring is available";
            return open_file(shell).map(|()| true).map_err(|problem| problem.within(why));
        }
        backend => backend == Backend::File,
    };
    is_for_file.then(|| open_file(shell)).transpose().map(|_| is_for_file)
}

pub fn get(shell: &Shell, name: &str) -> Result<Option<Secret>> {
    let index = Index::load(&shell.paths)?;
    let is_in_file = match index.items.contains_key(name) {
        true => index.in_file.contains(name),
        // A write may have been killed before it was listed.
        false => prepare(shell, name)?,
    };
    match is_in_file {
        true => open_file(shell).and_then(|()| client::call(shell, call::ReadItem(name.into()))),
        false => daemon::block_on(keyring::get(&shell.env, name)),
    }
}

fn write(shell: &Shell, name: &str, secret: Option<&Secret>, is_in_file: bool) -> Result<()> {
    match (is_in_file, secret) {
        (true, _) => client::call(shell, call::WriteItem(name.into(), secret.cloned())),
        (false, Some(secret)) => daemon::block_on(keyring::set(&shell.env, name, secret)),
        (false, None) => daemon::block_on(keyring::delete(&shell.env, name)),
    }
}

/// Writes the item, reads it back, and only then lists it.
pub fn set(shell: &Shell, name: &str, secret: &Secret) -> Result<KeyringItem> {
    let is_for_file = prepare(shell, name)?;
    let (mut index, lock) = Index::lock(&shell.paths)?;
    let moves = index.items.contains_key(name) && index.in_file.contains(name) != is_for_file;
    write(shell, name, Some(secret), is_for_file)?;
    index.list(name, is_for_file);
    index.save(&shell.paths)?;
    drop(lock);
    if moves {
        let opened = if is_for_file { Ok(()) } else { open_file(shell) };
        if let Err(problem) = opened.and_then(|()| write(shell, name, None, !is_for_file)) {
            let place = if is_for_file { "the OS keyring" } else { "the encrypted file" };
            output::warning(format!("the earlier {name} is still in {place}: {}", problem.message));
        }
    }
    Ok(index.item(name.into()))
}

pub fn delete(shell: &Shell, name: &str) -> Result<()> {
    let is_in_file = Index::load(&shell.paths)?.in_file.contains(name);
    let is_lost = is_in_file && !store_file::exists(&shell.paths);
    let still_there = |problem: Problem| {
        let place = if is_in_file { "the encrypted file" } else { "the keyring" };
        problem.within(format_args!("{name} is still in {place}"))
    };
    (is_in_file && !is_lost).then(|| open_file(shell)).transpose().map_err(still_there)?;
    let (mut index, _lock) = Index::lock(&shell.paths)?;
    (!is_lost).then(|| write(shell, name, None, is_in_file)).transpose().map_err(still_there)?;
    index.unlist(name);
    index.save(&shell.paths)
}

/// The store gives the keys back before this returns. With no time, they are no younger than now.
pub fn save_keys(shell: &Shell, name: &str, keys: &StoredKeys, made: Option<Time>) -> Result<()> {
    let item = set(shell, &item_name(name), &keys.to_secret())?;
    let made = made.unwrap_or_else(|| Clock::new(&shell.env).now());
    if let Err(problem) = KeyAges::record(&shell.paths, key_ages::name_of(&item), made) {
        output::warning(format!("the key's age is not noted: {problem}"));
    }
    output::line(format!("stored store:{name}"));
    Ok(())
}
