//! The store where there is no keyring: one age file, under a passphrase. A copy is written before
//! it, so the copy is never behind, and damage to either loses nothing.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use age::{DecryptError, scrypt};
use serde::{Deserialize, Serialize};

use crate::model::{Need, Problem, Result, Secret};
use crate::platform::file::{self, Bytes};
use crate::platform::state::Stored;
use crate::platform::{Paths, os, random};

/// As the age command has it: 256 MiB, for under a second.
const WORK_FACTOR: u8 = 18;
const MOST_WORK: u8 = 20;

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Items {
    pub items: BTreeMap<String, Secret>,
}

impl Stored for Items {
    const FILE: &str = "store.age";
    const HOLDS: &str = "the stored keys";
}

fn copy_path(paths: &Paths) -> PathBuf {
    Items::path(paths).with_added_extension("copy")
}

pub fn exists(paths: &Paths) -> bool {
    // One that cannot be looked at must not be taken for none, and made anew.
    [Items::path(paths), copy_path(paths)].iter().any(|path| !file::is_missing(path))
}

/// The same, in the daemon.
pub async fn exists_off_the_loop(paths: &Arc<Paths>) -> Result<bool> {
    let paths = paths.clone();
    file::off_the_loop(move || Ok(exists(&paths))).await
}

fn decrypt(path: &Path, bytes: &[u8], passphrase: &Secret) -> Result<Bytes> {
    let mut identity = scrypt::Identity::new(passphrase.expose().into());
    identity.set_max_work_factor(MOST_WORK);
    age::decrypt(&identity, bytes).map(Bytes::new).map_err(|error| match error {
        DecryptError::DecryptionFailed => {
            Problem::needs(Need::Passphrase, "that is not the store's passphrase")
        }
        _ => Problem::invalid(
            format!("{} is damaged, and has no sound copy", path.display()),
            "restore it from a backup, or move it and its .copy away to start again",
        ),
    })
}

/// The file may have been put in the place of another, whose keys the copy still has.
fn renew_copy(paths: &Paths, own: &[u8]) -> Option<String> {
    let path = copy_path(paths);
    let aside =
        Items::path(paths).with_added_extension(format!("earlier-{}", random::hex(4).ok()?));
    let had_one = file::exists(&path);
    had_one.then(|| os::rename(&path, &aside)).transpose().ok()?;
    let _ = file::write(&path, own, 0o600);
    had_one.then(|| {
        format!(
            "the store has been replaced; the earlier one is {}, to delete once you miss no key",
            aside.display()
        )
    })
}

/// The items, and a note if the file had been damaged or replaced. It takes about a second.
pub fn open(paths: &Paths, passphrase: &Secret) -> Result<(Items, Option<String>)> {
    let (path, copy_path) = (Items::path(paths), copy_path(paths));
    let (own, copy) = (file::read(&path)?, file::read(&copy_path).unwrap_or_default());
    let problem = match decrypt(&path, own.as_deref().map_or(&[], Vec::as_slice), passphrase) {
        Ok(plain) => {
            let items = Items::parse(&path, &plain)?;
            let differs = own.filter(|own| Some(own) != copy.as_ref());
            return Ok((items, differs.and_then(|own| renew_copy(paths, &own))));
        }
        Err(problem) => problem,
    };
    // A damaged header looks like another passphrase, but a file that has one ends differently.
    let end = |bytes: &Bytes| bytes.last_chunk::<16>().copied();
    let stands_in = |copy: &Bytes| {
        Some(copy) != own.as_ref()
            && (problem.need.is_none() || end(copy) == own.as_ref().and_then(end))
    };
    let Some(copy) = copy.filter(stands_in) else { return Err(problem) };
    let plain = decrypt(&path, &copy, passphrase);
    let plain = plain.map_err(|second| if second.need.is_some() { second } else { problem })?;
    let items = Items::parse(&copy_path, &plain)?;
    let aside = path.with_added_extension(format!("damaged-{}", random::hex(4)?));
    let kept = own.map_or(Ok(()), |own| file::write(&aside, &own, 0o600));
    let note = match kept.and_then(|()| file::write(&path, &copy, 0o600)) {
        Ok(()) => format!("{} was damaged or missing, and is mended from its copy", path.display()),
        Err(problem) => format!("{} is damaged, so its copy is used: {problem}", path.display()),
    };
    Ok((items, Some(note)))
}

pub fn save(paths: &Paths, passphrase: &Secret, items: &Items) -> Result<()> {
    let (path, mut recipient) =
        (Items::path(paths), scrypt::Recipient::new(passphrase.expose().into()));
    recipient.set_work_factor(WORK_FACTOR);
    let sealed = age::encrypt(&recipient, &items.to_bytes(&path)?).map_err(|error| {
        Problem::failed(format!("cannot encrypt the store: {error}"), "try again")
    })?;
    file::write(&copy_path(paths), &sealed, 0o600)?;
    file::write(&path, &sealed, 0o600)
}
