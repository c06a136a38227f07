//! The commands by which a generated config file leads back to credkeep.

use std::path::{Path, PathBuf};

use crate::model::Result;
use crate::model::control::CLIENTS_DIR;
use crate::platform::{Paths, file, os};

/// The script's name and text, and what comes before its path to have a shell run it.
const ON_FAILURE: (&str, &str, &str) = match cfg!(windows) {
    true => ("on-failure.cmd", include_str!("on_failure.cmd"), ""),
    false => ("on-failure.sh", include_str!("on_failure.sh"), ". "),
};

fn on_failure(paths: &Paths) -> PathBuf {
    paths.state.join(CLIENTS_DIR).join(ON_FAILURE.0)
}

/// `None` where an INI parser would find a comment or a new line in it.
pub fn word(path: &Path) -> Option<String> {
    let is_safe = |text: &&str| !text.contains(|c: char| "#;".contains(c) || c.is_control());
    path.to_str().filter(is_safe).filter(|text| !text.is_empty()).map(os::program_word)
}

pub fn program_word(program: &Path) -> String {
    word(program).unwrap_or("credkeep".into())
}

/// Writes the script, and gives the command that runs it.
pub fn on_failure_command(paths: &Paths) -> Result<Option<String>> {
    let (path, (_, text, runner)) = (on_failure(paths), ON_FAILURE);
    file::write_if_changed(&path, text.as_bytes(), super::READ_ONLY)?;
    Ok(word(&path).map(|path| format!("{runner}{path}")))
}

/// A package manager keeps its link on `PATH` when an upgrade moves the binary.
pub fn lasting_path(binary: PathBuf, search: &std::ffi::OsStr) -> PathBuf {
    let is_it = |link: &PathBuf| link.is_absolute() && file::real_path(link) == binary;
    let link = file::find_program("credkeep", search, "".as_ref());
    link.filter(is_it).unwrap_or(binary)
}
