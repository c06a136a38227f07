//! Questions to a person, and input that may hold secrets.

use std::io::{IsTerminal, Read, Write};

use super::output;
use crate::model::{Problem, Result, Secret, text};
use crate::platform::{file, os};

/// `None` at the end of input. It reads no further than the line: the rest is the program's.
pub fn ask(prompt: &str) -> Option<Secret> {
    let mut terminal = os::terminal_input()?;
    let _ = write!(os::terminal_output()?, "{}", text::printable(prompt));
    let mut line = file::Bytes::new(vec![0; 256]);
    let length = terminal.read(&mut line).ok().filter(|length| *length > 0)?;
    Some(Secret::new(String::from_utf8_lossy(&line[..length]).trim()))
}

/// On the terminal, since stderr may be a pipe that an SDK reads.
pub fn tell(line: &str) {
    os::terminal_output().map(|mut terminal| writeln!(terminal, "{}", text::printable(line)));
}

/// To stderr, and to the terminal too where stderr leads elsewhere. For what a person must act on.
pub fn show(line: impl AsRef<str>) {
    output::say(&line);
    if !std::io::stderr().is_terminal() {
        tell(line.as_ref());
    }
}

pub fn confirm(question: &str) -> bool {
    ask(&format!("{question} [Y/n] "))
        .is_some_and(|answer| ["", "y", "yes"].contains(&&*answer.expose().to_lowercase()))
}

/// Enter alone says no.
pub fn confirm_risk(question: &str) -> bool {
    ask(&format!("{question} [y/N] "))
        .is_some_and(|answer| ["y", "yes"].contains(&&*answer.expose().to_lowercase()))
}

/// All of stdin, for input that may hold secrets.
pub fn read_stdin() -> Result<Secret> {
    let mut bytes = file::Bytes::new(Vec::with_capacity(4096));
    let read = std::io::stdin().take(1 << 20).read_to_end(&mut bytes);
    match read.map_err(|error| file::problem("read", "stdin".as_ref(), &error))? {
        0x10_0000.. => {
            Err(Problem::invalid("the input is larger than 1 MiB", "check what is piped in"))
        }
        _ => Ok(Secret::new(crate::profile::encoding::decode(&bytes).text.as_str())),
    }
}

/// On the terminal, whatever this command's streams are. It asks again after an empty line.
pub fn ask_hidden(question: &str) -> Result<Secret> {
    let failed = |why: &dyn std::fmt::Display| {
        Problem::failed(format!("the prompt failed: {why}"), "pipe the value in instead")
    };
    loop {
        let (input, mut output) = os::terminal_input()
            .zip(os::terminal_output())
            .ok_or_else(|| failed(&"there is no terminal"))?;
        let typed = os::read_hidden(input, || drop(write!(output, "{question}: ")));
        let _ = writeln!(output);
        let typed = typed.map_err(|error| failed(&error))?;
        match typed
            .ok_or_else(|| Problem::failed("nothing was typed", "try again"))?
            .expose()
            .trim()
        {
            "" => {}
            answer => return Ok(Secret::new(answer)),
        }
    }
}
