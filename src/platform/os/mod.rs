//! One folder for Unix and one for Windows, each with the same items. The rest of the program has
//! no `cfg` of its own.

#![allow(clippy::disallowed_methods, reason = "below `file`, which guards the event loop")]

#[cfg_attr(unix, path = "unix/mod.rs")]
#[cfg_attr(windows, path = "windows/mod.rs")]
mod native;

pub use native::*;

use crate::model::Time;

/// Whether some process has a file open for writing.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Writers {
    None,
    Some,
    Unknown,
}

/// What tells one version of a file from another.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct FileFacts {
    /// The device, and the file's number on it.
    pub identity: (u64, u64),
    pub links: u64,
    pub changed: Time,
    /// The size, and the times of the last write and of the last change of any kind.
    version: [i64; 3],
}

#[derive(Clone, Copy, PartialEq)]
pub enum Signal {
    Reload,
    Terminate,
    Interrupt,
}

/// Who is at the other end of a channel.
#[derive(Clone, Copy)]
pub struct PeerProcess {
    pub is_own_user: bool,
    pub pid: Option<i32>,
}

/// The proxy in the system's settings, in the form that Windows has.
pub struct SystemProxy {
    /// `HOST:PORT`, or `http=HOST:PORT;https=HOST:PORT`.
    pub servers: String,
    /// Hosts that are reached without it. `<local>` is any name without a dot.
    pub exceptions: Vec<String>,
}

/// What to tell a person whose keyring fails.
pub struct KeyringHints {
    pub absent: &'static str,
    pub locked: &'static str,
    pub failed: &'static str,
}

/// Always false on macOS.
pub fn descends_from(pid: i32, ancestor: i32) -> bool {
    const MOST_ANCESTORS: usize = 32;
    let ancestors = std::iter::successors(parent_of(pid), |pid| parent_of(*pid));
    ancestors.take(MOST_ANCESTORS).any(|pid| pid == ancestor)
}

/// So that no library goes by the variables of whichever shell started the daemon. The process must
/// have no other thread yet.
#[expect(unsafe_code)]
pub fn forget_variables() {
    let is_name =
        |name: &std::ffi::OsString| !name.is_empty() && !name.as_encoded_bytes().contains(&b'=');
    let is_kept =
        |name: &std::ffi::OsString| SYSTEM_VARIABLES.iter().any(|it| name.eq_ignore_ascii_case(it));
    for (name, _) in std::env::vars_os().filter(|(name, _)| is_name(name) && !is_kept(name)) {
        // SAFETY: no other thread reads the variables.
        unsafe { std::env::remove_var(name) };
    }
}
