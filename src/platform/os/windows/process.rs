//! This process, and the programs that it starts.

use std::ffi::{OsStr, OsString};
use std::io;
use std::os::windows::io::{AsRawHandle, OwnedHandle};
use std::os::windows::process::CommandExt;
use std::path::Path;
use std::process::Command;
use std::ptr::{null, null_mut};
use std::sync::Arc;

use windows_sys::Win32::Foundation::{HANDLE, HANDLE_FLAG_INHERIT, SetHandleInformation};
use windows_sys::Win32::Storage::FileSystem::{FILE_TYPE_PIPE, GetFileType, GetShortPathNameW};
use windows_sys::Win32::System::Diagnostics::ToolHelp::*;
use windows_sys::Win32::System::ErrorReporting::{WER_FAULT_REPORTING_FLAG_NOHEAP, WerSetFlags};
use windows_sys::Win32::System::JobObjects::*;
use windows_sys::Win32::System::Threading::*;

use super::console::ignoring_interrupts;
use super::peers::{calling_shell, open_process};
use super::win32::{check, owned, wide};
use crate::model::words;
use crate::platform::{Env, file};

/// Keeps the heap, where secrets are, out of error reports.
pub fn forbid_core_dumps() {
    // SAFETY: it has no preconditions.
    unsafe { WerSetFlags(WER_FAULT_REPORTING_FLAG_NOHEAP) };
}

/// There is no such limit.
pub fn raise_file_limit(wanted: u64) -> u64 {
    wanted
}

/// Nothing waits to hear.
pub fn announce(_is_serving: bool) {}

fn interpreter(env: &Env) -> &OsStr {
    env.get_os("COMSPEC").unwrap_or("cmd.exe".as_ref())
}

pub fn default_shell(env: &Env) -> OsString {
    calling_shell().map_or_else(|| interpreter(env).into(), Into::into)
}

/// The standard library runs a `.cmd` file through cmd with its arguments escaped, or refuses them.
pub fn command(program: &OsStr, env: &Env, folder: &Path) -> Command {
    let search = env.get_os("PATH").unwrap_or_default();
    let found = program.to_str().and_then(|name| file::find_program(name, search, folder));
    Command::new(found.as_deref().map_or(program, Path::as_os_str))
}

pub fn shell_command(line: &str, env: &Env) -> Command {
    let mut command = Command::new(interpreter(env));
    command.args(["/d", "/s", "/c"]).raw_arg(format!("\"{line}\""));
    command
}

/// The Go and Java SDKs spoil a line that has quotes, so the 8.3 name stands in where there is one.
pub fn program_word(path: &str) -> String {
    let mut short = [0; 520];
    // SAFETY: the path ends with a NUL, and `short` has the length that is given.
    let length =
        unsafe { GetShortPathNameW(wide(path).as_ptr(), short.as_mut_ptr(), short.len() as u32) };
    let short = short.get(..length as usize).map(String::from_utf16_lossy).unwrap_or_default();
    let is_bare =
        |path: &&str| !path.is_empty() && path.is_ascii() && words::windows_word(path) == *path;
    [path, &short].into_iter().find(is_bare).map_or_else(|| words::windows_word(path), Into::into)
}

fn job_for(process: HANDLE, limits: JOB_OBJECT_LIMIT) -> io::Result<OwnedHandle> {
    let mut settings = JOBOBJECT_EXTENDED_LIMIT_INFORMATION::default();
    settings.BasicLimitInformation.LimitFlags = limits;
    let (class, size) = (JobObjectExtendedLimitInformation, size_of_val(&settings) as u32);
    // SAFETY: `settings` is of that class, and the last call fails for a handle that is no process's.
    unsafe {
        let job = owned(CreateJobObjectW(null(), null()))?;
        check(SetInformationJobObject(
            job.as_raw_handle(),
            class,
            (&raw const settings).cast(),
            size,
        ))?;
        check(AssignProcessToJobObject(job.as_raw_handle(), process)).map(|()| job)
    }
}

/// No process can become another, so this one stays as a shadow: the console sends Ctrl-C to the
/// command itself, ending this process ends the command, and the exit code is the command's.
pub fn hand_over(command: &mut Command) -> io::Error {
    shadow(command).map_or_else(|error| error, |code| std::process::exit(code))
}

/// The same, but that this process goes on afterwards.
pub async fn run_to_end(mut command: Command) -> io::Result<i32> {
    shadow(&mut command)
}

fn shadow(command: &mut Command) -> io::Result<i32> {
    let ended = ignoring_interrupts(|| {
        let mut child = command.spawn()?;
        let limits = JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE | JOB_OBJECT_LIMIT_SILENT_BREAKAWAY_OK;
        let _job = job_for(child.as_raw_handle(), limits);
        child.wait()
    });
    Ok(ended?.code().unwrap_or(1))
}

/// Starts a program with no console, outside the terminal's job where that is allowed. It inherits
/// only stdout, if that is a pipe: the standard library would pass on every handle that the starter
/// passed to us, and whoever reads the starter's output would wait for ever.
pub fn spawn_detached(program: &Path, arguments: &[String]) -> io::Result<()> {
    let name = program.to_string_lossy();
    let all = [&*name].into_iter().chain(arguments.iter().map(String::as_str));
    let mut line = wide(all.map(words::windows_word).collect::<Vec<_>>().join(" "));
    let (stdout, mut list) = (io::stdout().as_raw_handle(), [0_usize; 32]);
    let (mut size, mut started) = (size_of_val(&list), PROCESS_INFORMATION::default());
    let mut startup =
        STARTUPINFOEXW { lpAttributeList: list.as_mut_ptr().cast(), ..Default::default() };
    startup.StartupInfo.cb = size_of_val(&startup) as u32;
    startup.StartupInfo.dwFlags = STARTF_USESTDHANDLES;
    // SAFETY: `list` has room for one attribute; it, `stdout` and the strings outlive the calls.
    unsafe {
        check(InitializeProcThreadAttributeList(startup.lpAttributeList, 1, 0, &mut size))?;
        let inherits = GetFileType(stdout) == FILE_TYPE_PIPE;
        if inherits {
            startup.StartupInfo.hStdOutput = stdout;
            check(SetHandleInformation(stdout, HANDLE_FLAG_INHERIT, HANDLE_FLAG_INHERIT))?;
            let (attribute, value) =
                (PROC_THREAD_ATTRIBUTE_HANDLE_LIST as usize, (&raw const stdout).cast());
            check(UpdateProcThreadAttribute(
                startup.lpAttributeList,
                0,
                attribute,
                value,
                size_of::<HANDLE>(),
                null_mut(),
                null(),
            ))?;
        }
        let mut start = |more| {
            let flags = DETACHED_PROCESS | EXTENDED_STARTUPINFO_PRESENT | more;
            let (program, startup) = (wide(program), (&raw const startup).cast());
            check(CreateProcessW(
                program.as_ptr(),
                line.as_mut_ptr(),
                null(),
                null(),
                inherits.into(),
                flags,
                null(),
                null(),
                startup,
                &mut started,
            ))
        };
        start(CREATE_BREAKAWAY_FROM_JOB).or_else(|_| start(0))?;
        owned(started.hThread).and(owned(started.hProcess)).map(drop)
    }
}

fn resume(pid: u32) -> io::Result<()> {
    let mut entry =
        THREADENTRY32 { dwSize: size_of::<THREADENTRY32>() as u32, ..Default::default() };
    // SAFETY: `entry` has its size set, and each handle is open while it is used.
    unsafe {
        let snapshot = owned(CreateToolhelp32Snapshot(TH32CS_SNAPTHREAD, 0))?;
        check(Thread32First(snapshot.as_raw_handle(), &mut entry))?;
        while entry.th32OwnerProcessID != pid {
            check(Thread32Next(snapshot.as_raw_handle(), &mut entry))?;
        }
        let thread = owned(OpenThread(THREAD_SUSPEND_RESUME, 0, entry.th32ThreadID))?;
        check((ResumeThread(thread.as_raw_handle()) != u32::MAX).into())
    }
}

/// A program, with all that it starts.
#[derive(Clone)]
pub struct Group(Arc<OwnedHandle>);

impl Group {
    /// It waits until it is in its job, so that no child of its own can be outside.
    pub fn spawn(mut command: Command) -> io::Result<(tokio::process::Child, Self)> {
        command.creation_flags(CREATE_NO_WINDOW | CREATE_SUSPENDED);
        let mut child = tokio::process::Command::from(command).spawn()?;
        let (handle, pid) = child.raw_handle().zip(child.id()).ok_or(io::ErrorKind::NotFound)?;
        match job_for(handle, JOB_OBJECT_LIMIT_BREAKAWAY_OK)
            .and_then(|job| resume(pid).map(|()| job))
        {
            Ok(job) => Ok((child, Self(job.into()))),
            Err(error) => child.start_kill().and(Err(error)),
        }
    }

    pub fn has(&self, pid: i32) -> bool {
        let mut is_in = 0;
        if let Ok(process) = open_process(pid) {
            // SAFETY: both handles are open.
            unsafe { IsProcessInJob(process.as_raw_handle(), self.0.as_raw_handle(), &mut is_in) };
        }
        is_in != 0
    }

    pub fn end(&self) {
        // SAFETY: the handle is open.
        unsafe { TerminateJobObject(self.0.as_raw_handle(), 1) };
    }
}
