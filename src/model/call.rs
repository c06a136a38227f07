//! The calls on the control socket, each with the name of its route and the type of its reply.

use std::path::PathBuf;
use std::time::Duration;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};

use super::control::{self, Delivery, Target, Validation};
use super::policy::Allowed;
use super::{Id, Result, Secret, Time, signer, token};

pub trait Call: Serialize + DeserializeOwned + Send + 'static {
    const NAME: &str;
    type Reply: Serialize + DeserializeOwned;

    /// Whether it can go to the next daemon, when one has stopped without an answer.
    fn may_repeat(&self) -> bool {
        true
    }
}

macro_rules! replies {
    ($($call:ident $name:literal => $reply:ty),* $(,)?) => {$(
        impl Call for $call {
            const NAME: &str = $name;
            type Reply = $reply;
        }
    )*};
}

replies! {
    Status "status" => control::Status,
    Stop "stop" => (),
    List "list" => control::Listing,
Find "find" => control::Listing,
Hold "hold" => String,
Release "release" => control::Released,
Allow "allow" => control::AgentRow,
Sandbox "sandbox" => control::SandboxPaths,
    Explain "explain" => control::Explanation,
    Process "process" => Secret,
    ProcessNamed "process_named" => Result<Secret>,
    ProcessGranted "process_granted" => Secret,
    Token "token" => token::Token,
    Unlock "unlock" => Vec<String>,
    Lock "lock" => (),
    SealingKeys "sealing_keys" => Vec<SealingKey>,
    ReadItem "read_item" => Option<Secret>,
    WriteItem "write_item" => (),
    HandOverMfa "bequeath" => (),
    Leased "leased" => Option<Time>,
    Ran "ran" => (),
    Logout "logout" => control::SignedOut,
    Select "select" => (PathBuf, Id),
    Unselect "unselect" => Option<PathBuf>,
    Check "check" => Validation,
    WhoAmI "whoami" => signer::Signer,
    Prompt "prompt" => signer::Signer,
    Watch "watch" => (),
    Expose "expose" => control::Issued,
    Grants "grants" => Vec<control::GrantRow>,
    Revoke "revoke" => Vec<String>,
    FlushAudit "flush_audit" => (),
    Inspect "inspect" => control::Inspection,
}

/// Like `Stop`, it works across versions.
#[derive(Serialize, Deserialize)]
pub struct Status {
    pub folder: Option<PathBuf>,
}

/// An empty stream follows the reply, and ends when the daemon has gone.
#[derive(Serialize, Deserialize)]
pub struct Stop;

#[derive(Serialize, Deserialize)]
pub struct List;

/// The profile that one word names exactly, else those that have all the words. With no warnings.
#[derive(Serialize, Deserialize)]
pub struct Find(pub Vec<String>);

/// Gives a name for `Use::Held`. An empty stream follows, and the hold ends when that is closed.
#[derive(Serialize, Deserialize)]
pub struct Hold;

/// Ends the grants of a hold.
#[derive(Serialize, Deserialize)]
pub struct Release(pub String);

/// What the variables are for.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub enum Use {
    #[default]
    Program,
    /// It counts among the recent profiles.
    Switch,
    /// Nothing is resolved yet, so a prompt waits for nobody.
    Folder,
    /// Its grant is not stored, and ends with the hold of this name.
    Held(String),
    /// The same, with the credentials in a file.
    File(ByFile),
}

#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub struct ByFile {
    pub hold: String,
    pub folder: control::RunFolder,
    /// The program is running already, and this is the next daemon.
    pub is_resumed: bool,
}

/// Adds to an agent's policy, or with no actions takes all additions away.
#[derive(Serialize, Deserialize)]
pub struct Allow {
    pub name: String,
    pub actions: Vec<Allowed>,
    pub lasts: Duration,
    /// Actions are added only with this: what a person was shown.
    pub confirmed: Option<String>,
}

/// What a sandbox must hide from the agent of this name, and show it.
#[derive(Serialize, Deserialize)]
pub struct Sandbox(pub String);

#[derive(Serialize, Deserialize)]
pub struct Explain(pub Target);

/// Gives `credential_process` JSON.
#[derive(Serialize, Deserialize)]
pub struct Process(pub Target);

/// The same, for a profile that a program has named under `env` or `exec`. The failure is
/// inside the reply where the endpoint will now refuse that program.
#[derive(Serialize, Deserialize)]
pub struct ProcessNamed {
    pub id: String,
    /// How many processes above the caller the program may be.
    pub above: std::ops::RangeInclusive<usize>,
    /// The program has keys of its own in its variables.
    pub has_keys: bool,
}

/// The same, for a grant's own id. `path` is that of the caller's URL, if it has one.
#[derive(Serialize, Deserialize)]
pub struct ProcessGranted {
    pub grant: String,
    pub path: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct Token {
    pub target: Target,
    pub wanted: token::Wanted,
    /// They say whose token it is, where the target names no id.
    pub variables: signer::Variables,
    /// Its user can do without, so nobody is asked for anything.
    #[serde(default)]
    pub is_optional: bool,
}

/// What `env` and `exec` ask for.
#[derive(Clone, Serialize, Deserialize)]
pub struct Open {
    pub target: Target,
    /// The caller's binary.
    pub program: Option<PathBuf>,
    /// What it is about to start, for the audit log.
    pub starts: Option<String>,
    pub follow: bool,
    pub keys: bool,
    pub bare: bool,
    #[serde(default)]
    pub used_for: Use,
    pub lease: Option<Duration>,
    pub mfa_code: Option<Secret>,
}

impl Call for Open {
    const NAME: &str = "open";
    type Reply = control::Client;

    /// A new daemon would not know that the code had been sent.
    fn may_repeat(&self) -> bool {
        self.mfa_code.is_none()
    }
}

/// Gives the id, and the link that signs a browser in as it.
#[derive(Serialize, Deserialize)]
pub struct Console {
    pub target: Target,
    /// A service or a URL.
    pub place: Option<String>,
    pub mfa_code: Option<Secret>,
}

impl Call for Console {
    const NAME: &str = "console";
    type Reply = (Id, Secret);

    fn may_repeat(&self) -> bool {
        self.mfa_code.is_none()
    }
}

#[derive(Serialize, Deserialize)]
pub struct Login {
    pub target: Target,
    pub mfa_code: Option<Secret>,
}

impl Call for Login {
    const NAME: &str = "login";
    type Reply = control::SignedIn;

    fn may_repeat(&self) -> bool {
        self.mfa_code.is_none()
    }
}

/// Gives the names in the encrypted file. With no passphrase, it only finds out whether that is open.
#[derive(Serialize, Deserialize)]
pub struct Unlock(pub Option<Secret>);

#[derive(Serialize, Deserialize)]
pub struct Lock;

#[derive(Serialize, Deserialize)]
pub struct ReadItem(pub String);

/// Gives the key for a new sign-in at this portal, then that of its present one.
#[derive(Serialize, Deserialize)]
pub struct SealingKeys(pub super::step::Portal);

#[derive(Clone, Serialize, Deserialize)]
pub struct SealingKey {
    pub value: Secret,
    /// In the encrypted file, and not in the OS keyring.
    pub is_in_file: bool,
}

/// With no secret, it deletes the item.
#[derive(Serialize, Deserialize)]
pub struct WriteItem(pub String, pub Option<Secret>);

#[derive(Serialize, Deserialize)]
pub struct KeyHolder {
    pub target: Target,
    pub mfa_code: Option<Secret>,
}

impl Call for KeyHolder {
    const NAME: &str = "key_holder";
    type Reply = control::KeyHolder;

    fn may_repeat(&self) -> bool {
        self.mfa_code.is_none()
    }
}

/// Lets a new key of the same user take over the MFA sessions of the id's present one.
#[derive(Serialize, Deserialize)]
pub struct HandOverMfa {
    pub target: Target,
    pub access_key_id: Secret,
}

/// Gives the time until which a program may hold the long-term key with this fingerprint.
#[derive(Serialize, Deserialize)]
pub struct Leased(pub String);

/// The output of a `Job`, in base64.
#[derive(Serialize, Deserialize)]
pub struct Ran {
    pub job: String,
    pub output: Result<Secret>,
}

#[derive(Serialize, Deserialize)]
pub struct Logout(pub Target);

/// Gives the workspace's folder and its id. `root` is where a new selection goes.
#[derive(Serialize, Deserialize)]
pub struct Select {
    pub target: Target,
    pub root: PathBuf,
}

/// Gives the folder whose selection was forgotten, if any.
#[derive(Serialize, Deserialize)]
pub struct Unselect {
    pub folder: PathBuf,
    /// The repository's, where there is one: a selection above it is not its to forget.
    pub root: Option<PathBuf>,
}

/// Waits until the validation is terminal.
#[derive(Serialize, Deserialize)]
pub struct Check(pub Target);

#[derive(Serialize, Deserialize)]
pub struct WhoAmI {
    pub variables: signer::Variables,
    pub folder: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
pub struct Prompt(pub WhoAmI);

/// A stream of `Validation` follows the reply.
#[derive(Serialize, Deserialize)]
pub struct Watch {
    pub folder: Option<PathBuf>,
}

#[derive(Serialize, Deserialize)]
pub struct Grant {
    pub ids: Vec<String>,
    pub name: Option<String>,
    pub seconds: Option<u64>,
}

impl Call for Grant {
    const NAME: &str = "grant";
    type Reply = control::Issued;

    /// It may be half made.
    fn may_repeat(&self) -> bool {
        false
    }
}

#[derive(Serialize, Deserialize)]
pub struct Expose {
    pub target: Target,
    #[serde(rename = "outlet")]
    pub delivery: Delivery,
}

#[derive(Serialize, Deserialize)]
pub struct Grants;

/// Gives the names revoked: all of them when `name` is `None`.
#[derive(Serialize, Deserialize)]
pub struct Revoke {
    pub name: Option<String>,
}

#[derive(Serialize, Deserialize)]
pub struct FlushAudit;

#[derive(Serialize, Deserialize)]
pub struct Inspect {
    pub url: Option<String>,
    pub tokens: Vec<Secret>,
    /// The one that the shell's variables name.
    #[serde(default)]
    pub profile: Option<String>,
}
