use std::fs::File;
use std::io;
use std::ops::RangeInclusive;
use std::os::fd::{AsFd, AsRawFd};
use std::path::Path;

use rustix::time::{Itimerspec, TimerfdClockId, TimerfdFlags, TimerfdTimerFlags, Timespec};
use tokio::net::unix::pipe;

use crate::model::Time;
use crate::platform::Env;
use crate::platform::os::{SystemProxy, Writers};

pub const INIT_SYSTEM: &str = "systemd";
/// Containers run on this kernel, so they can use a mounted socket or binary.
pub const RUNS_CONTAINERS: bool = true;
pub const READS_OTHERS_VARIABLES: bool = true;
/// Whether the system verifies certificates itself, and is not just a list of roots.
pub const HAS_VERIFIER: bool = false;
pub const BROWSER_OPENER: &str = "xdg-open";

pub fn has_desktop(env: &Env) -> bool {
    env.get_os("DISPLAY").or(env.get_os("WAYLAND_DISPLAY")).is_some()
}

pub fn system_proxy() -> Option<SystemProxy> {
    None
}

pub(super) fn forbid_inspection() {
    use rustix::process::{DumpableBehavior, set_dumpable_behavior};
    let _ = set_dumpable_behavior(DumpableBehavior::NotDumpable);
}

/// A timer on the wall clock, which fires after a suspend or a jump with no polling.
pub async fn sleep_until(time: Time) -> io::Result<()> {
    let flags = TimerfdFlags::NONBLOCK | TimerfdFlags::CLOEXEC;
    let timer = rustix::time::timerfd_create(TimerfdClockId::Realtime, flags)?;
    let tv_nsec = time.millis().rem_euclid(1000) * 1_000_000;
    let when = Itimerspec {
        it_interval: Timespec::default(),
        it_value: Timespec { tv_sec: time.seconds(), tv_nsec },
    };
    rustix::time::timerfd_settime(&timer, TimerfdTimerFlags::ABSTIME, &when)?;
    pipe::Receiver::from_owned_fd_unchecked(timer)?.readable().await
}

/// Runs `read` under a read lease, which the kernel grants only while no process has the file
/// open for writing, and which holds new writers back until `read` is done.
#[expect(unsafe_code)]
pub fn without_writers<T>(file: &File, read: impl FnOnce() -> T) -> (Writers, T) {
    const F_SETSIG: libc::c_int = 10;
    // SAFETY: these commands take an integer, and `file` keeps the descriptor open.
    let fcntl = |command, argument: libc::c_int| unsafe {
        libc::fcntl(file.as_raw_fd(), command, argument) == 0
    };
    // A waiting writer is announced by a signal. SIGURG is ignored; the default would kill us.
    if !fcntl(F_SETSIG, libc::SIGURG) || !fcntl(libc::F_SETLEASE, libc::F_RDLCK) {
        let busy = io::Error::last_os_error().kind() == io::ErrorKind::WouldBlock;
        // Network file systems answer "busy" for reasons of their own.
        let local = rustix::fs::fstatfs(file).is_ok_and(|stat| !is_remote(&stat));
        return (if busy && local { Writers::Some } else { Writers::Unknown }, read());
    }
    let result = read();
    fcntl(libc::F_SETLEASE, libc::F_UNLCK);
    (Writers::None, result)
}

fn is_remote(stat: &rustix::fs::StatFs) -> bool {
    // NFS, SMB, CIFS, SMB2, 9p, FUSE and virtiofs, VirtualBox, Ceph, AFS.
    const REMOTE: [u32; 9] = [
        0x6969,
        0x517b,
        0xff53_4d42,
        0xfe53_4d42,
        0x0102_1997,
        0x6573_5546,
        0x786f_4256,
        0x00c3_6400,
        0x5346_414f,
    ];
    REMOTE.contains(&(stat.f_type as u32))
}

/// False where another machine can change files without this kernel hearing of it.
pub fn gives_file_events(path: &Path) -> bool {
    !rustix::fs::statfs(path).is_ok_and(|stat| is_remote(&stat))
}

/// A socket's path may have 107 bytes. A longer one is reached through its open folder.
pub(super) fn with_short_path<T>(
    path: &Path,
    act: impl FnOnce(&Path) -> io::Result<T>,
) -> io::Result<T> {
    match (path.parent(), path.file_name()) {
        (Some(dir), Some(name)) if path.as_os_str().len() > 100 => {
            let dir = File::open(dir)?;
            act(&Path::new(&format!("/proc/self/fd/{}", dir.as_raw_fd())).join(name))
        }
        _ => act(path),
    }
}

pub fn ephemeral_ports() -> RangeInclusive<u16> {
    let text = std::fs::read_to_string("/proc/sys/net/ipv4/ip_local_port_range");
    let text = text.unwrap_or_default();
    let mut ends = text.split_whitespace().filter_map(|end| end.parse().ok());
    ends.next().unwrap_or(32768)..=ends.next().unwrap_or(60999)
}

/// musl's own maps and unmaps memory for each connection, which halves their rate.
#[cfg(target_env = "musl")]
#[global_allocator]
static ALLOCATOR: dlmalloc::GlobalDlmalloc = dlmalloc::GlobalDlmalloc;

/// glibc would give each thread that waits for the disk a heap of its own, and keep them all.
#[cfg_attr(target_env = "gnu", expect(unsafe_code))]
pub fn share_heaps() {
    #[cfg(target_env = "gnu")]
    // SAFETY: mallopt has no preconditions.
    unsafe {
        libc::mallopt(libc::M_ARENA_MAX, 1);
    }
}

/// Gives the memory that a reload used back to the system.
#[cfg_attr(target_env = "gnu", expect(unsafe_code))]
pub fn release_memory() {
    #[cfg(target_env = "gnu")]
    // SAFETY: malloc_trim has no preconditions.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// Has the kernel hold a TCP connection back, for about a second, until its request is there, and
/// acknowledge the request with the answer. That spares a wake-up and a packet. Any other socket is
/// left as it is.
#[expect(unsafe_code)]
pub fn accept_with_request(listener: impl AsFd) {
    let _ = rustix::net::sockopt::set_tcp_quickack(&listener, false);
    let (fd, seconds): (_, libc::c_int) = (listener.as_fd().as_raw_fd(), 1);
    let (value, length) = ((&raw const seconds).cast(), size_of_val(&seconds) as libc::socklen_t);
    // SAFETY: `value` points to an integer of `length` bytes, and `listener` keeps `fd` open.
    unsafe { libc::setsockopt(fd, libc::IPPROTO_TCP, libc::TCP_DEFER_ACCEPT, value, length) };
}
