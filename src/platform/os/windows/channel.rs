//! Channels between local processes: named pipes that only their user can open.

use std::cell::RefCell;

use std::io;

use std::os::windows::io::AsRawHandle;
use std::path::Path;
use std::ptr::null_mut;
use std::time::{Duration, Instant};

use tokio::net::windows::named_pipe::{
    ClientOptions, NamedPipeClient, NamedPipeServer, ServerOptions,
};
use windows_sys::Win32::Foundation::ERROR_PIPE_BUSY;
use windows_sys::Win32::Storage::FileSystem::SECURITY_IDENTIFICATION;
use windows_sys::Win32::System::Pipes::{GetNamedPipeClientProcessId, PeekNamedPipe};

use super::security::{Descriptor, is_elevated, user_id};
use super::win32::{self, check};
use crate::platform::context::digest_of;
use crate::platform::os::PeerProcess;

pub const CHANNEL_IS_A_FILE: bool = false;
const PATIENCE: Duration = Duration::from_secs(10);
/// A name is taken until the last caller of the daemon before has closed its end.
const LAST_CALLER: Duration = Duration::from_secs(3);
const PAUSE: Duration = Duration::from_millis(2);

/// All pipes share one folder, so the name stands for the user and the path.
fn name_of(path: &Path) -> String {
    let path = path.to_string_lossy().to_lowercase().replace('/', r"\");
    let digest = digest_of([user_id().as_bytes(), path.as_bytes()]);
    format!(r"\\.\pipe\credkeep-{}", hex::encode(&digest[..16]))
}

fn retried<T>(
    limit: Duration,
    is_passing: fn(&io::Error) -> bool,
    act: impl Fn() -> io::Result<T>,
) -> io::Result<T> {
    let began = Instant::now();
    loop {
        match act() {
            Err(error) if is_passing(&error) && began.elapsed() < limit => {
                std::thread::sleep(PAUSE)
            }
            result => return result,
        }
    }
}

pub struct Listener {
    name: String,
    /// The instance that the next caller gets. There is always one, so the name stays ours.
    waiting: RefCell<Option<NamedPipeServer>>,
}

fn instance(name: &str, is_first: bool) -> io::Result<NamedPipeServer> {
    // The daemon runs helpers for its callers, so one with an administrator's rights serves no less.
    let label = if is_elevated() { "S:(ML;;NW;;;HI)" } else { "" };
    let (descriptor, mut options) = (Descriptor::private("", label)?, ServerOptions::new());
    let mut attributes = descriptor.attributes();
    options.first_pipe_instance(is_first).reject_remote_clients(true);
    // SAFETY: the attributes and their descriptor outlive the call.
    unsafe { options.create_with_security_attributes_raw(name, (&raw mut attributes).cast()) }
}

/// Puts the waiting instance back when `accept` is given up.
struct Lent<'a>(&'a Listener, Option<NamedPipeServer>);

impl Drop for Lent<'_> {
    fn drop(&mut self) {
        self.0.waiting.replace(self.1.take());
    }
}

impl Listener {
    pub fn bind(path: &Path, mode: u32) -> io::Result<Self> {
        if mode & 0o077 != 0 {
            return Err(io::Error::new(
                io::ErrorKind::Unsupported,
                "Windows shares no socket with a container",
            ));
        }
        let (name, is_taken) =
            (name_of(path), |it: &io::Error| it.kind() == io::ErrorKind::PermissionDenied);
        let first =
            retried(LAST_CALLER, is_taken, || instance(&name, true)).map_err(
                |error| match is_taken(&error) {
                    true => io::Error::new(
                        io::ErrorKind::AddrInUse,
                        format!("another program holds {name}"),
                    ),
                    false => error,
                },
            )?;
        Ok(Self { name, waiting: Some(first).into() })
    }

    pub async fn accept(&self) -> io::Result<(NamedPipeServer, PeerProcess)> {
        let mut lent = Lent(self, self.waiting.take());
        let connected = lent.1.as_ref().ok_or(io::ErrorKind::ResourceBusy)?.connect().await;
        let stream =
            lent.1.replace(instance(&self.name, false)?).ok_or(io::ErrorKind::ResourceBusy)?;
        connected?;
        let mut pid = 0;
        // SAFETY: `stream` is open.
        let pid = check(unsafe { GetNamedPipeClientProcessId(stream.as_raw_handle(), &mut pid) })
            .ok()
            .map(|()| pid as i32);
        // The access list has let nobody else in.
        Ok((stream, PeerProcess { is_own_user: true, pid }))
    }
}

pub type Channel = NamedPipeClient;

/// Any user can make a pipe of any name, so nothing is sent before its owner is known.
pub fn connect(path: &Path) -> io::Result<Channel> {
    let (name, mut options) = (name_of(path), ClientOptions::new());
    options.security_qos_flags(SECURITY_IDENTIFICATION);
    let refused = |why: &str| io::Error::new(io::ErrorKind::PermissionDenied, why);
    let pipe = retried(PATIENCE, |it| win32::is(it, ERROR_PIPE_BUSY), || options.open(&name));
    let pipe = pipe.map_err(|error| match error.kind() {
        io::ErrorKind::PermissionDenied => refused(
            "its daemon runs as another user, or as administrator and must be stopped from there",
        ),
        _ => error,
    })?;
    match Descriptor::of(&pipe)?.owner()? == user_id() {
        true => Ok(pipe),
        false => Err(refused(&format!("another user owns {name}"))),
    }
}

/// Fails once the pipe is empty and its other end is closed.
fn waiting_in(pipe: &impl AsRawHandle) -> io::Result<u32> {
    let (mut count, none) = (0, null_mut());
    // SAFETY: `pipe` is open, and with no buffer the call only counts.
    check(unsafe { PeekNamedPipe(pipe.as_raw_handle(), null_mut(), 0, none, &mut count, none) })
        .map(|()| count)
}

/// A plain pipe cannot be waited on with a limit, so this looks at it, less and less often.
pub fn is_silent_for(input: &impl AsRawHandle, limit: Option<Duration>) -> bool {
    let began = Instant::now();
    while matches!(waiting_in(input), Ok(0)) {
        if limit.is_some_and(|limit| began.elapsed() >= limit) {
            return true;
        }
        std::thread::sleep((began.elapsed() / 8).min(Duration::from_millis(50)));
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_pipe_is_for_its_user_alone_and_has_one_listener() {
        let path = tempfile::tempdir().unwrap().path().join("control.sock");
        let listener = Listener::bind(&path, 0o600).unwrap();
        let channel = connect(&path).unwrap();
        let own = Descriptor::private("", "").unwrap().trustees().unwrap();
        assert_eq!(Descriptor::of(&channel).unwrap().trustees().unwrap(), own);
        assert_eq!(listener.accept().await.unwrap().1.pid, Some(std::process::id() as i32));
    }
}
