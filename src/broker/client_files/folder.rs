//! A grant's folder, but for its config files. All of this waits for the disk.

use std::path::{Path, PathBuf};

use super::{Broker, READ_ONLY};
use crate::access::Grant;
use crate::model::control::{BOTO_FILE, CREDENTIALS_FILE, TOKEN_FILE};
use crate::model::{Result, Time};
use crate::platform::env::ORIGIN_FILE;
use crate::platform::{Paths, file, notices, os};

pub struct Folder {
    dir: PathBuf,
    grant: Grant,
    /// With the files that the grant was issued for.
    paths: Paths,
    now: Time,
}

impl Folder {
    pub fn of(broker: &Broker, grant: &Grant) -> Self {
        let paths = grant.issued_for.in_place_of(broker.paths());
        Self { dir: super::dir(broker, grant), grant: grant.clone(), paths, now: broker.now() }
    }

    fn write(&self, name: &str, text: &str) -> Result<()> {
        file::write_if_changed(&self.dir.join(name), text.as_bytes(), READ_ONLY)
    }

    pub fn write_token(&self, origin: &Path) -> Result<()> {
        self.write(TOKEN_FILE, self.grant.token.expose())?;
        self.write(ORIGIN_FILE, &origin.to_string_lossy())
    }

    pub fn write_empty_files(&self) -> Result<()> {
        self.rescue_credentials()?;
        self.write(CREDENTIALS_FILE, "")?;
        self.write(BOTO_FILE, "")
    }

    pub fn remove(&self) -> Result<()> {
        self.rescue_credentials()?;
        if file::exists(&self.dir) {
            file::remove(&self.dir)?;
            // In the folder's place, so that a tool which saves there fails. A full disk stops nothing.
            if self.grant.hold.is_none() {
                let _ = file::write(&self.dir, b"", READ_ONLY);
            }
        }
        Ok(())
    }

    /// Root, or a tool that saves by rename, can write to the empty credentials file all the same.
    /// Those keys may be the only copy, so they are moved aside.
    fn rescue_credentials(&self) -> Result<()> {
        let (paths, path) = (&self.paths, self.dir.join(CREDENTIALS_FILE));
        if file::metadata(&path).is_none_or(|metadata| metadata.len() == 0) {
            return Ok(());
        }
        let kept = notices::rescue_path(paths, "credentials", self.grant.selector(), self.now);
        os::rename(&path, &kept).map_err(|error| file::problem("move", &path, &error))?;
        let (kept, real) = (paths.show(&kept), paths.show(&paths.aws_credentials));
        let text = format!(
            "a program saved credentials in a file that credkeep generates; they are now in {kept}, so copy them to {real}"
        );
        notices::add(paths, &text, self.now)
    }
}
