//! What a command brings with it: its variables, the files that they name, and its folder.

use std::ffi::{OsStr, OsString};
use std::path::{Component, Path, PathBuf};
use std::sync::{Arc, OnceLock};

use ring::digest;

use super::file::{self, Bytes};
use super::{Env, Paths, os};
use crate::model::step::Command;
use crate::model::{Problem, Result};

const SIZE_LIMIT: usize = 256 << 10;
const MOST_NAMES: usize = 2000;
/// Set in a context that was stored without the variables that only a helper would read.
const PARTIAL: &str = "CREDKEEP_PARTIAL";

/// Variables that differ from one terminal, login or prompt to the next, and pick no identity. A
/// helper gets them, but callers that differ only in these share its result.
const NOISE: &str = "_ PWD OLDPWD SHLVL PS1 PS2 PS3 PS4 PROMPT RPROMPT PROMPT_COMMAND LINES COLUMNS \
    TERM TERMINFO TERMCAP COLORTERM COLORFGBG LS_COLORS LSCOLORS NO_COLOR CLICOLOR TTY GPG_TTY STY \
    WINDOW WINDOWID WINDOWPATH TMUX TMUX_PANE DISPLAY WAYLAND_DISPLAY XAUTHORITY DESKTOP_STARTUP_ID \
    SESSION_MANAGER SECURITYSESSIONID DBUS_SESSION_BUS_ADDRESS SSH_AUTH_SOCK SSH_AGENT_PID SSH_CLIENT \
    SSH_CONNECTION SSH_TTY XDG_SEAT XDG_VTNR XDG_ACTIVATION_TOKEN INVOCATION_ID JOURNAL_STREAM \
    MANAGERPID SYSTEMD_EXEC_PID NOTIFY_SOCKET LISTEN_FDS LISTEN_PID LISTEN_FDNAMES MAKELEVEL MAKEFLAGS \
    MFLAGS WSL_INTEROP LaunchInstanceID VTE_VERSION NVIM INSIDE_EMACS SESSIONNAME CLIENTNAME";
const NOISE_STARTS: &str = "CREDKEEP_ TERM_ XDG_SESSION_ ITERM_ KITTY_ WEZTERM_ ALACRITTY_ GHOSTTY_ \
    KONSOLE_ GNOME_TERMINAL_ TERMINATOR_ TILIX_ WT_ ZELLIJ VSCODE_ DIRENV_ STARSHIP_ POSH_ P9K_ _P9K_ \
    ATUIN_ MCFLY_ __MISE_ __CF XPC_ GIO_LAUNCHED_ HYPERFINE_ CONEMU EFC_ FPS_BROWSER_";

/// Inside an argument, which may be a line for a shell.
const BETWEEN_WORDS: [char; 9] = [' ', '=', '<', '|', ';', '&', '(', ')', '`'];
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

fn is_noise(name: &str) -> bool {
    static SETS: std::sync::LazyLock<(foldhash::HashSet<&str>, Vec<&str>)> =
        std::sync::LazyLock::new(|| {
            (NOISE.split(' ').collect(), NOISE_STARTS.split(' ').collect())
        });
    name != PARTIAL && (SETS.0.contains(name) || SETS.1.iter().any(|start| name.starts_with(start)))
}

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
    /// `None` for a folder that is too large to list, or cannot be.
    names_here: OnceLock<Option<foldhash::HashSet<String>>>,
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
        let kept = env.iter().filter(|(name, _)| !is_noise(name));
        let variables = kept.flat_map(|(name, value)| [name.as_bytes(), value.as_encoded_bytes()]);
        let digest = digest_of(variables.chain([paths.settings.as_os_str().as_encoded_bytes()]));
        Arc::new(Self { env, paths, folder, digest, names_here: OnceLock::new() })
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
        let mut places = self.folder.iter().chain([&self.paths.home]).filter(|it| file::is_dir(it));
        let has_a_word =
            |place: &&PathBuf| relative_words(command).any(|word| file::exists(&place.join(word)));
        places.clone().find(has_a_word).or(places.next()).map_or("/".as_ref(), PathBuf::as_path)
    }

    /// Notes the names in the working folder, so that a plan can be made with no look at a disk.
    pub fn list_folder(&self) {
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
        let value = |name: &String| {
            let value = self.env.exact(name).map(|value| [OsStr::new("="), value]);
            [name.as_ref()].into_iter().chain(value.into_iter().flatten()).collect::<OsString>()
        };
        let named: Vec<_> = only.into_iter().flatten().map(value).collect();
        let all = only.is_none().then_some(&self.digest[..]);
        let names_folder = |word: &str| {
            (command.script.is_some() && word.contains(['*', '?']))
                || word.split(|c: char| !c.is_alphabetic()).any(|it| FOLDER.contains(&it))
        };
        let words = relative_words(command)
            .map(|it| if names_folder(&it.to_string_lossy()) { ".".as_ref() } else { it });
        let place = self.place_input(words);
        digest_of(named.iter().map(|it| it.as_encoded_bytes()).chain(all).chain([&place[..]]))
    }
}
