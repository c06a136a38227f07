//! Users, access control lists, and DPAPI.

use std::io;
use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::path::Path;
use std::ptr::{null, null_mut};
use std::sync::LazyLock;

use windows_sys::Win32::Foundation::HANDLE;
use windows_sys::Win32::Security::Authorization::*;
use windows_sys::Win32::Security::Cryptography::{
    CRYPT_INTEGER_BLOB, CRYPTPROTECT_UI_FORBIDDEN, CryptUnprotectData,
};
use windows_sys::Win32::Security::*;
use windows_sys::Win32::System::Threading::{GetCurrentProcess, OpenProcessToken};
use zeroize::Zeroize;

use super::win32::{Local, check, check_code, owned, wide};
use crate::platform::file::Bytes;

fn token_of(process: HANDLE) -> io::Result<OwnedHandle> {
    let mut token = null_mut();
    // SAFETY: the call fails for a handle that is no process's, and else opens `token`.
    unsafe { check(OpenProcessToken(process, TOKEN_QUERY, &mut token)).and_then(|()| owned(token)) }
}

fn own_process() -> HANDLE {
    // SAFETY: it has no preconditions.
    unsafe { GetCurrentProcess() }
}

/// # Safety
/// `sid` points to a security identifier.
unsafe fn text_of_sid(sid: PSID) -> io::Result<String> {
    let mut text = Local::new();
    // SAFETY: the call stores a string in `text`.
    unsafe { check(ConvertSidToStringSidW(sid, &mut text.0)).map(|()| text.text()) }
}

pub(super) fn user_of(process: HANDLE) -> io::Result<String> {
    let (token, mut buffer, mut length) = (token_of(process)?, [0_usize; 32], 0);
    let (size, user) = (size_of_val(&buffer) as u32, buffer.as_mut_ptr().cast::<TOKEN_USER>());
    // SAFETY: `buffer` is aligned for a TOKEN_USER, and has room for it and the longest identifier.
    unsafe {
        check(GetTokenInformation(
            token.as_raw_handle(),
            TokenUser,
            user.cast(),
            size,
            &mut length,
        ))?;
        text_of_sid((*user).User.Sid)
    }
}

/// Empty if it cannot be found, which is then nobody's, and in no valid descriptor.
pub fn user_id() -> String {
    static USER: LazyLock<String> = LazyLock::new(|| user_of(own_process()).unwrap_or_default());
    USER.clone()
}

/// Whether this process was started "as administrator" by a user whose others are not.
pub(super) fn is_elevated() -> bool {
    let (mut kind, mut length): (TOKEN_ELEVATION_TYPE, _) = (0, 0);
    token_of(own_process()).is_ok_and(|token| {
        let (token, out) = (token.as_raw_handle(), (&raw mut kind).cast());
        // SAFETY: `out` has the four bytes of an elevation type.
        unsafe { GetTokenInformation(token, TokenElevationType, out, 4, &mut length) };
        kind == TokenElevationTypeFull
    })
}

pub(super) struct Descriptor(Local);

impl Descriptor {
    /// This user owns the object, and nobody else has any access. `flags` say what inherits that.
    pub fn private(flags: &str, more: &str) -> io::Result<Self> {
        let (user, mut descriptor) = (user_id(), Local::new());
        let text = wide(format!("O:{user}D:P(A;{flags};FA;;;{user}){more}"));
        // SAFETY: `text` ends with a NUL.
        check(unsafe {
            ConvertStringSecurityDescriptorToSecurityDescriptorW(
                text.as_ptr(),
                SDDL_REVISION_1,
                &mut descriptor.0,
                null_mut(),
            )
        })?;
        Ok(Self(descriptor))
    }

    pub fn at(path: &Path) -> io::Result<Self> {
        let (path, mut descriptor) = (wide(path), Local::new());
        let (parts, none) = (OWNER_SECURITY_INFORMATION | DACL_SECURITY_INFORMATION, null_mut());
        // SAFETY: `path` ends with a NUL, and the parts that are not asked for may be null.
        check_code(unsafe {
            let (path, no_list) = (path.as_ptr(), null_mut());
            GetNamedSecurityInfoW(
                path,
                SE_FILE_OBJECT,
                parts,
                none,
                none,
                no_list,
                no_list,
                &mut descriptor.0,
            )
        })?;
        Ok(Self(descriptor))
    }

    pub fn of(object: &impl AsRawHandle) -> io::Result<Self> {
        let (mut descriptor, none, no_list) = (Local::new(), null_mut(), null_mut());
        let (object, parts) =
            (object.as_raw_handle(), OWNER_SECURITY_INFORMATION | DACL_SECURITY_INFORMATION);
        // SAFETY: `object` is open, and the parts that are not asked for may be null.
        check_code(unsafe {
            GetSecurityInfo(
                object,
                SE_KERNEL_OBJECT,
                parts,
                none,
                none,
                no_list,
                no_list,
                &mut descriptor.0,
            )
        })?;
        Ok(Self(descriptor))
    }

    /// Good for as long as `self` lives.
    pub fn attributes(&self) -> SECURITY_ATTRIBUTES {
        SECURITY_ATTRIBUTES {
            nLength: size_of::<SECURITY_ATTRIBUTES>() as u32,
            lpSecurityDescriptor: self.0.0,
            bInheritHandle: 0,
        }
    }

    pub fn owner(&self) -> io::Result<String> {
        let (mut owner, mut is_default) = (null_mut(), 0);
        // SAFETY: the descriptor is valid, and `owner` points into it.
        unsafe {
            check(GetSecurityDescriptorOwner(self.0.0, &mut owner, &mut is_default))?;
            text_of_sid(owner)
        }
    }

    /// Those who are allowed anything, each as SDDL names them. With no list, everyone is.
    pub fn trustees(&self) -> io::Result<Vec<String>> {
        let mut text = Local::new();
        // SAFETY: the descriptor is valid, and the call stores a string in `text`.
        let text = unsafe {
            check(ConvertSecurityDescriptorToStringSecurityDescriptorW(
                self.0.0,
                SDDL_REVISION_1,
                DACL_SECURITY_INFORMATION,
                &mut text.0,
                null_mut(),
            ))?;
            text.text()
        };
        let allowed = text.split(['(', ')']).filter(|entry| entry.starts_with("A;"));
        let named = allowed.filter_map(|entry| entry.rsplit(';').next());
        Ok(named
            .chain(text.contains("NO_ACCESS_CONTROL").then_some("WD"))
            .map(Into::into)
            .collect())
    }

    /// Gives the file this access list, inherited or not as it is here.
    pub fn apply(&self, path: &Path) -> io::Result<()> {
        let (mut path, mut list, mut control) = (wide(path), null_mut(), 0);
        // SAFETY: the descriptor is valid, `list` points into it, and `path` ends with a NUL.
        unsafe {
            check(GetSecurityDescriptorDacl(self.0.0, &mut 0, &mut list, &mut 0))?;
            check(GetSecurityDescriptorControl(self.0.0, &mut control, &mut 0))?;
            let parts = DACL_SECURITY_INFORMATION
                | match control & SE_DACL_PROTECTED {
                    0 => UNPROTECTED_DACL_SECURITY_INFORMATION,
                    _ => PROTECTED_DACL_SECURITY_INFORMATION,
                };
            let (path, none) = (path.as_mut_ptr(), null_mut());
            check_code(SetNamedSecurityInfoW(path, SE_FILE_OBJECT, parts, none, none, list, null()))
        }
    }
}

/// Opens what DPAPI sealed for this user, with no entropy.
pub fn unprotect(blob: &[u8]) -> Option<Bytes> {
    let sealed = CRYPT_INTEGER_BLOB {
        cbData: blob.len().try_into().ok()?,
        pbData: blob.as_ptr().cast_mut(),
    };
    let (mut plain, flags) = (CRYPT_INTEGER_BLOB::default(), CRYPTPROTECT_UI_FORBIDDEN);
    // SAFETY: the call only reads `sealed`, and leaves `cbData` bytes of ours at `plain.pbData`.
    unsafe {
        check(CryptUnprotectData(&sealed, null_mut(), null(), null(), null(), flags, &mut plain))
            .ok()?;
        let memory = Local(std::ptr::NonNull::new(plain.pbData)?.as_ptr());
        let bytes = std::slice::from_raw_parts_mut(memory.0, plain.cbData as usize);
        let copy = Bytes::new(bytes.to_vec());
        bytes.zeroize();
        Some(copy)
    }
}
