//! The Credential Manager.

use std::io;
use std::ptr::null_mut;

use windows_sys::Win32::Foundation::{
    ERROR_NO_SUCH_LOGON_SESSION, ERROR_NOT_FOUND, NTE_BAD_KEY_STATE,
};
use windows_sys::Win32::Security::Credentials::*;
use zeroize::Zeroize;

use super::win32::{self, check, wide};
use crate::model::Secret;
use crate::platform::Env;
use crate::platform::keyring::{Fault, SERVICE};
use crate::platform::os::KeyringHints;

pub const PATIENCE_SECONDS: u64 = 5;
pub const HINTS: KeyringHints = KeyringHints {
    absent: "log on with a password, since a logon with an SSH key has no Credential Manager",
    locked: "log off and on again, so that Windows can open your keys",
    failed: "see the item under Windows Credentials in the Credential Manager",
};

/// Windows ignores the case of a name, so a capital is marked, and `CI` is not `ci`.
fn target(name: &str) -> Vec<u16> {
    let marked = name.chars().map(|c| match c {
        _ if !c.is_ascii() => format!("^{{{:x}}}", u32::from(c)),
        'A'..='Z' | '^' => format!("^{c}"),
        _ => c.into(),
    });
    wide(format!("{SERVICE}:{}", marked.collect::<String>()))
}

/// `None` when there is no such item.
fn found<T>(result: io::Result<T>) -> Result<Option<T>, Fault> {
    match result {
        Ok(value) => Ok(Some(value)),
        Err(error) if win32::is(&error, ERROR_NOT_FOUND) => Ok(None),
        Err(error) if win32::is(&error, ERROR_NO_SUCH_LOGON_SESSION) => Err(Fault::Absent),
        Err(error) if win32::is(&error, NTE_BAD_KEY_STATE as u32) => Err(Fault::Locked),
        Err(error) => Err(Fault::Other(error.to_string())),
    }
}

pub async fn get(_: &Env, name: &str) -> Result<Option<Secret>, Fault> {
    let mut item = null_mut();
    // SAFETY: the name ends with a NUL. On success, `item` and its blob are ours until freed.
    found(unsafe {
        check(CredReadW(target(name).as_ptr(), CRED_TYPE_GENERIC, 0, &mut item)).map(|()| {
            let blob = match (*item).CredentialBlobSize as usize {
                0 => &mut [],
                size => std::slice::from_raw_parts_mut((*item).CredentialBlob, size),
            };
            let secret = Secret::new(String::from_utf8_lossy(blob));
            blob.zeroize();
            CredFree(item.cast());
            secret
        })
    })
}

pub async fn set(_: &Env, name: &str, secret: &Secret) -> Result<(), Fault> {
    let (mut target, mut user, blob) = (target(name), wide(SERVICE), secret.expose());
    if blob.len() > CRED_MAX_CREDENTIAL_BLOB_SIZE as usize {
        return Err(Fault::Other(format!(
            "it takes at most {CRED_MAX_CREDENTIAL_BLOB_SIZE} bytes"
        )));
    }
    let item = CREDENTIALW {
        Type: CRED_TYPE_GENERIC,
        TargetName: target.as_mut_ptr(),
        UserName: user.as_mut_ptr(),
        CredentialBlobSize: blob.len() as u32,
        CredentialBlob: blob.as_ptr().cast_mut(),
        // It does not roam.
        Persist: CRED_PERSIST_LOCAL_MACHINE,
        ..Default::default()
    };
    // SAFETY: the call only reads the item, and what that points to outlives it.
    found(check(unsafe { CredWriteW(&item, 0) })).map(drop)
}

pub async fn delete(_: &Env, name: &str) -> Result<(), Fault> {
    // SAFETY: the name ends with a NUL.
    found(check(unsafe { CredDeleteW(target(name).as_ptr(), CRED_TYPE_GENERIC, 0) })).map(drop)
}
