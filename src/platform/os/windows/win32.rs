//! The conventions of Win32 calls.

use std::ffi::{OsStr, c_void};
use std::io;
use std::os::windows::ffi::OsStrExt;
use std::os::windows::io::{FromRawHandle, OwnedHandle};

use windows_sys::Win32::Foundation::{HANDLE, INVALID_HANDLE_VALUE, LocalFree};

pub fn wide(text: impl AsRef<OsStr>) -> Vec<u16> {
    text.as_ref().encode_wide().chain([0]).collect()
}

pub fn check(succeeded: i32) -> io::Result<()> {
    if succeeded == 0 { Err(io::Error::last_os_error()) } else { Ok(()) }
}

pub fn check_code(code: u32) -> io::Result<()> {
    if code == 0 { Ok(()) } else { Err(io::Error::from_raw_os_error(code as i32)) }
}

pub fn is(error: &io::Error, code: u32) -> bool {
    error.raw_os_error() == Some(code as i32)
}

/// # Safety
/// `handle` is what a call that opens one has just returned.
pub unsafe fn owned(handle: HANDLE) -> io::Result<OwnedHandle> {
    if handle.is_null() || handle == INVALID_HANDLE_VALUE {
        return Err(io::Error::last_os_error());
    }
    // SAFETY: it is open, and nothing else owns it.
    Ok(unsafe { OwnedHandle::from_raw_handle(handle) })
}

/// Memory that a call has allocated for its caller, or null.
pub struct Local<T = c_void>(pub *mut T);

impl<T> Local<T> {
    pub fn new() -> Self {
        Self(std::ptr::null_mut())
    }
}

impl Local<u16> {
    /// # Safety
    /// A call has stored a string here, with a NUL at its end.
    pub unsafe fn text(&self) -> String {
        // SAFETY: no read goes past the NUL.
        let units = (0..).map(|at| unsafe { *self.0.add(at) }).take_while(|unit| *unit != 0);
        String::from_utf16_lossy(&units.collect::<Vec<_>>())
    }
}

impl<T> Drop for Local<T> {
    fn drop(&mut self) {
        // SAFETY: it is null, or from LocalAlloc.
        unsafe { LocalFree(self.0.cast()) };
    }
}
