use std::fmt;
use std::path::PathBuf;

use serde::{Deserialize, Serialize};

use super::plan::Key;
use super::step::Portal;
use super::{Id, Secret, text};

pub type Result<T, E = Problem> = std::result::Result<T, E>;

/// What went wrong and what to do next. It never holds a secret.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Problem {
    pub kind: Kind,
    pub message: String,
    pub hint: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub need: Option<Box<Need>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub remedy: Option<Remedy>,
    /// What a failed helper said. It may hold a secret that the helper fetched, so only the user's
    /// own commands show it: `Display`, which the log and the endpoint use, leaves it out.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub stderr: Option<Secret>,
    #[serde(skip)]
    pub refusal: Option<Box<Refusal>>,
    #[serde(default)]
    pub is_throttled: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Kind {
    UnknownId,
    /// The configuration or the input is wrong.
    Invalid,
    /// AWS or an OAuth server said no.
    Refused,
    /// Something on this machine failed, and may work next time.
    Failed,
    /// No usable answer came.
    Unreachable,
    LoginNeeded,
    /// The daemon's files, variables or version are not the caller's.
    Mismatch,
    Unauthorized,
    Forbidden,
}

impl Kind {
    /// As the endpoint and the audit log name it.
    pub fn code(self) -> &'static str {
        match self {
            Self::Unauthorized => "Unauthorized",
            Self::Forbidden => "Forbidden",
            Self::Unreachable => "Unreachable",
            Self::UnknownId => "UnknownId",
            Self::Invalid | Self::Mismatch => "Invalid",
            Self::Refused => "Refused",
            Self::Failed => "SourceFailed",
            Self::LoginNeeded => "LoginNeeded",
        }
    }

    /// Whether it can go away with no edit and no person, as when a VPN comes back.
    pub fn may_pass(self) -> bool {
        matches!(self, Self::Failed | Self::Unreachable | Self::Refused)
    }
}

/// What only a person can give.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub enum Need {
    Portal(Portal),
    ConsoleLogin { profile: String, cache_file: PathBuf },
    MfaCode { serial: String, step: Key },
    Passphrase,
}

/// A hint that names the profile, which only the edge knows.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub enum Remedy {
    SeeSettings,
    SeeTrustPolicy,
    NewMfaOrTrustPolicy,
    RunHelper,
    WaitForHelper,
}

impl Remedy {
    fn hint(self, name: &str) -> String {
        let (login, explain) =
            (format!("credkeep login {name}"), format!("credkeep explain {name}"));
        let trust = format!("check the role's trust policy; `{explain}` prints the one it needs");
        match self {
            Self::SeeSettings => format!("check the profile's settings; `{explain}` shows them"),
            Self::SeeTrustPolicy => trust,
            Self::NewMfaOrTrustPolicy => {
                format!("if the role wants recent MFA, run `{login} --mfa-code CODE`; else {trust}")
            }
            Self::RunHelper => {
                format!("to see why, or if it needs a terminal, run `{login}` on one")
            }
            Self::WaitForHelper => format!(
                "if it waits for a person, run `{login}` on a terminal; else raise the setting process_timeout"
            ),
        }
    }
}

/// The parts of a service's refusal that code acts on.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Refusal {
    pub status: u16,
    pub code: String,
    /// The `error` of a JSON reply.
    pub reason: String,
    /// Its message, without the secrets of the request.
    pub said: String,
    /// It is about the time in the signature, so nothing else in the request was looked at.
    pub is_for_skew: bool,
    /// The `iss`, `aud` and `sub` of a refused web identity token.
    pub issuer: Option<String>,
    pub audience: Option<String>,
    pub subject: Option<String>,
}

impl Problem {
    pub fn new(kind: Kind, message: impl AsRef<str>, hint: impl AsRef<str>) -> Self {
        let message = text::printable(message.as_ref()).into_owned();
        let hint = text::printable(hint.as_ref()).into_owned();
        Self {
            kind,
            message,
            hint,
            need: None,
            remedy: None,
            stderr: None,
            refusal: None,
            is_throttled: false,
        }
    }

    pub fn invalid(message: impl AsRef<str>, hint: impl AsRef<str>) -> Self {
        Self::new(Kind::Invalid, message, hint)
    }

    pub fn failed(message: impl AsRef<str>, hint: impl AsRef<str>) -> Self {
        Self::new(Kind::Failed, message, hint)
    }

    pub fn needs(need: Need, message: impl AsRef<str>) -> Self {
        let hint =
            if need == Need::Passphrase { "run `credkeep unlock`" } else { "run `credkeep login`" };
        let problem = Self::new(Kind::LoginNeeded, message, hint);
        Self { need: Some(Box::new(need)), ..problem }
    }

    /// Adds the file and line that the problem stands on.
    pub fn at(mut self, place: impl fmt::Display) -> Self {
        self.message = format!("{} ({})", self.message, text::printable(&place.to_string()));
        self
    }

    pub fn within(mut self, context: impl fmt::Display) -> Self {
        self.message = format!("{}: {}", text::printable(&context.to_string()), self.message);
        self
    }

    /// Says which id is stopped. The cache is keyed by plan, so only the edge knows the id.
    pub fn about(self, id: &Id) -> Self {
        self.with_hint_for(id).within(format_args!("{id} cannot be used"))
    }

    pub fn with_hint_for(mut self, id: &Id) -> Self {
        let name = text::printable(&id.quoted()).into_owned();
        let command = format!("credkeep login {name}");
        match self.need.as_deref() {
            Some(Need::MfaCode { .. }) => {
                self.hint = format!("run `{command}`, with --mfa-code CODE outside a terminal");
            }
            Some(Need::ConsoleLogin { .. }) => {
                self.hint = format!("run `{command}`, which runs `aws login`");
            }
            Some(Need::Portal(_)) => self.hint = format!("run `{command}`"),
            Some(Need::Passphrase) => {}
            None if let Some(remedy) = self.remedy => self.hint = remedy.hint(&name),
            None => {}
        }
        self
    }

    pub fn with_hint(self, hint: impl Into<String>) -> Self {
        Self { hint: hint.into(), remedy: None, ..self }
    }

    pub fn with_remedy(self, remedy: Remedy) -> Self {
        Self { hint: remedy.hint("PROFILE"), remedy: Some(remedy), ..self }
    }

    /// For the user's own terminal.
    pub fn with_stderr(mut self) -> Self {
        if let Some(said) = self.stderr.take() {
            self.message = format!("{}: {}", self.message, said.expose());
        }
        self
    }
}

/// Cause and next step on one line.
impl fmt::Display for Problem {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}; {}", self.message, self.hint)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_hint_gets_the_name_and_a_log_line_no_stderr() {
        let failed =
            Problem { stderr: Some(Secret::new("said")), ..Problem::failed("it failed", "") };
        let problem =
            failed.with_remedy(Remedy::RunHelper).with_hint_for(&Id::new("profile", "dev"));
        assert!(problem.hint.contains("`credkeep login profile:dev`"), "{problem}");
        assert!(!problem.to_string().contains("said"));
        assert_eq!(problem.with_stderr().message, "it failed: said");
    }
}
