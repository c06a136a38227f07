//! Keys that are written down, in a file or in the keyring.

use serde::{Deserialize, Serialize};

use super::Resolver;
use crate::model::step::{KeyringItem, Keys, SecretRef};
use crate::model::{Credentials, Problem, Result, Secret, text};
use crate::platform::{Env, keyring};

/// The content of a `store:` item in the keyring.
#[derive(PartialEq, Serialize, Deserialize)]
pub struct StoredKeys {
    version: u32,
    pub access_key_id: Secret,
    pub secret_access_key: Secret,
}

impl StoredKeys {
    const VERSION: u32 = 1;

    pub fn new(access_key_id: Secret, secret_access_key: Secret) -> Self {
        Self { version: Self::VERSION, access_key_id, secret_access_key }
    }

    pub fn to_secret(&self) -> Secret {
        Secret::new(serde_json::to_string(self).unwrap_or_default())
    }

    pub fn parse(secret: &Secret) -> Option<Self> {
        serde_json::from_str(secret.expose())
            .ok()
            .filter(|keys: &Self| keys.version == Self::VERSION)
    }
}

fn add_again(item: &KeyringItem) -> String {
    let (kind, name) = item.name.split_once(':').unwrap_or_default();
    format!("run `credkeep add {kind} {}`", text::shell_word(name))
}

async fn read(env: &Env, item: &KeyringItem) -> Result<Secret> {
    keyring::get(env, &item.name).await?.ok_or_else(|| {
        Problem::failed(format!("the OS keyring has no item {}", item.name), add_again(item))
    })
}

pub async fn secret(env: &Env, reference: &SecretRef) -> Result<Secret> {
    match reference {
        SecretRef::Value(secret) => Ok(secret.clone()),
        SecretRef::Keyring(item) => read(env, item).await,
    }
}

pub async fn plain(resolver: &Resolver, keys: &Keys) -> Result<Credentials> {
    if let Some(expiry) = keys.expiry.filter(|expiry| *expiry <= resolver.clock.now()) {
        return Err(Problem::invalid(
            format!("its keys expired at {expiry}"),
            "run the tool that saved them again",
        ));
    }
    let env = &resolver.context.env;
    let (id, key) =
        (secret(env, &keys.access_key_id).await?, secret(env, &keys.secret_access_key).await?);
    let token = keys.session_token.as_ref().map(Secret::expose);
    let account_id = keys.account_id.clone();
    Ok(Credentials {
        account_id,
        expiry: keys.expiry,
        may_carry_mfa: token.is_some(),
        ..Credentials::new(id.expose(), key.expose(), token)
    })
}

pub async fn stored(env: &Env, item: &KeyringItem) -> Result<Credentials> {
    let keys = StoredKeys::parse(&read(env, item).await?).ok_or_else(|| {
        let message =
            format!("the keyring item {} is damaged, or from a newer credkeep", item.name);
        Problem::failed(message, format!("upgrade credkeep, or {}", add_again(item)))
    })?;
    Ok(Credentials::new(keys.access_key_id.expose(), keys.secret_access_key.expose(), None))
}
