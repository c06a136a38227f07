//! The question "who does an SDK in this shell sign as?", and its answer.

use std::path::PathBuf;
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::control::RunFolder;
use super::{Id, Policy, Problem, Secret, Time};

/// What SDKs go by in a shell, credkeep's own exports included.
#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Variables {
    pub access_key_id: Option<Secret>,
    pub has_secret_key: bool,
    /// `--keys` put them there.
    pub keys_are_exported: bool,
    pub keys_expire: Option<Time>,
    /// `AWS_PROFILE`.
    pub profile: Option<String>,
    /// `AWS_DEFAULT_PROFILE`.
    pub default_profile: Option<String>,
    /// The grant's selector and the file's name, where `AWS_CONFIG_FILE` is a generated one.
    pub generated_config: Option<(String, String)>,
    /// Where `AWS_CONFIG_FILE` leads to credentials in a file.
    pub file_folder: Option<RunFolder>,
    pub credentials_are_hidden: bool,
    /// `AWS_ROLE_ARN`, where there is a token file for it.
    pub web_identity_role: Option<String>,
    pub boto_file_has_keys: bool,
    pub has_relative_uri: bool,
    pub url: Option<Secret>,
    pub token: Option<Secret>,
    /// It has a grant of another daemon, as through SSH.
    pub url_is_forwarded: bool,
    /// The endpoint would refuse a program here, for having named another profile.
    pub is_refused_by_guard: bool,
    /// A loopback `AWS_EC2_METADATA_SERVICE_ENDPOINT`, unless metadata is turned off.
    pub metadata_port: Option<u16>,
    pub region: Option<String>,
    pub daemon: Daemon,
}

#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Daemon {
    #[default]
    Answering,
    /// Its port is open, as under a socket unit, but what it holds is not known.
    Silent,
    Down,
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum State {
    Ready,
    LoginDue,
    DaemonDown,
    Invalid,
    SdksDiffer,
    #[default]
    None,
}

/// Where an SDK's search for credentials ends.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Via {
    /// The user's own, in the variables.
    Keys,
    /// Those of `--keys`.
    ExportedKeys,
    Profile,
    DefaultProfile,
    Pinned,
    Workspace,
    /// Something that credkeep neither gives nor can name.
    Other,
    #[default]
    None,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Signer {
    pub id: Option<Id>,
    pub account: Option<String>,
    pub role: Option<String>,
    pub region: Option<String>,
    pub policy: Option<Arc<Policy>>,
    pub state: State,
    /// False where a call would fail for want of credentials.
    pub signs: bool,
    pub login_due: bool,
    pub via: Via,
    /// The same, in words.
    pub reason: String,
    pub problem: Option<Problem>,
    /// The one that it follows.
    pub workspace: Option<PathBuf>,
    /// What the folder has selected, which no SDK looks at.
    pub selection: Option<Id>,
    /// The fields above are the AWS CLI's. These are the SDKs that differ from it.
    pub others: Vec<OtherSigner>,
}

#[derive(Clone, Serialize, Deserialize)]
pub struct OtherSigner {
    pub sdk: String,
    pub id: Option<Id>,
    pub signs: bool,
    pub reason: String,
}

impl Signer {
    pub fn is_same_as(&self, other: &Self) -> bool {
        let is_same_identity =
            (&self.id, &self.role, &self.policy) == (&other.id, &other.role, &other.policy);
        self.signs == other.signs && (is_same_identity || !self.signs)
    }

    pub fn any_sdk_signs(&self) -> bool {
        self.signs || self.others.iter().any(|other| other.signs)
    }

    /// What to tell a person whose command acts on `id`, if programs here would not.
    pub fn unless_it_is(&self, id: &Id) -> Option<String> {
        let reason = &self.reason;
        match &self.id {
            _ if !self.others.is_empty() => {
                Some("SDKs in this shell do not agree on who signs; see `credkeep whoami`".into())
            }
            Some(own) if own == id => None,
            Some(own) => Some(format!("programs in this shell sign as {own}, not {id}: {reason}")),
            None if self.signs => {
                Some(format!("programs in this shell do not sign as {id}: {reason}"))
            }
            None => Some(format!(
                "programs in this shell have no credentials; `eval \"$(credkeep env {})\"` gives them {id}",
                super::text::shell_word(id.short())
            )),
        }
    }
}
