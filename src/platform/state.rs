//! Versioned JSON files in the state folder. One that cannot be read is reported, never reset.

use std::path::{Path, PathBuf};

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use zeroize::Zeroizing;

use super::{Paths, file};
use crate::model::{Problem, Result};

pub trait Stored: Serialize + DeserializeOwned + Default {
    const FILE: &str;
    /// What the user loses by moving a damaged file away.
    const HOLDS: &str;
    /// The newest that is read.
    const VERSION: u32 = 1;

    /// The oldest that can hold this content, so that an earlier release reads what it can.
    fn version(&self) -> u32 {
        Self::VERSION
    }

    fn path(paths: &Paths) -> PathBuf {
        paths.state.join(Self::FILE)
    }

    fn load(paths: &Paths) -> Result<Self> {
        let path = Self::path(paths);
        file::read(&path)?.map_or_else(|| Ok(Self::default()), |bytes| Self::parse(&path, &bytes))
    }

    /// The same, in the daemon.
    async fn load_off_the_loop(paths: &Paths) -> Result<Self> {
        let (path, own) = (Self::path(paths), Self::path(paths));
        let bytes = file::off_the_loop(move || file::read(&own)).await?;
        bytes.map_or_else(|| Ok(Self::default()), |bytes| Self::parse(&path, &bytes))
    }

    fn damaged(path: &Path, place: &str) -> Problem {
        Problem::invalid(
            format!("{} is damaged {place}", path.display()),
            format!("mend it, or move it away to start again without {}", Self::HOLDS),
        )
    }

    fn parse(path: &Path, bytes: &[u8]) -> Result<Self> {
        #[derive(Deserialize)]
        struct Header {
            version: u32,
        }
        // serde's own message can quote the content, which may be a token.
        let damaged =
            |error: serde_json::Error| Self::damaged(path, &format!("at line {}", error.line()));
        let Header { version } = serde_json::from_slice(bytes).map_err(damaged)?;
        if version > Self::VERSION {
            return Err(Problem::invalid(
                format!("{} has format version {version}, from a newer credkeep", path.display()),
                "upgrade credkeep; the file was left as it is",
            ));
        }
        serde_json::from_slice(bytes).map_err(damaged)
    }

    fn save(&self, paths: &Paths) -> Result<()> {
        let path = Self::path(paths);
        file::write(&path, &self.to_bytes(&path)?, 0o600)
    }

    /// The same, in the daemon.
    async fn save_off_the_loop(&self, paths: &Paths) -> Result<()> {
        let path = Self::path(paths);
        let bytes = self.to_bytes(&path)?;
        file::off_the_loop(move || file::write(&path, &bytes, 0o600)).await
    }

    fn to_bytes(&self, path: &Path) -> Result<file::Bytes> {
        #[derive(Serialize)]
        struct Versioned<'a, T> {
            version: u32,
            #[serde(flatten)]
            content: &'a T,
        }
        serde_json::to_vec_pretty(&Versioned { version: self.version(), content: self })
            .map(Zeroizing::new)
            .map_err(|error| file::problem("write", path, &error.into()))
    }
}
