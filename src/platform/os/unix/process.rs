//! This process, its terminal, and the programs that it starts.

use std::ffi::{OsStr, OsString};
use std::fs::File;
use std::io::{self, IsTerminal};
use std::os::fd::AsFd;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::Path;
use std::process::Command;

use nix::unistd;
use rustix::process::{self as unix, Pid, Resource, Rlimit, setrlimit};
use tokio::signal::unix::{self as signals, SignalKind};

use crate::model::text;
use crate::platform::Env;
use crate::platform::os::Signal;

/// Keeps secrets out of core dumps.
pub fn forbid_core_dumps() {
    let _ = setrlimit(Resource::Core, Rlimit { current: Some(0), maximum: Some(0) });
    super::flavour::forbid_inspection();
}

/// Raises the limit on open files towards `wanted`, and returns the limit in force.
pub fn raise_file_limit(wanted: u64) -> u64 {
    let limit = unix::getrlimit(Resource::Nofile);
    let current = limit.current.unwrap_or(u64::MAX);
    let raised = wanted.min(limit.maximum.unwrap_or(u64::MAX)).max(current);
    let set = setrlimit(Resource::Nofile, Rlimit { current: Some(raised), ..limit });
    if set.is_ok() { raised } else { current }
}

/// Tells a service manager that the daemon serves, or that it is stopping.
pub fn announce(is_serving: bool) {
    use sd_notify::NotifyState::{Ready, Stopping};
    let _ = sd_notify::notify(&[if is_serving { Ready } else { Stopping }]);
}

pub struct Signals([signals::Signal; 3]);

impl Signals {
    pub fn new() -> io::Result<Self> {
        let kinds = [SignalKind::hangup(), SignalKind::terminate(), SignalKind::interrupt()];
        let [hangup, terminate, interrupt] = kinds.map(signals::signal);
        Ok(Self([hangup?, terminate?, interrupt?]))
    }

    pub async fn next(&mut self) -> Signal {
        let [hangup, terminate, interrupt] = &mut self.0;
        tokio::select! {
            _ = hangup.recv() => Signal::Reload,
            _ = terminate.recv() => Signal::Terminate,
            _ = interrupt.recv() => Signal::Interrupt,
        }
    }
}

/// The terminal that this command was started on, whatever its streams are.
pub fn terminal_input() -> Option<File> {
    let own = File::options().read(true).write(true).open("/dev/tty").ok();
    let (stdin, stderr) = (io::stdin(), io::stderr());
    // Under `setsid` or `su -c` only the streams lead there.
    own.or_else(|| {
        (stdin.is_terminal() && stderr.is_terminal())
            .then(|| stdin.as_fd().try_clone_to_owned().ok())?
            .map(File::from)
    })
}

pub fn terminal_output() -> Option<File> {
    terminal_input()
}

/// The same for all the processes on one terminal. It is 0 in a container that was entered from one.
pub fn terminal_id() -> i64 {
    unistd::getsid(None).map_or(0, |id| id.as_raw().into())
}

/// It is 0 if the group's first process is outside this container.
fn group_of(pid: i32) -> Option<i32> {
    let process = (pid > 0).then(|| unistd::Pid::from_raw(pid))?;
    unistd::getpgid(Some(process)).ok().map(unistd::Pid::as_raw)
}

/// Whether the process is of another job. Only one job at a time can read the terminal.
pub fn is_other_job(pid: i32) -> bool {
    group_of(pid).is_some_and(|group| group != unistd::getpgrp().as_raw())
}

/// A question from such a job would stop all of it, unseen.
pub fn is_in_background() -> bool {
    let front = terminal_input().and_then(|terminal| unistd::tcgetpgrp(terminal).ok());
    front.is_some_and(|group| group != unistd::getpgrp())
}

/// The shell that this command was typed in, where its syntax cannot be taken to be sh's.
pub fn calling_shell() -> Option<String> {
    None
}

pub fn default_shell(env: &Env) -> OsString {
    env.get_os("SHELL").unwrap_or("/bin/sh".as_ref()).into()
}

/// `program`, as it is found by a process with these variables in this folder.
pub fn command(program: &OsStr, _: &Env, _folder: &Path) -> Command {
    Command::new(program)
}

/// The shell that SDKs run a line with.
pub fn shell_command(line: &str, _: &Env) -> Command {
    let mut command = Command::new("/bin/sh");
    command.args(["-c", line]);
    command
}

/// A program's path as the first word of a `credential_process` line.
pub fn program_word(path: &str) -> String {
    text::shell_word(path)
}

/// Becomes the command, so that signals, terminal and exit code are its own.
pub fn hand_over(command: &mut Command) -> io::Error {
    command.exec()
}

/// Runs the command as a child, and gives its exit code as a shell would. The terminal's Ctrl-C is for
/// the command alone, and a signal to end this process is passed on.
pub async fn run_to_end(command: Command) -> io::Result<i32> {
    let (mut signals, _quit) = (Signals::new()?, signals::signal(SignalKind::quit())?);
    let mut child = tokio::process::Command::from(command).spawn()?;
    loop {
        let signal = tokio::select! {
            status = child.wait() => return status.map(|it| it.code().or(it.signal().map(|it| 128 + it)).unwrap_or(1)),
            signal = signals.next() => signal,
        };
        let passed = match signal {
            Signal::Terminate => unix::Signal::TERM,
            Signal::Reload => unix::Signal::HUP,
            Signal::Interrupt if terminal_input().is_none() => unix::Signal::INT,
            Signal::Interrupt => continue,
        };
        child
            .id()
            .and_then(|id| Pid::from_raw(id.try_into().ok()?))
            .map(|pid| unix::kill_process(pid, passed));
    }
}

/// Starts a program outside the starter's session. Of what the starter left open, it gets only the
/// three streams, so the starter's own pipes can end.
pub fn spawn_detached(program: &Path, arguments: &[String]) -> io::Result<()> {
    let _ = unix::setsid();
    close_fds::set_fds_cloexec(3, &[]);
    Command::new(program).args(arguments).spawn().map(drop)
}

/// A program, with all that it starts.
#[derive(Clone)]
pub struct Group(Pid);

impl Group {
    pub fn spawn(mut command: Command) -> io::Result<(tokio::process::Child, Self)> {
        crate::platform::file::may_wait();
        command.process_group(0);
        let child = tokio::process::Command::from(command).spawn()?;
        let leader = child.id().and_then(|id| Pid::from_raw(id.try_into().ok()?));
        Ok((child, Self(leader.ok_or(io::ErrorKind::NotFound)?)))
    }

    pub fn has(&self, pid: i32) -> bool {
        group_of(pid) == Some(self.0.as_raw_pid())
    }

    pub fn end(&self) {
        let _ = unix::kill_process_group(self.0, unix::Signal::KILL);
    }
}
