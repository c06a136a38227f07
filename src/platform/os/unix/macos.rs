use std::fs::File;
use std::io;
use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::os::fd::AsFd;
use std::path::Path;

use crate::model::Time;
use crate::platform::Env;
use crate::platform::os::Writers;

pub const INIT_SYSTEM: &str = "launchd";
/// Containers run in a virtual machine, which no socket or binary of the host's can cross into.
pub const RUNS_CONTAINERS: bool = false;
pub const READS_OTHERS_VARIABLES: bool = false;
pub const HAS_VERIFIER: bool = true;
pub const BROWSER_OPENER: &str = "open";

pub fn has_desktop(_: &Env) -> bool {
    true
}

pub(super) fn forbid_inspection() {}

/// There is no wall-clock timer here, so the clock sleeps in short spans.
pub async fn sleep_until(_: Time) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

pub fn without_writers<T>(_: &File, read: impl FnOnce() -> T) -> (Writers, T) {
    (Writers::Unknown, read())
}

pub fn gives_file_events(path: &Path) -> bool {
    !rustix::fs::statfs(path).is_ok_and(|stat| stat.f_flags & libc::MNT_LOCAL as u32 == 0)
}

pub(super) fn with_short_path<T>(
    path: &Path,
    act: impl FnOnce(&Path) -> io::Result<T>,
) -> io::Result<T> {
    act(path)
}

pub fn ephemeral_ports() -> RangeInclusive<u16> {
    49152..=65535
}

/// macOS does not tell who owns a TCP connection, so every local user passes.
pub fn is_own_connection(_: SocketAddr, _: SocketAddr) -> bool {
    true
}

pub fn owner_of_connection(_: SocketAddr, _: SocketAddr) -> Option<i32> {
    None
}

pub fn parent_of(_: i32) -> Option<i32> {
    None
}

pub fn variables_of(_: i32) -> Option<Env> {
    None
}

pub fn share_heaps() {}

pub fn release_memory() {}

pub fn accept_with_request(_: impl AsFd) {}
