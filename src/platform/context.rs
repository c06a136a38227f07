//! What a command brings with it: its variables, the files that they name, and its folder.

use std::ffi::{OsStr, OsString};
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, OnceLock};

use ring::digest;

use super::file::{self, Bytes};
use super::{Env, Paths, noise, os};
use crate::model::step::Command;
use crate::model::{Problem, Result, Secret};

const SIZE_LIMIT: usize = 256 << 10;
const MOST_NAMES: usize = 2000;
/// Set in a context that was stored without the variables that only a helper would read.
const PARTIAL: &str = "CREDKEEP_PARTIAL";

/// Inside an argument, which may be a line for a shell.
pub const BETWEEN_WORDS: [char; 9] = [' ', '=', '<', '|', ';', '&', '(', ')', '`'];
/// How a shell's line names the working folder.
const FOLDER: [&str; 3] = ["PWD", "pwd", "CD"];

/// With the `AWS_` and `XDG_` ones, the variables that say where things are.
const PLACES: [&str; 8] = [
    "HOME",
    "USERPROFILE",
    "HOMEDRIVE",
    "HOMEPATH",
    "LOCALAPPDATA",
    "CREDKEEP_HOME",
    "DBUS_SESSION_BUS_ADDRESS",
    "REQUESTS_CA_BUNDLE",
];

pub type Digest = [u8; 32];

pub fn digest_of<'a>(parts: impl IntoIterator<Item = &'a [u8]>) -> Digest {
    let mut digest = digest::Context::new(&digest::SHA256);
    for part in parts {
        digest.update(part);
        digest.update(&[0]);
    }
    digest.finish().as_ref().first_chunk().copied().unwrap_or_default()
}

/// Has no `Debug`, since variables hold secrets.
pub struct Context {
    pub env: Arc<Env>,
    pub paths: Arc<Paths>,
    pub folder: Option<PathBuf>,
    /// Of the variables that are not noise.
    pub digest: Digest,
    /// The same, without `PATH`.
    digest_for_helpers: Digest,
    /// `None` for a folder that is too large to list, or cannot be.
    names_here: OnceLock<Option<foldhash::HashSet<String>>>,
    /// Of `PATH`, those that can decide which program runs.
    search_folders: OnceLock<Vec<PathBuf>>,
}

/// The folder, then each variable as NAME=VALUE, with a NUL after each.
pub fn pack(env: &Env, folder: Option<&Path>) -> Result<Bytes> {
    let folder = folder.map_or(&[][..], |folder| folder.as_os_str().as_encoded_bytes());
    let pairs = || {
        env.iter()
            .flat_map(|(name, value)| [name.as_bytes(), b"=", value.as_encoded_bytes(), b"\0"])
    };
    let size = folder.len() + 1 + pairs().map(<[u8]>::len).sum::<usize>();
    check_size(size)?;
    let mut bytes = Bytes::new(Vec::with_capacity(size));
    [folder, b"\0"].into_iter().chain(pairs()).for_each(|part| bytes.extend_from_slice(part));
    Ok(bytes)
}

fn check_size(size: usize) -> Result<()> {
    if size <= SIZE_LIMIT {
        return Ok(());
    }
    let message =
        format!("this shell's variables have {} KiB, and credkeep takes 256", size.div_ceil(1024));
    Err(Problem::invalid(message, "unset the largest, as with `env -u NAME credkeep …`"))
}

/// The words of a command that could be paths from its working folder.
fn relative_words(command: &Command) -> impl Iterator<Item = &Path> {
    let program =
        Some(&*command.program).filter(|program| program.contains(std::path::is_separator));
    let arguments = command.arguments.iter().flat_map(|it| it.expose().split(BETWEEN_WORDS));
    let words =
        program.into_iter().chain(arguments).filter(|it| !it.is_empty() && !it.starts_with('-'));
    words.map(Path::new).filter(|it| !it.has_root())
}

/// The same for all spellings that some file system takes for one name, and for a few more.
fn folded(name: &OsStr) -> String {
    let name = name.to_string_lossy();
    if name.is_ascii() { name.to_ascii_lowercase() } else { String::new() }
}

impl Context {
    pub fn new(env: Arc<Env>, paths: Arc<Paths>, folder: Option<PathBuf>) -> Arc<Self> {
        let counts = |name| name == PARTIAL || !(name == "PATH" || noise::is_noise(name));
        let kept =
            env.iter().filter(|(name, value)| counts(*name) || noise::is_a_persons(name, value));
        let variables = kept.flat_map(|(name, value)| [name.as_bytes(), value.as_encoded_bytes()]);
        let digest_for_helpers =
            digest_of(variables.chain([paths.settings.as_os_str().as_encoded_bytes()]));
        let search = env.exact("PATH").unwrap_or_default().as_encoded_bytes();
        let digest = digest_of([&digest_for_helpers[..], search]);
        let (names_here, search_folders) = Default::default();
        Arc::new(Self {
            env,
            paths,
            folder,
            digest,
            digest_for_helpers,
            names_here,
            search_folders,
        })
    }

    /// Tells the children of one tool apart, for a helper that is known to read such a variable.
    pub fn child_digest(&self) -> Digest {
        let own = self.env.iter().filter(|(name, _)| noise::is_of_a_child(name));
        digest_of(own.flat_map(|(name, value)| [name.as_bytes(), value.as_encoded_bytes()]))
    }

    /// `own` is the daemon's, which says where its state is.
    pub fn unpack(bytes: &[u8], own: &Paths) -> Result<Arc<Self>> {
        check_size(bytes.len())?;
        let (mut parts, mut env) = (bytes.split(|byte| *byte == 0), Env::default());
        let folder = parts.next().filter(|it| !it.is_empty()).map(|it| os::text_of(it).into());
        for pair in parts {
            let Some(at) = pair.iter().position(|byte| *byte == b'=') else { continue };
            env.set(&String::from_utf8_lossy(&pair[..at]), os::text_of(&pair[at + 1..]));
        }
        let paths =
            Paths { state: own.state.clone(), runtime: own.runtime.clone(), ..Paths::new(&env)? };
        Ok(Self::new(env.into(), paths.into(), folder))
    }

    /// Only what finds files, services and the keyring, and the variables named `also`.
    pub fn partial(&self, also: &[&str]) -> Env {
        let is_kept = |name: &str| {
            let upper = name.to_ascii_uppercase();
            PLACES.contains(&name)
                || super::env::USER_VARIABLES.contains(&name)
                || ["XDG_", "SSL_CERT_", "AWS_ENDPOINT_URL", "AWS_USE_", "AWS_EC2_"]
                    .iter()
                    .any(|it| name.starts_with(it))
                || ["_PROXY", "_FILE", "_DIRECTORY", "_BUNDLE", "_URLS"].iter().any(|end| {
                    upper.ends_with(end) && (name.starts_with("AWS_") || *end == "_PROXY")
                })
                || also.iter().any(|it| os::variable_name(it) == name)
        };
        let mut env = self.env.only(is_kept);
        env.set(PARTIAL, "1");
        env
    }

    pub fn is_partial(&self) -> bool {
        self.env.get_os(PARTIAL).is_some()
    }

    /// Where a path from an AWS file may be. SDKs start a relative one at the working folder. Where
    /// it is not there, it starts at the home folder.
    pub fn places_of(&self, path: &Path) -> Vec<PathBuf> {
        let here = self.folder.iter().filter(|_| path.is_relative());
        here.chain([&self.paths.home]).map(|folder| folder.join(path)).collect()
    }

    /// Where a command runs.
    pub fn folder_for(&self, command: &Command) -> &Path {
        let mut places =
            self.folder.iter().chain([&self.paths.home]).filter(|it| file::may_exist(it));
        let has_a_word = |place: &&PathBuf| {
            relative_words(command).any(|word| file::may_exist(&place.join(word)))
        };
        places.clone().find(has_a_word).or(places.next()).map_or("/".as_ref(), PathBuf::as_path)
    }

    fn search_but(&self, is_missing: impl Fn(&Path) -> bool) -> Vec<PathBuf> {
        noise::deciding_folders(self.env.exact("PATH").unwrap_or_default(), is_missing)
    }

    /// Notes the names in the working folder, and which of npm's folders on `PATH` exist, so that a
    /// plan can be made with no look at a disk.
    pub fn list_folder(&self) {
        self.search_folders.get_or_init(|| self.search_but(file::is_missing));
        let Some(folder) = &self.folder else { return };
        self.names_here.get_or_init(|| {
            Some(file::few_names(folder, MOST_NAMES)?.iter().map(|it| folded(it)).collect())
        });
    }

    /// Stands for where these relative paths may lead. Without a listing, each may be here, and
    /// a later listing does not change that.
    pub fn place_input<'a>(&self, mut paths: impl Iterator<Item = &'a Path>) -> Digest {
        let may_be_here =
            |path: &Path| match (path.components().next(), self.names_here.get_or_init(|| None)) {
                (Some(Component::Normal(name)), Some(names)) => names.contains(&folded(name)),
                _ => true,
            };
        let here = self.folder.iter().filter(|_| paths.any(may_be_here));
        digest_of(here.chain([&self.paths.home]).map(|it| it.as_os_str().as_encoded_bytes()))
    }

    /// Stands for all that a helper may go by here. `only` narrows that to some variables.
    pub fn helper_input(&self, command: &Command, only: Option<&[String]>) -> Digest {
        let value = |name: &str| {
            let value = self.env.exact(name).map(|value| [OsStr::new("="), value]);
            [name.as_ref()].into_iter().chain(value.into_iter().flatten()).collect::<OsString>()
        };
        let parts: Vec<_> = match only {
            Some(names) => names.iter().map(|name| value(name)).collect(),
            None => {
                let search = self.search_folders.get_or_init(|| self.search_but(|_| false));
                let named = noise_named_in(command).map(value);
                named.chain(search.iter().map(Into::into)).collect()
            }
        };
        let all = only.is_none().then_some(&self.digest_for_helpers[..]);
        let names_folder = |word: &str| {
            (command.script.is_some() && word.contains(['*', '?']))
                || word.split(|c: char| !c.is_alphabetic()).any(|it| FOLDER.contains(&it))
        };
        let words = relative_words(command)
            .map(|it| if names_folder(&it.to_string_lossy()) { ".".as_ref() } else { it });
        let place = self.place_input(words);
        digest_of(parts.iter().map(|it| it.as_encoded_bytes()).chain(all).chain([&place[..]]))
    }
}

/// A variable that the line itself names is no noise to it.
fn noise_named_in(command: &Command) -> impl Iterator<Item = &str> {
    let is_between = |c: char| !c.is_ascii_alphanumeric() && c != '_';
    let texts = command.arguments.iter().map(Secret::expose).chain([&*command.program]);
    let words = texts.flat_map(move |it| it.split(is_between));
    words.filter(|word| *word != "_" && noise::is_noise(&os::variable_name(word)))
}
