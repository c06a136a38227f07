//! What the command line and the daemon say to each other over the control socket.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::step::{Command, Upstream};
use super::{Credentials, Id, Policy, Problem, Secret, Time};

/// Each call has a route of its name below this. Here itself, a message names its call and its
/// version, which every release understands.
pub const ROUTE: &str = "/v1/control";
pub const VERSION_HEADER: &str = "credkeep-version";
pub const MESSAGE_LIMIT: usize = 1 << 20;

#[derive(Serialize, Deserialize)]
pub struct Request<C> {
    #[serde(default)]
    pub caller: CommandInfo,
    pub call: C,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct CommandInfo {
    /// Its variables and folder, packed and in base64. Another release sends none.
    pub context: Option<Secret>,
    /// Set when the daemon started the caller.
    pub resolving: Option<String>,
    /// A person can be asked, and a helper can ask them.
    pub on_terminal: bool,
    /// The selectors of the grants that its variables lead to.
    pub grants: Vec<String>,
    /// From `CREDKEEP_POLICY`.
    pub shell_policy: Option<Arc<Policy>>,
    /// From its options.
    pub asked_policy: Option<Arc<Policy>>,
}

/// A helper for the caller to run on its terminal. It comes as a line before the reply.
#[derive(Clone, Serialize, Deserialize)]
pub struct Job {
    /// Names the run, in the helper's variables and in the answer.
    pub job: String,
    /// For errors.
    pub what: String,
    pub command: Command,
    pub variables: Vec<(String, String)>,
}

/// All that can decide which id, in which region, a command means.
#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Target {
    pub id: Option<String>,
    pub region: Option<String>,
    pub folder: Option<PathBuf>,
    pub profile_variable: Option<String>,
    pub shell_id: Option<String>,
    /// `AWS_REGION`, then `AWS_DEFAULT_REGION`, where the user set them.
    pub region_variables: Vec<(String, String)>,
}

#[derive(Serialize, Deserialize)]
pub struct Reply<T> {
    /// For stderr, whatever the result.
    pub notes: Vec<String>,
    pub result: Result<T, Problem>,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Started {
    #[default]
    Foreground,
    OnDemand,
    Service,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Status {
    pub pid: u32,
    pub version: String,
    pub started: Started,
    pub port: u16,
    pub log: Option<PathBuf>,
    pub config_file: PathBuf,
    pub credentials_file: PathBuf,
    pub settings_file: PathBuf,
    /// `events`, or `polling` with the reason.
    pub watching: String,
    pub problems: Vec<String>,
    /// How many sets of variables the daemon is serving.
    pub contexts: usize,
    pub old_keys: Vec<String>,
    /// An id needs the encrypted file, and only a person can open that.
    pub store_is_locked: bool,
    pub now: Time,
    pub ids: Vec<Cached>,
    pub sign_ins: Vec<SignIn>,
    pub workspaces: Vec<Validation>,
}

#[derive(Serialize, Deserialize)]
pub struct Cached {
    pub id: Id,
    /// Where STS was called, for a role.
    pub region: Option<String>,
    pub state: CacheState,
    pub expires: Option<Time>,
    pub renews: Option<Time>,
    pub problem: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct SignIn {
    /// `sso`, `login` or `mfa`.
    pub kind: String,
    pub name: String,
    pub covers: Vec<Id>,
    pub login_due: bool,
    pub ends: Option<Time>,
    /// While a login is due: when the last credentials held from it expire.
    pub access_ends: Option<Time>,
    pub problem: Option<String>,
}

#[derive(Clone, Copy, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum CacheState {
    Ready,
    LoginDue,
    Resolving,
    Failed,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    #[default]
    Initializing,
    Validating,
    Valid,
    Incomplete,
    Invalid,
    NeedsUserAction,
}

/// A variant's name, as JSON has it.
pub fn name_of(variant: impl Serialize) -> String {
    serde_json::json!(variant).as_str().unwrap_or_default().into()
}

/// What STS has said of a workspace's selection, or of an id.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Validation {
    pub state: Verdict,
    pub terminal: bool,
    pub workspace: Option<PathBuf>,
    pub id: Option<Id>,
    pub region: Option<String>,
    pub account: Option<String>,
    pub arn: Option<String>,
    /// `unreachable`, `refused`, `failed` or `configuration`, when the state is `invalid`.
    pub cause: Option<String>,
    pub problem: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Listing {
    pub rows: Vec<Row>,
    /// Most recently selected first.
    pub recent: Vec<Id>,
    pub warnings: Vec<String>,
    pub old_keys: Vec<Problem>,
}

#[derive(Serialize, Deserialize)]
pub struct Row {
    pub id: Id,
    pub region: Option<String>,
    pub problem: Option<String>,
    pub account: Option<String>,
    pub account_name: Option<String>,
    pub role: Option<String>,
    /// Its sign-in's file says so.
    #[serde(default)]
    pub login_due: bool,
}

impl Row {
    pub fn new(id: Id) -> Self {
        Self {
            id,
            region: None,
            problem: None,
            account: None,
            account_name: None,
            role: None,
            login_due: false,
        }
    }

    /// What a person has typed, as `has_words` takes it.
    pub fn words(typed: &[String]) -> Vec<String> {
        typed.iter().flat_map(|it| it.split_whitespace()).map(str::to_lowercase).collect()
    }

    /// Whether each word, in lower case, is part of its name, its account's name or id, or its role.
    pub fn has_words(&self, words: &[String]) -> bool {
        let parts = [&self.account_name, &self.account, &self.role]
            .map(|it| it.as_deref().unwrap_or_default());
        let text = [self.id.short(), parts[0], parts[1], parts[2]].join("\n").to_lowercase();
        words.iter().all(|word| text.contains(word))
    }
}

#[derive(Serialize, Deserialize)]
pub struct Explanation {
    pub id: Id,
    pub place: String,
    pub region: String,
    pub region_from: String,
    pub steps: Vec<ExplainedStep>,
    pub originating: Option<String>,
    pub destination: Option<String>,
    pub warnings: Vec<String>,
    pub problem: Option<Problem>,
    pub trust_policy: Option<serde_json::Value>,
    pub session_policy: Option<SessionPolicy>,
}

/// As STS gets it.
#[derive(Serialize, Deserialize)]
pub struct SessionPolicy {
    pub in_words: Vec<String>,
    pub document: Option<String>,
    pub arns: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct ExplainedStep {
    pub step: String,
    pub place: String,
}

/// What a program needs to reach one id.
#[derive(Serialize, Deserialize)]
pub struct Client {
    pub id: Id,
    /// The URL and the token; none where the credentials come in a file.
    pub endpoint: Option<(String, Secret)>,
    pub files: ClientFiles,
    pub account: Option<String>,
    pub region: String,
    /// The profile has the region, and the user wants it in no variable.
    pub region_is_in_profile: bool,
    /// The profile's `endpoint_url`, where SDKs would not find it.
    pub endpoint_url: Option<String>,
    pub policy: Option<Arc<Policy>>,
    /// Each part of what that allows.
    pub may: Vec<String>,
    pub followed: Option<PathBuf>,
    /// Only for `--keys`.
    pub keys: Option<Keys>,
    /// Credentials are held, but cannot be renewed without a person.
    pub login_due: Option<Problem>,
}

/// Where one run of a program has its credentials. A sandbox is shown the folder of the name. Each run
/// has its own inside that, so an earlier run cannot take a later one's for its own.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RunFolder {
    pub name: String,
    pub run: String,
}

impl RunFolder {
    pub const PREFIX: &str = "for-";

    pub fn of_name(runtime: &Path, name: &str) -> PathBuf {
        runtime.join(FILES_DIR).join(format!("{}{name}", Self::PREFIX))
    }

    pub fn path(&self, runtime: &Path) -> PathBuf {
        Self::of_name(runtime, &self.name).join(&self.run)
    }
}

/// What the programs of a hold had.
#[derive(Default, Serialize, Deserialize)]
pub struct Released {
    pub access_key_ids: Vec<String>,
    pub allowed: Vec<String>,
}

#[derive(Serialize, Deserialize)]
pub struct AgentRow {
    /// Stands for this grant, with this identity.
    pub shown: String,
    pub profile: Row,
}

#[derive(Serialize, Deserialize)]
pub struct SandboxPaths {
    pub hidden: Vec<PathBuf>,
    pub shown: Vec<PathBuf>,
}

#[derive(Serialize, Deserialize)]
pub struct ClientFiles {
    /// Holds the files named below.
    pub dir: PathBuf,
    /// `None` for `--bare`.
    pub config: Option<PathBuf>,
    /// The profile in `config` that stands for the id, unless that is `default`.
    pub profile: Option<String>,
    /// SDKs could not read the user's credentials file, and get an empty one.
    pub hides_credentials: bool,
}

#[derive(Serialize, Deserialize)]
pub struct Keys {
    pub access_key_id: Secret,
    pub secret_access_key: Secret,
    pub session_token: Option<Secret>,
    pub expires: Option<Time>,
}

impl From<&Credentials> for Keys {
    fn from(credentials: &Credentials) -> Self {
        Self {
            access_key_id: credentials.access_key_id.clone(),
            secret_access_key: credentials.secret_access_key.clone(),
            session_token: credentials.session_token.clone(),
            expires: credentials.expiry,
        }
    }
}

/// A token starts with a public selector, which finds its grant and names that grant's folder.
pub const SELECTOR_LENGTH: usize = 16;
pub const CLIENTS_DIR: &str = "clients";
pub const TOKEN_FILE: &str = "token";
pub const CONFIG_FILE: &str = "config";
pub const CREDENTIALS_FILE: &str = "credentials";
pub const BOTO_FILE: &str = "boto";
/// Where a container mounts its folder, and what else that folder may hold.
pub const MOUNT_POINT: &str = "/run/credkeep";
pub const SOCKET_FILE: &str = "credentials.sock";
pub const PROCESS_FILE: &str = "credentials.json";
/// Below the runtime folder: a folder for each program that gets its credentials in a file.
pub const FILES_DIR: &str = "files";
/// There, in place of the credentials: why there are none.
pub const PROBLEM_FILE: &str = "problem.json";

#[derive(Serialize, Deserialize)]
pub struct SignedIn {
    pub id: Id,
    pub expires: Option<Time>,
}

#[derive(Serialize, Deserialize)]
pub struct SignedOut {
    pub id: Id,
    /// What was ended, in words.
    pub ended: Vec<String>,
}

/// The long-term keys that an id rests on, and how to reach IAM as their user.
#[derive(Serialize, Deserialize)]
pub struct KeyHolder {
    pub id: Id,
    pub place: KeyPlace,
    /// Where the id has MFA.
    pub session: Option<Keys>,
    pub region: String,
    pub sts: Arc<Upstream>,
    pub iam: Arc<Upstream>,
}

#[derive(Serialize, Deserialize)]
pub enum KeyPlace {
    Store { item: String },
    Profile { access_key_id: Secret },
}

/// A way for a grant to be used other than by a token in a variable.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Delivery {
    /// A token file to mount.
    Host,
    /// A token file and a credentials socket to mount.
    Relay,
    /// A file of credentials to mount.
    File,
    /// An IMDSv2 listener. Zero asks for a free port.
    Imds(u16),
}

#[derive(Serialize, Deserialize)]
pub struct Issued {
    pub name: String,
    pub token: Secret,
    pub expires: Option<Time>,
    pub port: u16,
    /// Each id with its path on the endpoint.
    pub routes: Vec<(Id, String)>,
    pub region: Option<String>,
    /// The folder to mount.
    pub dir: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
pub struct GrantRow {
    pub name: String,
    /// `token`, `env`, `follow`, `host`, `relay`, `file`, `imds` or `agent`.
    pub kind: String,
    pub ids: Vec<Id>,
    pub workspace: Option<PathBuf>,
    pub created: Time,
    pub expires: Option<Time>,
    pub expired: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<Arc<Policy>>,
    pub last_used: Option<Time>,
}

/// What only the daemon can tell `doctor`.
#[derive(Default, Serialize, Deserialize)]
pub struct Inspection {
    /// Why the shell's URL and token would be refused.
    pub refusal: Option<String>,
    pub missing_programs: Vec<(Id, String)>,
    pub readable_files: Vec<PathBuf>,
    pub invalid_ids: Vec<Problem>,
    pub file_problems: Vec<Problem>,
    pub old_keys: Vec<Problem>,
    /// Seconds ahead of AWS.
    pub clock_skew: i64,
}
