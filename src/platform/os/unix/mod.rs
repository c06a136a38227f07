//! What Linux and macOS share. What they do not is in `linux.rs` and `macos.rs`.

mod channel;
mod files;
mod hidden;
#[cfg(target_os = "linux")]
mod linux_peers;
#[cfg(target_os = "macos")]
mod macos_proxy;
mod process;

#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
mod flavour;

#[cfg_attr(target_os = "linux", path = "secret_service.rs")]
#[cfg_attr(target_os = "macos", path = "keychain.rs")]
pub mod keyring;

#[cfg(any(target_os = "macos", test))]
mod turns;

use std::borrow::Cow;
use std::ffi::{CStr, CString, OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::platform::Env;
use crate::platform::file::Bytes;
pub use channel::*;
pub use files::*;
pub use flavour::*;
pub use hidden::read_hidden;
#[cfg(target_os = "linux")]
pub use linux_peers::*;
#[cfg(target_os = "macos")]
pub use macos_proxy::*;
pub use process::*;

/// The variables that the daemon's own libraries need.
pub const SYSTEM_VARIABLES: &[&str] = &["NOTIFY_SOCKET"];
pub const HOME_VARIABLE: &str = "HOME";
pub const LIST_SEPARATOR: char = ':';

pub fn variable_name(name: &str) -> Cow<'_, str> {
    name.into()
}

/// The inverse of `OsStr::as_encoded_bytes`.
pub fn text_of(bytes: &[u8]) -> OsString {
    OsStr::from_bytes(bytes).into()
}

pub fn home(env: &Env) -> Option<PathBuf> {
    env.get_os("HOME").map(PathBuf::from).or_else(std::env::home_dir)
}

#[expect(unsafe_code)]
pub fn home_of(user: &str, _: &Env) -> Option<PathBuf> {
    let (name, mut texts) = (CString::new(user).ok()?, vec![0; 16 << 10]);
    let (mut entry, mut found) = (std::mem::MaybeUninit::uninit(), std::ptr::null_mut());
    // SAFETY: `texts` has the length that is given. `found` is null, or it points at `entry`, whose
    // strings are null or are in `texts`.
    unsafe {
        libc::getpwnam_r(
            name.as_ptr(),
            entry.as_mut_ptr(),
            texts.as_mut_ptr(),
            texts.len(),
            &mut found,
        );
        let home = found.as_ref()?.pw_dir;
        (!home.is_null()).then(|| text_of(CStr::from_ptr(home).to_bytes()).into())
    }
}

/// The folder in which each program keeps all of its files, on a system that has one.
pub fn local_data(_: &Env, _home: &Path) -> Option<PathBuf> {
    None
}

/// Opens what the system's own data protection sealed for this user.
pub fn unprotect(_: &[u8]) -> Option<Bytes> {
    None
}

pub fn user_id() -> String {
    rustix::process::geteuid().as_raw().to_string()
}

/// As a shell reads a command's output; `None` where it cannot.
pub fn in_console_encoding(text: &str) -> Option<Vec<u8>> {
    Some(text.into())
}
