//! The Secret Service. Nothing here unlocks, because unlocking prompts.

use std::collections::HashMap;

use secret_service::{EncryptionType, Error, Item, SecretService};
use zeroize::Zeroizing;

use crate::model::Secret;
use crate::platform::Env;
use crate::platform::keyring::{Fault, SERVICE};
use crate::platform::os::KeyringHints;

/// It is never made to ask a person.
pub const PATIENCE_SECONDS: u64 = 5;
pub const HINTS: KeyringHints = KeyringHints {
    absent: "start a Secret Service such as gnome-keyring",
    locked: "unlock it, and try again",
    failed: "check that it is running and unlocked",
};

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        match error {
            Error::Locked => Self::Locked,
            Error::Unavailable | Error::NoResult => Self::Absent,
            other => Self::Other(other.to_string()),
        }
    }
}

/// On the session bus of whoever has these variables.
async fn connect(env: &Env) -> Result<SecretService<'static>, Fault> {
    let usual = format!("/run/user/{}", rustix::process::geteuid().as_raw());
    let usual = format!("unix:path={}/bus", env.get("XDG_RUNTIME_DIR").unwrap_or(&usual));
    let address = env.get("DBUS_SESSION_BUS_ADDRESS").unwrap_or(&usual);
    let bus =
        zbus::connection::Builder::address(address).build().await.map_err(|_| Fault::Absent)?;
    SecretService::connect_with_existing(EncryptionType::Dh, bus).await.map_err(|_| Fault::Absent)
}

fn attributes(name: &str) -> HashMap<&str, &str> {
    HashMap::from([("service", SERVICE), ("username", name)])
}

async fn find<'a>(service: &'a SecretService<'_>, name: &str) -> Result<Vec<Item<'a>>, Fault> {
    let found = service.search_items(attributes(name)).await?;
    if found.unlocked.is_empty() {
        // A locked collection may hide even the names of its items.
        let hidden = service.get_default_collection().await?.is_locked().await?;
        if hidden || !found.locked.is_empty() {
            return Err(Fault::Locked);
        }
    }
    Ok(found.unlocked)
}

pub async fn get(env: &Env, name: &str) -> Result<Option<Secret>, Fault> {
    let service = connect(env).await?;
    let items = find(&service, name).await?;
    let Some(item) = items.first() else { return Ok(None) };
    let bytes = Zeroizing::new(item.get_secret().await?);
    Ok(Some(Secret::new(String::from_utf8_lossy(&bytes))))
}

pub async fn set(env: &Env, name: &str, secret: &Secret) -> Result<(), Fault> {
    let service = connect(env).await?;
    let bytes = secret.expose().as_bytes();
    match find(&service, name).await?.first() {
        Some(item) => item.set_secret(bytes, "text/plain").await?,
        None => {
            let label = format!("{SERVICE} {name}");
            let collection = service.get_default_collection().await?;
            collection.create_item(&label, attributes(name), bytes, true, "text/plain").await?;
        }
    }
    Ok(())
}

pub async fn delete(env: &Env, name: &str) -> Result<(), Fault> {
    let service = connect(env).await?;
    for item in find(&service, name).await? {
        item.delete().await?;
    }
    Ok(())
}
