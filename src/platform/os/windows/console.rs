//! The console, and what it sends.

use std::fs::File;
use std::io::{self, IsTerminal};
use std::ptr::null;

use tokio::signal::windows::{self as signals, CtrlBreak, CtrlC, CtrlClose};
use windows_sys::Win32::Globalization::{
    CP_OEMCP, CP_UTF8, WC_NO_BEST_FIT_CHARS, WideCharToMultiByte,
};
use windows_sys::Win32::System::Console::{
    GetConsoleOutputCP, GetConsoleWindow, SetConsoleCtrlHandler,
};

use crate::platform::os::Signal;

pub struct Signals(CtrlC, CtrlBreak, CtrlClose);

impl Signals {
    pub fn new() -> io::Result<Self> {
        Ok(Self(signals::ctrl_c()?, signals::ctrl_break()?, signals::ctrl_close()?))
    }

    /// Ctrl-Break reloads, in place of SIGHUP.
    pub async fn next(&mut self) -> Signal {
        tokio::select! {
            _ = self.0.recv() => Signal::Interrupt,
            _ = self.1.recv() => Signal::Reload,
            _ = self.2.recv() => Signal::Terminate,
        }
    }
}

/// With a handler, since a child would inherit the flag that ignores Ctrl-C.
pub fn ignoring_interrupts<T>(act: impl FnOnce() -> T) -> T {
    extern "system" fn handled(_: u32) -> i32 {
        1
    }
    // SAFETY: the handler does nothing, so it may run on any thread.
    let set = |is_added| unsafe { SetConsoleCtrlHandler(Some(handled), is_added) };
    let (_, result) = (set(1), act());
    set(0);
    result
}

/// A program that an SDK starts with no window has a console too, which nobody can see.
fn console(name: &str) -> Option<File> {
    let is_seen = terminal_id() != 0 || (io::stdin().is_terminal() && io::stderr().is_terminal());
    is_seen.then(|| File::options().read(true).write(true).open(name).ok())?
}

pub fn terminal_input() -> Option<File> {
    console("CONIN$")
}

pub fn terminal_output() -> Option<File> {
    console("CONOUT$")
}

pub fn terminal_id() -> i64 {
    // SAFETY: it has no preconditions.
    unsafe { GetConsoleWindow() as i64 }
}

/// A console has no jobs.
pub fn is_other_job(_: i32) -> bool {
    false
}

pub fn is_in_background() -> bool {
    false
}

/// cmd reads a command's output in the console's code page, or with no console in the OEM one.
pub fn in_console_encoding(text: &str) -> Option<Vec<u8>> {
    // SAFETY: it has no preconditions.
    let page = unsafe { GetConsoleOutputCP() }.max(CP_OEMCP);
    if text.is_ascii() || page == CP_UTF8 {
        return Some(text.into());
    }
    let units: Vec<u16> = text.encode_utf16().collect();
    let (mut bytes, mut is_lossy) = (vec![0; units.len() * 4], 0);
    let (count, room) = (units.len().try_into().ok()?, bytes.len().try_into().ok()?);
    // SAFETY: each buffer has the length that is given for it.
    let length = unsafe {
        WideCharToMultiByte(
            page,
            WC_NO_BEST_FIT_CHARS,
            units.as_ptr(),
            count,
            bytes.as_mut_ptr(),
            room,
            null(),
            &mut is_lossy,
        )
    };
    bytes.truncate(length.try_into().ok()?);
    (length > 0 && is_lossy == 0).then_some(bytes)
}
