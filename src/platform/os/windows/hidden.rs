//! A line from the console that is not shown as it is typed.

use std::fs::File;
use std::io;
use std::os::windows::io::AsRawHandle;
use std::ptr::null;

use windows_sys::Win32::System::Console::{
    ENABLE_LINE_INPUT, ENABLE_PROCESSED_INPUT, GetConsoleMode, ReadConsoleW, SetConsoleMode,
};
use zeroize::Zeroizing;

use super::ignoring_interrupts;
use super::win32::check;
use crate::model::Secret;

const ROOM: u32 = 4096;

/// `None` after Ctrl-C. `prompt` runs once nothing is echoed.
pub fn read_hidden(terminal: File, prompt: impl FnOnce()) -> io::Result<Option<Secret>> {
    let (handle, mut usual, mut count) = (terminal.as_raw_handle(), 0, 0);
    let mut units = Zeroizing::new(vec![0_u16; ROOM as usize]);
    // SAFETY: the handle is open, and the buffer has room for that many units.
    ignoring_interrupts(|| unsafe {
        check(GetConsoleMode(handle, &raw mut usual))?;
        check(SetConsoleMode(handle, ENABLE_LINE_INPUT | ENABLE_PROCESSED_INPUT))?;
        prompt();
        let buffer = units.as_mut_ptr().cast();
        let read = check(ReadConsoleW(handle, buffer, ROOM, &raw mut count, null()));
        SetConsoleMode(handle, usual);
        read
    })?;
    Ok((count > 0).then(|| Secret::new(String::from_utf16_lossy(&units[..count as usize]))))
}
