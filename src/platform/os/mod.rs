//! One file an operating system, each with the same items. A port adds a file here.

#[cfg_attr(target_os = "linux", path = "linux.rs")]
#[cfg_attr(target_os = "macos", path = "macos.rs")]
mod native;

#[cfg_attr(target_os = "linux", path = "secret_service.rs")]
#[cfg_attr(target_os = "macos", path = "keychain.rs")]
pub mod keyring;

#[cfg(any(target_os = "macos", test))]
mod turns;

pub use native::*;

use rustix::process::{Resource, Rlimit, setrlimit};

/// Whether some process has a file open for writing.
#[derive(Clone, Copy, Debug, PartialEq)]
#[cfg_attr(not(target_os = "linux"), allow(dead_code))]
pub enum Writers {
    None,
    Some,
    Unknown,
}

/// Keeps secrets out of core dumps.
pub fn forbid_core_dumps() {
    let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    forbid_inspection();
}

/// Leaves the starter's session. Children started from here on inherit none of its descriptors,
/// so its pipes can end.
pub fn detach() {
    let _ = rustix::process::setsid();
    close_fds::set_fds_cloexec(3, &[]);
}

/// For a prompt that turns Ctrl-C into SIGINT before it has put the terminal right.
#[expect(unsafe_code)]
pub fn ignoring_interrupts<T>(prompt: impl FnOnce() -> T) -> T {
    // SAFETY: the disposition is SIG_IGN, or the one that was in force before.
    let set = |disposition| unsafe { libc::signal(libc::SIGINT, disposition) };
    let (before, result) = (set(libc::SIG_IGN), prompt());
    set(before);
    result
}

/// Raises the limit on open files towards `wanted`, and returns the limit in force.
pub fn raise_file_limit(wanted: u64) -> u64 {
    let limit = rustix::process::getrlimit(Resource::Nofile);
    let current = limit.current.unwrap_or(u64::MAX);
    let raised = wanted.min(limit.maximum.unwrap_or(u64::MAX)).max(current);
    let set = setrlimit(Resource::Nofile, Rlimit { current: Some(raised), ..limit });
    if set.is_ok() { raised } else { current }
}

/// So that no library goes by the variables of whichever shell started the daemon. The process must
/// have no other thread yet.
#[expect(unsafe_code)]
pub fn forget_variables(kept: &[&str]) {
    let is_name =
        |name: &std::ffi::OsString| !name.is_empty() && !name.as_encoded_bytes().contains(&b'=');
    for (name, _) in
        std::env::vars_os().filter(|(name, _)| is_name(name) && !kept.iter().any(|it| name == it))
    {
        // SAFETY: no other thread reads the variables.
        unsafe { std::env::remove_var(name) };
    }
}
