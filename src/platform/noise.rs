//! Variables that pick no identity. A helper gets them, but callers that differ only in these share
//! its result.

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use super::os;

/// These differ from one terminal, login or prompt to the next.
const OF_TERMINALS: &str = "_ PWD OLDPWD SHLVL PS1 PS2 PS3 PS4 PROMPT RPROMPT PROMPT_COMMAND LINES COLUMNS \
    TERM TERMINFO TERMCAP COLORTERM COLORFGBG LS_COLORS LSCOLORS NO_COLOR CLICOLOR TTY GPG_TTY STY \
    WINDOW WINDOWID WINDOWPATH TMUX TMUX_PANE DISPLAY WAYLAND_DISPLAY XAUTHORITY DESKTOP_STARTUP_ID \
    SESSION_MANAGER SECURITYSESSIONID DBUS_SESSION_BUS_ADDRESS SSH_AUTH_SOCK SSH_AGENT_PID SSH_CLIENT \
    SSH_CONNECTION SSH_TTY XDG_SEAT XDG_VTNR XDG_ACTIVATION_TOKEN INVOCATION_ID JOURNAL_STREAM \
    MANAGERPID SYSTEMD_EXEC_PID NOTIFY_SOCKET LISTEN_FDS LISTEN_PID LISTEN_FDNAMES \
    WSL_INTEROP LaunchInstanceID VTE_VERSION NVIM INSIDE_EMACS SESSIONNAME CLIENTNAME";
const OF_TERMINALS_STARTS: &str = "CREDKEEP_ TERM_ XDG_SESSION_ ITERM_ KITTY_ WEZTERM_ ALACRITTY_ GHOSTTY_ \
    KONSOLE_ GNOME_TERMINAL_ TERMINATOR_ TILIX_ WT_ ZELLIJ VSCODE_ DIRENV_ STARSHIP_ POSH_ P9K_ _P9K_ \
    ATUIN_ MCFLY_ __MISE_ __CF XPC_ GIO_LAUNCHED_ HYPERFINE_ CONEMU EFC_ FPS_BROWSER_";

/// Tools set these anew for each child. Few prefixes will do: `PLUGIN_` is also that of a CI step's
/// settings, and npm passes on `--stage=prod` and a package's `config` under its own.
const OF_CHILDREN: &str = "PLUGIN_CLIENT_CERT PLUGIN_MIN_PORT PLUGIN_MAX_PORT PLUGIN_PROTOCOL_VERSIONS \
    PLUGIN_MULTIPLEX_GRPC PLUGIN_UNIX_SOCKET_DIR TF_PLUGIN_MAGIC_COOKIE TF_TEMP_LOG_PATH \
    PACKER_PLUGIN_MAGIC_COOKIE PACKER_RUN_UUID PACKER_WRAP_COOKIE \
    MAKELEVEL MAKEFLAGS MFLAGS MAKEOVERRIDES MAKE_RESTARTS MAKE_TERMOUT MAKE_TERMERR CARGO_MAKEFLAGS \
    PYTEST_CURRENT_TEST PYTEST_VERSION LC_CTYPE JEST_WORKER_ID VITEST_POOL_ID VITEST_WORKER_ID \
    COLOR EDITOR INIT_CWD NODE NODE_CHANNEL_FD NODE_UNIQUE_ID npm_command npm_execpath npm_node_execpath \
    npm_package_json npm_package_name npm_package_version npm_config_allow_scripts npm_config_cache \
    npm_config_cafile npm_config_call npm_config_global_prefix npm_config_globalconfig \
    npm_config_init_module npm_config_local_prefix npm_config_loglevel npm_config_node_gyp \
    npm_config_noproxy npm_config_npm_version npm_config_prefix npm_config_user_agent npm_config_userconfig";
const OF_CHILDREN_STARTS: &str =
    "PYTEST_XDIST_ npm_lifecycle_ npm_package_bin_ npm_package_engines_";

struct Names {
    whole: foldhash::HashSet<String>,
    starts: Vec<String>,
}

impl Names {
    fn new(whole: &str, starts: &str) -> Self {
        let name = |it| os::variable_name(it).into_owned();
        Self {
            whole: whole.split(' ').map(name).collect(),
            starts: starts.split(' ').map(name).collect(),
        }
    }

    fn has(&self, name: &str) -> bool {
        self.whole.contains(name) || self.starts.iter().any(|start| name.starts_with(start))
    }
}

pub fn is_noise(name: &str) -> bool {
    static NAMES: LazyLock<Names> = LazyLock::new(|| Names::new(OF_TERMINALS, OF_TERMINALS_STARTS));
    NAMES.has(name) || is_of_a_child(name)
}

/// People use these names too, so they are noise only with a value such as npm gives them.
pub fn is_a_persons(name: &str, value: &OsStr) -> bool {
    match name {
        "COLOR" => value != "0" && value != "1",
        "NODE" => !Path::new(value).has_root(),
        _ => false,
    }
}

pub fn is_of_a_child(name: &str) -> bool {
    static NAMES: LazyLock<Names> = LazyLock::new(|| Names::new(OF_CHILDREN, OF_CHILDREN_STARTS));
    NAMES.has(name)
}

/// The folders of a `PATH` that can decide which program runs. For each script, npm puts a
/// `node_modules/.bin` for every folder above it in front, whether that exists or not.
pub fn deciding_folders(path: &OsStr, is_missing: impl Fn(&Path) -> bool) -> Vec<PathBuf> {
    let mut folders = Vec::new();
    for folder in std::env::split_paths(path) {
        let is_idle = folder.ends_with("node-gyp-bin")
            || (folder.ends_with("node_modules/.bin")
                && folder.is_absolute()
                && is_missing(&folder));
        if !is_idle && !folders.contains(&folder) {
            folders.push(folder);
        }
    }
    folders
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_a_person_passes_through_a_tool_is_no_noise() {
        let is_noise = |name| is_noise(&os::variable_name(name));
        for name in ["PLUGIN_CLIENT_CERT", "npm_lifecycle_event", "PYTEST_XDIST_WORKER", "TMUX"] {
            assert!(is_noise(name), "{name}");
        }
        for name in ["PLUGIN_ROLE", "npm_config_stage", "npm_package_config_stage", "TF_WORKSPACE"]
        {
            assert!(!is_noise(name), "{name}");
        }
    }

    #[test]
    fn only_npms_folders_that_exist_count_and_each_once() {
        let root = tempfile::tempdir().unwrap();
        let [own, absent, gyp, other] =
            ["node_modules/.bin", "a/node_modules/.bin", "node-gyp-bin", "bin"]
                .map(|it| root.path().join(it));
        let path = std::env::join_paths([&absent, &own, &gyp, &own, &other]).unwrap();
        assert_eq!(deciding_folders(&path, |it| it != own), [own.clone(), other]);
    }
}
