//! The file of a sealed sign-in. The store has only its key, since a token would not fit in the
//! Credential Manager, and each write of the encrypted file takes a second.

use std::path::{Path, PathBuf};

use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::model::call::SealingKey;
use crate::model::{Problem, Result, Secret};
use crate::platform::context::digest_of;
use crate::platform::file::Bytes;
use crate::platform::{Paths, cipher, random};

/// The key's name in the store.
pub const KEY_ITEM: &str = "key:sign-ins";
const KEY_BYTES: usize = 32;
const VERSION: u32 = 1;

#[derive(Serialize, Deserialize)]
pub struct Envelope {
    version: u32,
    /// Its key is in the encrypted file, and not in the OS keyring.
    pub is_key_in_file: bool,
    /// What `status` and the prompt need, so that they ask no keyring. It holds no secret.
    pub outline: Value,
    sealed: String,
}

pub fn dir(paths: &Paths) -> PathBuf {
    paths.state.join("sign-ins")
}

/// Tells one secret from another, and gives away neither.
pub fn stand_in(secret: &str) -> String {
    hex::encode(&digest_of([secret.as_bytes()])[..16])
}

/// The file in place of one in the AWS CLI's cache. Two homes share no sign-in there, nor here.
pub fn in_place_of(paths: &Paths, plain: &Path) -> PathBuf {
    dir(paths).join(format!("portal-{}.json", stand_in(&plain.to_string_lossy())))
}

pub fn new_key() -> Result<Secret> {
    random::hex(KEY_BYTES).map(Secret::new)
}

/// An item that was emptied or cut short would seal nothing.
pub fn is_sound(key: &SealingKey) -> bool {
    key.value.expose().len() >= 2 * KEY_BYTES
}

pub fn seal(key: &SealingKey, outline: Value, content: Bytes) -> Result<Bytes> {
    let sealed = cipher::seal(key.value.expose(), content)?;
    let envelope = Envelope { version: VERSION, is_key_in_file: key.is_in_file, outline, sealed };
    Ok(Bytes::new(serde_json::to_vec(&envelope).unwrap_or_default()))
}

impl Envelope {
    /// `None` for a damaged one, which costs only a new sign-in.
    pub fn parse(path: &Path, bytes: &[u8]) -> Result<Option<Self>> {
        let json: Value = serde_json::from_slice(bytes).unwrap_or_default();
        match json["version"].as_u64() {
            Some(version) if version > VERSION.into() => Err(Problem::invalid(
                format!("{} has format version {version}, from a newer credkeep", path.display()),
                "upgrade credkeep, or run `credkeep logout` and sign in again",
            )),
            _ => Ok(serde_json::from_value(json).ok()),
        }
    }

    /// `None` where it is damaged, or was sealed under a key that is gone.
    pub fn open(&self, key: &SealingKey) -> Option<Bytes> {
        cipher::open(key.value.expose(), &self.sealed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn key() -> SealingKey {
        SealingKey { value: new_key().unwrap(), is_in_file: false }
    }

    fn parse(bytes: &[u8]) -> Result<Option<Envelope>> {
        Envelope::parse(Path::new("file"), bytes)
    }

    #[test]
    fn only_its_own_key_opens_it_and_only_while_it_is_whole() {
        let (own, token) = (key(), [b't'; 8000]);
        let mut envelope =
            parse(&seal(&own, Value::Null, token.to_vec().into()).unwrap()).unwrap().unwrap();
        assert_eq!(**envelope.open(&own).unwrap(), token);
        assert!(envelope.open(&key()).is_none());
        envelope.sealed.truncate(4000);
        assert!(envelope.open(&own).is_none());
    }

    #[test]
    fn a_damaged_file_is_none_and_a_newer_one_an_error() {
        for damaged in ["", "[]", r#"{"version": 1}"#, r#"{"accessToken": "plain"}"#] {
            assert!(parse(damaged.as_bytes()).unwrap().is_none(), "{damaged}");
        }
        assert!(parse(br#"{"version": 2}"#).is_err());
    }
}
