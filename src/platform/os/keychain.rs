//! The macOS Keychain. Its calls block, so they run beside the event loop.

use security_framework::base::Error;
use security_framework::passwords;
use zeroize::Zeroizing;

use crate::model::Secret;
use crate::platform::Env;
use crate::platform::keyring::{Fault, SERVICE};

const ITEM_NOT_FOUND: i32 = -25300;
const NO_DEFAULT_KEYCHAIN: i32 = -25307;
const INTERACTION_NOT_ALLOWED: i32 = -25308;

/// `None` when there is no such item.
async fn call<T: Send + 'static>(
    act: impl FnOnce() -> Result<T, Error> + Send + 'static,
) -> Result<Option<T>, Fault> {
    match tokio::task::spawn_blocking(act).await.map_err(|e| Fault::Other(e.to_string()))? {
        Ok(value) => Ok(Some(value)),
        Err(error) => match error.code() {
            ITEM_NOT_FOUND => Ok(None),
            NO_DEFAULT_KEYCHAIN => Err(Fault::Absent),
            INTERACTION_NOT_ALLOWED => Err(Fault::Locked),
            _ => Err(Fault::Other(error.to_string())),
        },
    }
}

pub async fn get(_: &Env, name: &str) -> Result<Option<Secret>, Fault> {
    let name = name.to_owned();
    let bytes = call(move || passwords::get_generic_password(SERVICE, &name)).await?;
    Ok(bytes.map(|bytes| Secret::new(String::from_utf8_lossy(&Zeroizing::new(bytes)))))
}

pub async fn set(_: &Env, name: &str, secret: &Secret) -> Result<(), Fault> {
    let (name, secret) = (name.to_owned(), secret.clone());
    let write = move || passwords::set_generic_password(SERVICE, &name, secret.expose().as_bytes());
    call(write).await.map(drop)
}

pub async fn delete(_: &Env, name: &str) -> Result<(), Fault> {
    let name = name.to_owned();
    call(move || passwords::delete_generic_password(SERVICE, &name)).await.map(drop)
}
