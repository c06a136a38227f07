//! A process's variables, and the undoing of what `credkeep env` exported.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

/// The id that `env` or `exec` gave this shell.
pub const SHELL_ID: &str = "CREDKEEP_ID";
/// The region that they exported.
pub const SHELL_REGION: &str = "CREDKEEP_REGION";
/// The folder of generated files that they pointed SDKs at.
pub const SHELL_DIR: &str = "CREDKEEP_CLIENT_DIR";
/// Before a variable's name: the value that the user had in it.
pub const PREVIOUS: &str = "CREDKEEP_PREVIOUS_";
/// Set for a process that the daemon runs, so that a call back to the daemon shows as one.
pub const RESOLVING: &str = "CREDKEEP_RESOLVING";

/// Set in a daemon that systemd or launchd runs.
pub const AS_SERVICE: &str = "CREDKEEP_SERVICE";

pub const CONTAINER_URI: &str = "AWS_CONTAINER_CREDENTIALS_FULL_URI";
pub const CONTAINER_TOKEN: &str = "AWS_CONTAINER_AUTHORIZATION_TOKEN";
pub const CONTAINER_TOKEN_FILE: &str = "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE";

pub const FILE_VARIABLES: [&str; 3] =
    ["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"];
pub const REGION_VARIABLES: [&str; 2] = ["AWS_REGION", "AWS_DEFAULT_REGION"];
pub const PROXY_VARIABLES: [&str; 6] =
    ["HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY", "http_proxy", "https_proxy", "all_proxy"];
pub const NO_PROXY_VARIABLES: [&str; 2] = ["NO_PROXY", "no_proxy"];

pub const LOOPBACK_HOSTS: &str = "127.0.0.1,localhost";

/// Variables that SDKs prefer to the container endpoint.
pub const OVERRIDING_VARIABLES: [&str; 17] = [
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "AWS_SECURITY_TOKEN",
    "AWS_ACCESS_KEY",
    "AWS_SECRET_KEY",
    "AWS_CREDENTIAL_EXPIRATION",
    "AWS_ACCOUNT_ID",
    "AWS_PROFILE",
    "AWS_DEFAULT_PROFILE",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_ROLE_ARN",
    "AWS_ROLE_SESSION_NAME",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CREDENTIAL_FILE",
    "AWS_CREDENTIAL_PROFILES_FILE",
    "BOTO_PATH",
];

/// Variables that hold a path, which may be relative to the shell's working folder.
const PATH_VARIABLES: [&str; 8] = [
    "CREDKEEP_HOME",
    "AWS_CONFIG_FILE",
    "AWS_SHARED_CREDENTIALS_FILE",
    "AWS_CA_BUNDLE",
    "AWS_LOGIN_CACHE_DIRECTORY",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    CONTAINER_TOKEN_FILE,
    "SSL_CERT_FILE",
];

/// Has no `Debug`, since variables hold secrets.
#[derive(Clone, Default)]
pub struct Env(BTreeMap<String, OsString>);

impl Env {
    pub fn of_process() -> Self {
        let named = |(name, value): (OsString, _)| Some((name.into_string().ok()?, value));
        Self(std::env::vars_os().filter_map(named).collect())
    }

    #[cfg(any(test, fuzzing))]
    pub fn of(pairs: &[(&str, &str)]) -> Self {
        Self(pairs.iter().map(|(name, value)| (name.to_string(), value.into())).collect())
    }

    /// An empty variable counts as unset.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.get_os(name)?.to_str()
    }

    pub fn get_os(&self, name: &str) -> Option<&OsStr> {
        self.0.get(name).map(OsString::as_os_str).filter(|value| !value.is_empty())
    }

    pub fn set(&mut self, name: &str, value: impl Into<OsString>) {
        self.0.insert(name.into(), value.into());
    }

    pub fn remove(&mut self, name: &str) {
        self.0.remove(name);
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &OsStr)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_os_str()))
    }

    /// The profile that SDKs here would use, if a variable names one.
    pub fn profile(&self) -> Option<&str> {
        self.get("AWS_PROFILE").or_else(|| self.get("AWS_DEFAULT_PROFILE"))
    }

    /// The user's own variables: what credkeep exported is taken out, and what it replaced is
    /// put back. A variable that the user has changed since stays as it is.
    pub fn without_exports(&self) -> Self {
        let mut env = self.clone();
        let Some(dir) = self.get_os(SHELL_DIR) else { return env };
        let generated = |name| self.get_os(name).is_some_and(|v| Path::new(v).starts_with(dir));
        let exported_region = |name| self.get(name) == self.get(SHELL_REGION);
        let files = FILE_VARIABLES.into_iter().filter(|name| generated(name));
        let regions = REGION_VARIABLES.into_iter().filter(|name| exported_region(name));
        let bypasses = |name| self.get(name).is_some_and(|hosts| hosts.ends_with(LOOPBACK_HOSTS));
        let proxies = NO_PROXY_VARIABLES.into_iter().filter(|name| bypasses(name));
        for name in files.chain(regions).chain(proxies) {
            match self.get_os(&format!("{PREVIOUS}{name}")) {
                Some(previous) => env.set(name, previous),
                None => env.remove(name),
            }
        }
        for name in [CONTAINER_URI, CONTAINER_TOKEN, CONTAINER_TOKEN_FILE] {
            env.remove(name);
        }
        env.0.retain(|name, _| {
            !name.starts_with(PREVIOUS) && ![SHELL_ID, SHELL_REGION, SHELL_DIR].contains(&&**name)
        });
        env
    }

    /// So that each path means the same after a `cd`, in the daemon and in a unit file.
    pub fn with_absolute_paths(mut self) -> Self {
        for name in PATH_VARIABLES {
            let relative = self
                .get_os(name)
                .map(Path::new)
                .filter(|path| path.is_relative() && !path.starts_with("~"));
            if let Some(Ok(path)) = relative.map(std::path::absolute) {
                self.set(name, path);
            }
        }
        self
    }

    /// How to get a daemon with other files or variables than these.
    pub fn restart_hint(&self) -> &'static str {
        if self.get_os(AS_SERVICE).is_some() {
            "the service takes this shell's files at `credkeep service install`, but no secret variable; set CREDKEEP_HOME for a second daemon that does"
        } else {
            "run `credkeep stop` and then the command again, in a shell that has what it needs; or set CREDKEEP_HOME for a second daemon"
        }
    }

    /// Lets two processes compare a variable without sending its value.
    pub fn fingerprint(&self, name: &str) -> Option<u64> {
        Some(siphasher::sip::SipHasher13::new().hash(self.get_os(name)?.as_bytes()))
    }

    pub fn fingerprints(&self) -> BTreeMap<String, u64> {
        self.0.keys().filter_map(|name| Some((name.clone(), self.fingerprint(name)?))).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn exports_are_undone_and_the_users_later_changes_stay() {
        let env = Env::of(&[
            (SHELL_DIR, "/s/c"),
            (SHELL_REGION, "eu-west-1"),
            (CONTAINER_TOKEN, "t"),
            ("AWS_CONFIG_FILE", "/s/c/config"),
            ("CREDKEEP_PREVIOUS_AWS_CONFIG_FILE", "/mine"),
            ("AWS_SHARED_CREDENTIALS_FILE", "/s/c/credentials"),
            ("AWS_DEFAULT_REGION", "eu-west-1"),
            ("AWS_REGION", "us-west-2"),
        ])
        .without_exports();
        let left: Vec<_> = env.iter().map(|(k, v)| (k, v.to_str().unwrap())).collect();
        assert_eq!(left, [("AWS_CONFIG_FILE", "/mine"), ("AWS_REGION", "us-west-2")]);
    }
}
