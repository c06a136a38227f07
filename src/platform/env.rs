//! A process's variables, and the undoing of what `credkeep env` exported.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::Path;

use super::{expand, os};
use crate::model::control::{CLIENTS_DIR, FILES_DIR, RunFolder, SELECTOR_LENGTH};

/// The id that `env` or `exec` gave this shell.
pub const SHELL_ID: &str = "CREDKEEP_ID";
/// The session policy of a shell, which holds for each command that runs in it.
pub const SHELL_POLICY: &str = "CREDKEEP_POLICY";
/// The workspace that a shell follows, where it has no id of its own.
pub const SHELL_FOLLOWS: &str = "CREDKEEP_FOLLOWS";
/// The name of the agent that a program belongs to.
pub const AGENT: &str = "CREDKEEP_AGENT";
pub const USER_VARIABLES: [&str; 3] = ["USER", "LOGNAME", "USERNAME"];
/// What the shell had before a folder switched it.
pub const BEFORE_FOLDER: &str = "CREDKEEP_BEFORE_FOLDER";
/// In a shell with the hook: stands for the folder's selection that was last taken into account.
pub const SEEN: &str = "CREDKEEP_FOLDER";
/// The region that `env` or `exec` exported.
pub const SHELL_REGION: &str = "CREDKEEP_REGION";
/// The folder of generated files that they pointed SDKs at.
pub const SHELL_DIR: &str = "CREDKEEP_CLIENT_DIR";
/// Before a variable's name: the value that the user had in it.
pub const PREVIOUS: &str = "CREDKEEP_PREVIOUS_";
/// Each variable that they set, with a hash of its value, so that a later change shows.
pub const EXPORTS: &str = "CREDKEEP_EXPORTS";
/// Beside a generated config file: the path of the user's own.
pub const ORIGIN_FILE: &str = "origin";
/// Set for a process that the daemon runs, so that a call back to the daemon shows as one.
pub const RESOLVING: &str = "CREDKEEP_RESOLVING";

pub const CONTAINER_URI: &str = "AWS_CONTAINER_CREDENTIALS_FULL_URI";
pub const CONTAINER_TOKEN: &str = "AWS_CONTAINER_AUTHORIZATION_TOKEN";
pub const CONTAINER_TOKEN_FILE: &str = "AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE";

pub const FILE_VARIABLES: [&str; 3] =
    ["AWS_CONFIG_FILE", "AWS_SHARED_CREDENTIALS_FILE", "BOTO_CONFIG"];
pub const REGION_VARIABLES: [&str; 2] = ["AWS_REGION", "AWS_DEFAULT_REGION"];
pub const PROXY_VARIABLES: [&str; 6] =
    ["HTTP_PROXY", "HTTPS_PROXY", "ALL_PROXY", "http_proxy", "https_proxy", "all_proxy"];
pub const NO_PROXY_VARIABLES: [&str; 2] = ["NO_PROXY", "no_proxy"];

/// The JS SDK v2 and Go v1 read the file variables only with this.
pub const LOAD_CONFIG: &str = "AWS_SDK_LOAD_CONFIG";
/// Where the Java SDK v1 looks for the credentials file.
pub const JAVA_CREDENTIALS_FILE: &str = "AWS_CREDENTIAL_PROFILES_FILE";

/// Some SDKs send it to Bedrock in place of any credentials.
pub const BEDROCK_TOKEN: &str = "AWS_BEARER_TOKEN_BEDROCK";
/// SDKs read it only beside keys, but scripts build names from it.
pub const ACCOUNT_ID: &str = "AWS_ACCOUNT_ID";
pub const ENDPOINT_URL: &str = "AWS_ENDPOINT_URL";
pub const LOOPBACK_HOSTS: &str = "127.0.0.1,localhost";

/// Variables that SDKs prefer to the container endpoint. The first ten are a set of keys.
pub const OVERRIDING_VARIABLES: [&str; 20] = [
    "AWS_ACCESS_KEY_ID",
    "AWS_SECRET_ACCESS_KEY",
    "AWS_SESSION_TOKEN",
    "AWS_SECURITY_TOKEN",
    "AWS_ACCESS_KEY",
    "AWS_SECRET_KEY",
    "AMAZON_ACCESS_KEY_ID",
    "AMAZON_SECRET_ACCESS_KEY",
    "AMAZON_SESSION_TOKEN",
    "AWS_CREDENTIAL_EXPIRATION",
    "AWS_PROFILE",
    "AWS_DEFAULT_PROFILE",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_ROLE_ARN",
    "AWS_ROLE_SESSION_NAME",
    "AWS_CONTAINER_CREDENTIALS_RELATIVE_URI",
    "AWS_CREDENTIAL_FILE",
    "AWS_CREDENTIAL_PROFILES_FILE",
    "BOTO_PATH",
    BEDROCK_TOKEN,
];

const KEY_VARIABLE_COUNT: usize = 10;
pub const CONTAINER_VARIABLES: [&str; 3] = [CONTAINER_URI, CONTAINER_TOKEN, CONTAINER_TOKEN_FILE];

/// Every variable of the user's that `env` and `exec` may set or unset.
pub fn replaced_variables() -> impl Iterator<Item = &'static str> {
    let set = FILE_VARIABLES.into_iter().chain(REGION_VARIABLES).chain(NO_PROXY_VARIABLES);
    OVERRIDING_VARIABLES.into_iter().chain(CONTAINER_VARIABLES).chain(set).chain([
        LOAD_CONFIG,
        ACCOUNT_ID,
        ENDPOINT_URL,
    ])
}

/// Whether the user's own value of such a variable may be a secret.
pub fn may_be_secret(name: &str) -> bool {
    OVERRIDING_VARIABLES[..KEY_VARIABLE_COUNT].contains(&name)
        || name == BEDROCK_TOKEN
        || (name.starts_with("AWS_CONTAINER_") && name != CONTAINER_TOKEN_FILE)
}

/// An entry of `EXPORTS`.
pub fn export_hash(name: &str, value: &OsStr) -> String {
    format!(
        "{name}:{:06x}",
        siphasher::sip::SipHasher13::new().hash(value.as_encoded_bytes()) >> 40
    )
}

/// Variables that hold a path, which may be relative to the shell's working folder.
const PATH_VARIABLES: [&str; 9] = [
    "REQUESTS_CA_BUNDLE",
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
#[derive(Clone, Default, PartialEq)]
pub struct Env(BTreeMap<String, OsString>);

impl Env {
    pub fn of_process() -> Self {
        let named = |(name, value): (OsString, _)| {
            // cmd keeps each drive's folder under such a name.
            let name = name.to_str().filter(|name| !name.starts_with('='))?;
            Some((os::variable_name(name).into(), value))
        };
        Self(std::env::vars_os().filter_map(named).collect())
    }

    #[cfg(any(test, fuzzing))]
    pub fn of(pairs: &[(&str, &str)]) -> Self {
        Self(
            pairs
                .iter()
                .map(|(name, value)| (os::variable_name(name).into(), value.into()))
                .collect(),
        )
    }

    /// An empty variable counts as unset.
    pub fn get(&self, name: &str) -> Option<&str> {
        self.get_os(name)?.to_str()
    }

    pub fn get_os(&self, name: &str) -> Option<&OsStr> {
        self.exact(name).filter(|value| !value.is_empty())
    }

    /// An empty variable too.
    pub fn exact(&self, name: &str) -> Option<&OsStr> {
        self.0.get(&*os::variable_name(name)).map(OsString::as_os_str)
    }

    pub fn set(&mut self, name: &str, value: impl Into<OsString>) {
        self.0.insert(os::variable_name(name).into(), value.into());
    }

    pub fn remove(&mut self, name: &str) {
        self.0.remove(&*os::variable_name(name));
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &OsStr)> {
        self.0.iter().map(|(name, value)| (name.as_str(), value.as_os_str()))
    }

    /// The profile that SDKs here would use, if a variable names one.
    pub fn profile(&self) -> Option<&str> {
        self.get("AWS_PROFILE").or_else(|| self.get("AWS_DEFAULT_PROFILE"))
    }

    /// The region variables that are set, with their values.
    pub fn regions(&self) -> Vec<(String, String)> {
        let set = |name: &str| Some((name.into(), self.get(name)?.into()));
        REGION_VARIABLES.into_iter().filter_map(set).collect()
    }

    /// The person's name on this machine.
    pub fn user(&self, home: &Path) -> String {
        let named = USER_VARIABLES.into_iter().find_map(|name| self.get_os(name));
        named.or(home.file_name()).unwrap_or_default().to_string_lossy().into()
    }

    /// Whether the variable still has the value that `env` or `exec` gave it.
    pub fn is_exported(&self, name: &str) -> bool {
        let (Some(dir), Some(value)) = (self.get_os(SHELL_DIR), self.get_os(name)) else {
            return false;
        };
        if let Some(hashes) = self.get(EXPORTS) {
            let own = export_hash(name, value);
            return hashes.split(',').any(|hash| hash == own);
        }
        // Release 0.1 left no hashes.
        CONTAINER_VARIABLES.contains(&name)
            || (FILE_VARIABLES.contains(&name) && Path::new(value).starts_with(dir))
            || (REGION_VARIABLES.contains(&name) && Some(value) == self.get_os(SHELL_REGION))
            || (NO_PROXY_VARIABLES.contains(&name)
                && value.as_encoded_bytes().ends_with(LOOPBACK_HOSTS.as_bytes()))
    }

    /// Whether this is a shell of credkeep's in which the user has since named a profile.
    pub fn names_another_profile(&self) -> bool {
        let is_own = |name| self.get(SHELL_ID).and_then(|id| id.strip_prefix("profile:")) == name;
        self.is_exported(CONTAINER_URI)
            && self.get("AWS_PROFILE").is_some_and(|name| !is_own(Some(name)))
            && !self.is_exported("AWS_PROFILE")
    }

    /// The user's own variables: what credkeep exported is taken out, and what it replaced is
    /// put back. A variable that the user has changed since stays as it is.
    pub fn without_exports(&self) -> Self {
        if self.get_os(SHELL_DIR).is_none() {
            return self.without_generated_files();
        }
        let mut env = self.clone();
        let is_users = |name: &&str| self.exact(name).is_some() && !self.is_exported(name);
        let keys = &OVERRIDING_VARIABLES[..KEY_VARIABLE_COUNT];
        // Half of the earlier keys must not join new ones.
        let has_new_keys = keys.iter().any(is_users);
        for name in replaced_variables().filter(|name| !is_users(name)) {
            match self.exact(&format!("{PREVIOUS}{name}")) {
                Some(previous) if !(has_new_keys && keys.contains(&name)) => {
                    env.set(name, previous)
                }
                _ => env.remove(name),
            }
        }
        let own = [SHELL_ID, SHELL_FOLLOWS, SHELL_POLICY, SHELL_REGION, SHELL_DIR, EXPORTS];
        env.0.retain(|name, _| !name.starts_with(PREVIOUS) && !own.contains(&&**name));
        env
    }

    /// The grant's folder that a file variable leads into.
    pub fn client_dir(&self, name: &str) -> Option<&Path> {
        let dir = Path::new(self.get_os(name)?).parent()?;
        let name = dir.file_name()?.as_encoded_bytes();
        let is_selector = name.len() == SELECTOR_LENGTH && name.iter().all(u8::is_ascii_hexdigit);
        (is_selector && dir.parent()?.ends_with(CLIENTS_DIR)).then_some(dir)
    }

    /// The folder of this run, where `AWS_CONFIG_FILE` leads to credentials in a file.
    pub fn file_folder(&self) -> Option<RunFolder> {
        let mut above =
            Path::new(self.get_os("AWS_CONFIG_FILE")?).iter().rev().skip(1).map(OsStr::to_str);
        let (run, name) =
            (above.next()??.into(), above.next()??.strip_prefix(RunFolder::PREFIX)?.into());
        (above.next()? == Some(FILES_DIR)).then_some(RunFolder { name, run })
    }

    /// The selector of each grant that the variables lead to.
    pub fn grants(&self) -> Vec<String> {
        let of_file = |name| self.client_dir(name)?.file_name()?.to_str();
        let of_token = self.get(CONTAINER_TOKEN).and_then(|token| token.get(..SELECTOR_LENGTH));
        let all = [of_token, of_file(CONTAINER_TOKEN_FILE), of_file("AWS_CONFIG_FILE")];
        all.into_iter().flatten().map(Into::into).collect()
    }

    /// For a tool that passes on only `AWS_*`, as tox does: the folder tells what was replaced, and
    /// which daemon has the grant.
    fn without_generated_files(&self) -> Self {
        let mut env = self.clone();
        let dir = self.client_dir("AWS_CONFIG_FILE").or(self.client_dir(CONTAINER_TOKEN_FILE));
        if let Some(dir) = dir
            && let Ok(Some(origin)) = super::file::read(&dir.join(ORIGIN_FILE))
            && let Ok(origin) = str::from_utf8(&origin)
        {
            let is_generated =
                |name| self.get_os(name).is_some_and(|it| Path::new(it).starts_with(dir));
            let files = FILE_VARIABLES.into_iter().filter(|name| is_generated(name));
            files.chain(CONTAINER_VARIABLES).for_each(|name| env.remove(name));
            if env.get_os("AWS_CONFIG_FILE").is_none() {
                env.set("AWS_CONFIG_FILE", origin);
            }
            if let (Some(state), None) = (dir.ancestors().nth(2), self.get_os("CREDKEEP_HOME")) {
                let name =
                    if state.ends_with("credkeep") { "XDG_STATE_HOME" } else { "CREDKEEP_HOME" };
                state.parent().inspect(|above| env.set(name, above));
            }
        }
        env
    }

    /// A path as the AWS CLI expands it. Other SDKs do not, so it stays as it is where only that
    /// leads to a folder.
    pub fn expanded(&self, name: &str) -> Option<String> {
        let text = self.get(name)?;
        let home_of = |user: &str| os::home_of(user, self)?.into_os_string().into_string().ok();
        let expanded = expand::path(text, |name| self.exact(name)?.to_str(), home_of);
        let has_folder = |path: &str| Path::new(path).parent().is_some_and(super::file::is_dir);
        let is_literal = expanded != text
            && Path::new(text).is_absolute()
            && has_folder(text)
            && !has_folder(&expanded);
        Some(if is_literal { text.into() } else { expanded })
    }

    /// So that each path means the same after a `cd`, in the daemon and in a unit file. Those that
    /// the AWS CLI expands are expanded.
    pub fn with_absolute_paths(mut self) -> Self {
        for name in FILE_VARIABLES.into_iter().chain(["AWS_LOGIN_CACHE_DIRECTORY"]) {
            if let Some(path) = self.expanded(name) {
                self.set(name, path);
            }
        }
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

    /// What release 0.1 stored of a variable that a grant rests on.
    pub fn fingerprint(&self, name: &str) -> Option<u64> {
        Some(siphasher::sip::SipHasher13::new().hash(self.get_os(name)?.as_encoded_bytes()))
    }

    pub fn only(&self, is_kept: impl Fn(&str) -> bool) -> Self {
        let kept = self.0.iter().filter(|(name, _)| is_kept(name));
        Self(kept.map(|(name, value)| (name.clone(), value.clone())).collect())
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
