//! The folders that macOS keeps from a program until a person allows it. A terminal has usually
//! been allowed, and a launchd agent has not.

use std::io;
use std::path::Path;

/// Below the home folder. The last two are iCloud Drive and other synced folders.
const GUARDED: [&str; 5] =
    ["Documents", "Desktop", "Downloads", "Library/Mobile Documents", "Library/CloudStorage"];
/// A file's own mode gives EACCES instead.
const EPERM: i32 = 1;

fn guarded_folder(path: &Path) -> Option<&'static str> {
    if path.starts_with("/Volumes") {
        return Some("other volumes");
    }
    let mut parts = path.strip_prefix("/Users").ok()?.components();
    parts.next();
    GUARDED.into_iter().find(|folder| parts.as_path().starts_with(folder))
}

/// The cause and the remedy, if the error is that refusal.
pub fn hint(path: &Path, error: &io::Error) -> Option<String> {
    let folder = guarded_folder(path).filter(|_| error.raw_os_error() == Some(EPERM))?;
    Some(format!(
        "macOS keeps {folder} from a service: give credkeep Full Disk Access in System Settings, \
         or run `credkeep service uninstall` so that your terminal starts it"
    ))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_eperm_in_a_guarded_folder_is_blamed_on_macos() {
        let hint = |path: &str, code| hint(path.as_ref(), &io::Error::from_raw_os_error(code));
        let project = "/Users/ann/Documents/shop/aws-config";
        assert!(hint(project, EPERM).unwrap().starts_with("macOS keeps Documents from a service"));
        assert!(hint("/Users/ann/Library/CloudStorage/Box/config", EPERM).is_some());
        assert_eq!(hint(project, 13), None);
        for path in ["/Users/ann/.aws/config", "/Users/Documents", "/home/ann/Documents/config"] {
            assert_eq!(hint(path, EPERM), None, "{path}");
        }
    }
}
