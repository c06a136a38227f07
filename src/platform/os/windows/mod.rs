//! Windows.
#![expect(unsafe_code, reason = "every call to Win32 is")]

mod channel;
mod console;
mod files;
mod hidden;
pub mod keyring;
mod peers;
mod process;
mod security;
mod win32;

use std::borrow::Cow;
use std::ffi::OsString;
use std::io;
use std::path::{Path, PathBuf};

use crate::model::Time;
use crate::platform::Env;
use crate::platform::os::SystemProxy;
pub use channel::*;
pub use console::*;
pub use files::*;
pub use hidden::read_hidden;
pub use peers::*;
pub use process::*;
pub use security::{unprotect, user_id};

pub const INIT_SYSTEM: &str = "logon";
/// Containers run in a virtual machine, which no socket or binary of the host's can cross into.
pub const RUNS_CONTAINERS: bool = false;
pub const READS_OTHERS_VARIABLES: bool = false;
pub const HAS_VERIFIER: bool = true;
/// Unlike `start`, this puts the URL through no shell.
pub const BROWSER_OPENER: &str = "rundll32 url.dll,FileProtocolHandler";
/// The variables that the daemon's own libraries need. Without the first, there are no sockets, and
/// without the last, Wine decrypts nothing.
pub const SYSTEM_VARIABLES: &[&str] =
    &["SYSTEMROOT", "SYSTEMDRIVE", "WINDIR", "TEMP", "TMP", "WINEUSERNAME"];
pub const HOME_VARIABLE: &str = "USERPROFILE";
pub const LIST_SEPARATOR: char = ';';

pub fn has_desktop(_: &Env) -> bool {
    true
}

/// Case does not count.
pub fn variable_name(name: &str) -> Cow<'_, str> {
    name.to_ascii_uppercase().into()
}

/// The inverse of `OsStr::as_encoded_bytes`, but for half of a surrogate pair.
pub fn text_of(bytes: &[u8]) -> OsString {
    String::from_utf8_lossy(bytes).into_owned().into()
}

/// The AWS CLI goes by `USERPROFILE`, and most SDKs try `HOME` before it. The one that has AWS
/// files wins, and the CLI's where both do.
pub fn home(env: &Env) -> Option<PathBuf> {
    let joined = env.get("HOMEDRIVE").zip(env.get("HOMEPATH")).map(|(a, b)| [a, b].concat().into());
    let named = ["USERPROFILE", "HOME"].map(|name| env.get_os(name).map(PathBuf::from));
    let homes = named.into_iter().chain([joined]).flatten().filter(|home| home.is_absolute());
    let homes: Vec<_> = homes.collect();
    let home = homes.iter().find(|home| home.join(".aws").is_dir()).or(homes.first());
    home.cloned().or_else(std::env::home_dir)
}

/// Python takes it to be beside one's own.
pub fn home_of(user: &str, env: &Env) -> Option<PathBuf> {
    let own = PathBuf::from(env.get_os("USERPROFILE")?);
    Some(if env.get("USERNAME") == Some(user) { own } else { own.with_file_name(user) })
}

pub fn local_data(env: &Env, home: &Path) -> Option<PathBuf> {
    let named = env.get_os("LOCALAPPDATA").map(PathBuf::from).filter(|dir| dir.is_absolute());
    Some(named.unwrap_or_else(|| home.join(r"AppData\Local")))
}

pub fn system_proxy() -> Option<SystemProxy> {
    let path = r"Software\Microsoft\Windows\CurrentVersion\Internet Settings";
    let settings = windows_registry::CURRENT_USER.open(path).ok()?;
    settings.get_u32("ProxyEnable").ok().filter(|is_on| *is_on != 0)?;
    let exceptions = settings.get_string("ProxyOverride").unwrap_or_default();
    Some(SystemProxy {
        servers: settings.get_string("ProxyServer").ok()?,
        exceptions: exceptions.split(';').map(Into::into).collect(),
    })
}

/// The clock sleeps in short spans, and so sees a jump or the end of a suspend within one.
pub async fn sleep_until(_: Time) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn share_heaps() {}

pub fn release_memory() {}
