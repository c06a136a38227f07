//! Contexts on disk, so that running programs outlive a restart. Each is encrypted with a key that
//! is not stored with it.

use std::path::PathBuf;
use std::time::Duration;

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};
use serde::{Deserialize, Serialize};

use crate::model::{Kind, Problem, Result, Secret, Time};
use crate::platform::context::digest_of;
use crate::platform::file::{self, Bytes};
use crate::platform::{Paths, random};

const VERSION: u32 = 1;
const DAY: Duration = Duration::from_secs(86_400);
const KEPT_DAYS: u32 = 90;
const KEPT_FILES: usize = 4096;

#[derive(Serialize, Deserialize)]
struct File {
    version: u32,
    /// In base64: a nonce, then the ChaCha20-Poly1305 of the packed context.
    sealed: String,
}

fn dir(paths: &Paths) -> PathBuf {
    paths.state.join("contexts")
}

fn path(paths: &Paths, key: &str) -> PathBuf {
    dir(paths).join(hex::encode(&digest_of([b"name", key.as_bytes()])[..16]))
}

fn cipher(key: &str) -> Option<LessSafeKey> {
    UnboundKey::new(&CHACHA20_POLY1305, &digest_of([b"seal", key.as_bytes()]))
        .ok()
        .map(LessSafeKey::new)
}

fn changed(path: &std::path::Path) -> Option<Time> {
    Some(path.metadata().ok()?.modified().ok()?.into())
}

/// Whether the context is there. If so, it counts as used.
pub fn touch(paths: &Paths, key: &str, now: Time) -> bool {
    let path = path(paths, key);
    let Some(changed) = changed(&path) else { return false };
    if now.since(changed) > DAY {
        let _ = std::fs::File::open(path).and_then(|file| file.set_modified(now.into()));
    }
    true
}

pub fn store(paths: &Paths, key: &str, mut context: Bytes) -> Result<()> {
    let nonce: [u8; NONCE_LEN] = random::bytes()?;
    let seal = |cipher: LessSafeKey| {
        let nonce = Nonce::assume_unique_for_key(nonce);
        cipher.seal_in_place_separate_tag(nonce, Aad::empty(), &mut context).ok()
    };
    let tag = cipher(key).and_then(seal);
    let tag = tag.ok_or_else(|| Problem::failed("the context cannot be sealed", "try again"))?;
    let sealed = BASE64_STANDARD.encode([&nonce[..], &context, tag.as_ref()].concat());
    let text = serde_json::to_vec(&File { version: VERSION, sealed }).unwrap_or_default();
    file::write(&path(paths, key), &text, 0o600)
}

/// A damaged file is removed, so that the same shell can store it again.
pub fn open(paths: &Paths, key: &str, now: Time) -> Result<Bytes> {
    let path = path(paths, key);
    let stored = serde_json::from_slice::<File>(&file::read(&path)?.unwrap_or_default()).ok();
    let open = || {
        let sealed = BASE64_STANDARD
            .decode(&stored.as_ref().filter(|it| it.version == VERSION)?.sealed)
            .ok()?;
        let (nonce, rest) = sealed.split_first_chunk()?;
        let mut context = Bytes::new(rest.to_vec());
        let nonce = Nonce::assume_unique_for_key(*nonce);
        let length = cipher(key)?.open_in_place(nonce, Aad::empty(), &mut context).ok()?.len();
        context.truncate(length);
        Some(context)
    };
    let context = open().filter(|_| touch(paths, key, now));
    if context.is_none() && stored.is_none_or(|it| it.version <= VERSION) {
        let _ = file::remove(&path);
    }
    context.ok_or_else(|| {
        let message =
            "the files and variables that this program was started with are no longer known";
        Problem::new(Kind::Mismatch, message, "run the `credkeep` command that set it up again")
    })
}

/// Deletes those that were long unused, but for the ones with the `kept` keys.
pub fn prune<'a>(paths: &Paths, kept: impl Iterator<Item = &'a Secret>, now: Time) {
    let kept: Vec<_> = kept.map(|key| path(paths, key.expose())).collect();
    let files = dir(paths).read_dir().into_iter().flatten().flatten().map(|entry| entry.path());
    let mut files: Vec<_> = files
        .filter(|it| !kept.contains(it))
        .filter_map(|it| Some((now.since(changed(&it)?), it)))
        .collect();
    files.sort();
    for (place, (age, path)) in files.into_iter().enumerate() {
        if place >= KEPT_FILES || age > KEPT_DAYS * DAY {
            let _ = file::remove(&path);
        }
    }
}
