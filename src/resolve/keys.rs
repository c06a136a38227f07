//! Keys that are written down, in an AWS file or in the store.

use super::{Resolver, process};
use crate::model::step::{KeyringItem, Keys, SecretRef};
use crate::model::{Credentials, Plan, Problem, Result, Secret, text};
use crate::platform::state::Stored;
use crate::platform::{Context, keyring};
use crate::store::keys::StoredKeys;
use crate::store::store_file;

fn add_again(item: &KeyringItem) -> String {
    let (kind, name) = item.name.split_once(':').unwrap_or_default();
    format!("run `credkeep add {kind} {}`", text::shell_word(name))
}

/// An item of the encrypted file. A `passphrase_command` runs where `plan` is waited for.
pub(super) async fn in_file(
    resolver: &Resolver,
    plan: Option<&Plan>,
    name: &str,
) -> Result<Option<Secret>> {
    let (paths, command) = (&resolver.context.paths, resolver.settings.passphrase_command.as_ref());
    let run = async |it: &_| process::run(resolver, plan, "passphrase_command", it, &[]).await;
    resolver.store.open_by_command(paths, command, run).await?;
    resolver.store.read(paths, |it| it.items.get(name).cloned()).await
}

async fn read(resolver: &Resolver, plan: &Plan, item: &KeyringItem) -> Result<Secret> {
    let Context { env, paths, .. } = &*resolver.context;
    let (found, place) = match item.is_in_file {
        false => (keyring::get(env, &item.name).await?, "the OS keyring"),
        true if !store_file::exists_off_the_loop(paths).await? => {
            let message = format!("{} is missing", paths.show(&store_file::Items::path(paths)));
            return Err(Problem::failed(message, format!("restore it, or {}", add_again(item))));
        }
        true => (in_file(resolver, Some(plan), &item.name).await?, "the store"),
    };
    found.ok_or_else(|| {
        Problem::failed(format!("{place} has no item {}", item.name), add_again(item))
    })
}

pub async fn secret(resolver: &Resolver, plan: &Plan, reference: &SecretRef) -> Result<Secret> {
    match reference {
        SecretRef::Value(secret) => Ok(secret.clone()),
        SecretRef::Keyring(item) => read(resolver, plan, item).await,
    }
}

pub async fn plain(resolver: &Resolver, plan: &Plan, keys: &Keys) -> Result<Credentials> {
    if let Some(expiry) = keys.expiry.filter(|expiry| *expiry <= resolver.clock.now()) {
        return Err(Problem::invalid(
            format!("its keys expired at {expiry}"),
            "run the tool that saved them again",
        ));
    }
    let id = secret(resolver, plan, &keys.access_key_id).await?;
    let key = secret(resolver, plan, &keys.secret_access_key).await?;
    let token = keys.session_token.as_ref().map(Secret::expose);
    let account_id = keys.account_id.clone();
    Ok(Credentials {
        account_id,
        expiry: keys.expiry,
        may_carry_mfa: token.is_some(),
        ..Credentials::new(id.expose(), key.expose(), token)
    })
}

pub async fn stored(resolver: &Resolver, plan: &Plan, item: &KeyringItem) -> Result<Credentials> {
    let keys = StoredKeys::parse(&read(resolver, plan, item).await?).ok_or_else(|| {
        let message =
            format!("the keyring item {} is damaged, or from a newer credkeep", item.name);
        Problem::failed(message, format!("upgrade credkeep, or {}", add_again(item)))
    })?;
    Ok(Credentials::new(keys.access_key_id.expose(), keys.secret_access_key.expose(), None))
}
