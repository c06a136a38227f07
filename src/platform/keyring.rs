//! The OS keyring. Items have the service `credkeep` and a name such as `store:ci`.

use std::time::Duration;

use super::{Env, os};
use crate::model::{Problem, Result, Secret};

pub const SERVICE: &str = "credkeep";
const PATIENCE: Duration = Duration::from_secs(os::keyring::PATIENCE_SECONDS);

pub enum Fault {
    Absent,
    Locked,
    Other(String),
}

async fn bounded<T>(call: impl Future<Output = Result<T, Fault>>) -> Result<T> {
    let late = || Err(Fault::Other(format!("no answer within {} s", PATIENCE.as_secs())));
    tokio::time::timeout(PATIENCE, call).await.unwrap_or_else(|_| late()).map_err(|fault| {
        let hints = os::keyring::HINTS;
        match fault {
            Fault::Absent => Problem::failed("no OS keyring is available", hints.absent),
            Fault::Locked => Problem::failed("the OS keyring is locked", hints.locked),
            Fault::Other(cause) => {
                Problem::failed(format!("the OS keyring failed: {cause}"), hints.failed)
            }
        }
    })
}

pub async fn get(env: &Env, name: &str) -> Result<Option<Secret>> {
    bounded(os::keyring::get(env, name)).await
}

/// Writes the item, and reads it back.
pub async fn set(env: &Env, name: &str, secret: &Secret) -> Result<()> {
    bounded(os::keyring::set(env, name, secret)).await?;
    if get(env, name).await?.as_ref() != Some(secret) {
        let message = format!("the OS keyring did not give {name} back as it was written");
        return Err(Problem::failed(message, "check the keyring, and try again"));
    }
    Ok(())
}

pub async fn delete(env: &Env, name: &str) -> Result<()> {
    bounded(os::keyring::delete(env, name)).await
}

/// Whether secrets have somewhere to go. A locked keyring is an error, not an absent one.
pub async fn is_present(env: &Env) -> Result<bool> {
    bounded(async {
        match os::keyring::get(env, "probe").await {
            Err(Fault::Absent) => Ok(false),
            answer => answer.map(|_| true),
        }
    })
    .await
}
