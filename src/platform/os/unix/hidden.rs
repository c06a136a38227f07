//! A line from the terminal that is not shown as it is typed.

use std::fs::File;
use std::io::{self, Read};

use rustix::process::{Signal, kill_current_process_group};
use rustix::termios::{LocalModes, OptionalActions, SpecialCodeIndex, tcgetattr, tcsetattr};

use crate::model::Secret;
use crate::platform::file::Bytes;

/// `None` at the end of input. `prompt` runs once nothing is echoed.
pub fn read_hidden(mut terminal: File, prompt: impl FnOnce()) -> io::Result<Option<Secret>> {
    let usual = tcgetattr(&terminal)?;
    let (mut quiet, interrupt) = (usual.clone(), usual.special_codes[SpecialCodeIndex::VINTR]);
    quiet.local_modes.remove(LocalModes::ECHO);
    quiet.local_modes.insert(LocalModes::ICANON);
    // Ctrl-C ends the line, and is passed on once the terminal is as it was.
    quiet.special_codes[SpecialCodeIndex::VINTR] = libc::_POSIX_VDISABLE;
    quiet.special_codes[SpecialCodeIndex::VEOL] = interrupt;
    tcsetattr(&terminal, OptionalActions::Now, &quiet)?;
    prompt();
    let mut line = Bytes::new(vec![0; 4096]);
    let read = terminal.read(&mut line);
    tcsetattr(&terminal, OptionalActions::Now, &usual)?;
    match &line[..read?] {
        [] => Ok(None),
        [.., last] if *last == interrupt => {
            kill_current_process_group(Signal::INT)?;
            Ok(None)
        }
        typed => Ok(Some(Secret::new(String::from_utf8_lossy(typed)))),
    }
}
