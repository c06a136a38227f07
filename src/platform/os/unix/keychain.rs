//! The macOS Keychain. Its calls block for as long as its dialog is open.

use security_framework::base::Error;
use security_framework::passwords;
use zeroize::Zeroizing;

use super::turns;
use crate::model::Secret;
use crate::platform::Env;
use crate::platform::keyring::{Fault, SERVICE};
use crate::platform::os::KeyringHints;

/// Its dialog waits for a person.
pub const PATIENCE_SECONDS: u64 = 120;
pub const HINTS: KeyringHints = KeyringHints {
    absent: "choose a default keychain with `security default-keychain`",
    locked: "unlock it, over SSH with `security unlock-keychain`, and try again",
    failed: "try again, and choose Always Allow in the Keychain's dialog",
};

const ITEM_NOT_FOUND: i32 = -25300;
const NO_DEFAULT_KEYCHAIN: i32 = -25307;
const INTERACTION_NOT_ALLOWED: i32 = -25308;

/// `None` when there is no such item.
async fn call<T: Send + 'static>(
    name: &str,
    act: impl FnOnce(&str) -> Result<T, Error> + Send + 'static,
) -> Result<Option<T>, Fault> {
    let own = name.to_owned();
    match turns::take(name, move || act(&own)).await.map_err(|e| Fault::Other(e.to_string()))? {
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
    // Zeroed even if the answer comes when nobody waits for it any more.
    let read = |name: &str| passwords::get_generic_password(SERVICE, name).map(Zeroizing::new);
    Ok(call(name, read).await?.map(|bytes| Secret::new(String::from_utf8_lossy(&bytes))))
}

pub async fn set(_: &Env, name: &str, secret: &Secret) -> Result<(), Fault> {
    let secret = secret.clone();
    let write = move |name: &str| {
        passwords::set_generic_password(SERVICE, name, secret.expose().as_bytes())
    };
    call(name, write).await.map(drop)
}

pub async fn delete(_: &Env, name: &str) -> Result<(), Fault> {
    call(name, |name: &str| passwords::delete_generic_password(SERVICE, name)).await.map(drop)
}
