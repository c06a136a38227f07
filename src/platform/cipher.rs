//! ChaCha20-Poly1305 under a random key. Sealed text is in base64: a nonce, the ciphertext, its tag.

use base64::prelude::{BASE64_STANDARD, Engine};
use ring::aead::{Aad, CHACHA20_POLY1305, LessSafeKey, NONCE_LEN, Nonce, UnboundKey};

use super::context::digest_of;
use super::file::Bytes;
use super::random;
use crate::model::{Problem, Result};

fn cipher(key: &str) -> Option<LessSafeKey> {
    UnboundKey::new(&CHACHA20_POLY1305, &digest_of([b"seal", key.as_bytes()]))
        .ok()
        .map(LessSafeKey::new)
}

pub fn seal(key: &str, mut content: Bytes) -> Result<String> {
    let nonce: [u8; NONCE_LEN] = random::bytes()?;
    let seal = |cipher: LessSafeKey| {
        let nonce = Nonce::assume_unique_for_key(nonce);
        cipher.seal_in_place_separate_tag(nonce, Aad::empty(), &mut content).ok()
    };
    let tag = cipher(key).and_then(seal);
    let tag = tag.ok_or_else(|| Problem::failed("a secret cannot be sealed", "try again"))?;
    Ok(BASE64_STANDARD.encode([&nonce[..], &content, tag.as_ref()].concat()))
}

/// `None` where it is damaged, or was sealed under another key.
pub fn open(key: &str, sealed: &str) -> Option<Bytes> {
    let sealed = BASE64_STANDARD.decode(sealed).ok()?;
    let (nonce, rest) = sealed.split_first_chunk()?;
    let mut content = Bytes::new(rest.to_vec());
    let nonce = Nonce::assume_unique_for_key(*nonce);
    let length = cipher(key)?.open_in_place(nonce, Aad::empty(), &mut content).ok()?.len();
    content.truncate(length);
    Some(content)
}
