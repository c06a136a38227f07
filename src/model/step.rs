//! The steps that a plan is made of. Every field enters the cache key unless it is `Unkeyed`.

use std::hash::{Hash, Hasher};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::arn::{self, RoleArn};
use super::region::{self, Partition};

use super::{Policy, Problem, Result, Secret, Time, shell_syntax, words};

#[derive(Clone, Debug, PartialEq, Hash)]
pub enum Step {
    Keys(Keys),
    Stored(KeyringItem),
    Process(Process),
    Sso(Box<SsoRole>),
    ConsoleLogin(Box<ConsoleLogin>),
    WebIdentity(Box<WebIdentity>),
    Instance { endpoint: String },
    Container(Container),
    Session(Session),
    AssumeRole(Box<AssumeRole>),
    Narrow(Narrow),
}

/// A value that changes how credentials are fetched, but not whose they are.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Unkeyed<T>(pub T);

impl<T> Hash for Unkeyed<T> {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

/// How to reach one AWS service.
#[derive(Clone, Debug, Default, PartialEq, Hash, Serialize, Deserialize)]
pub struct Upstream {
    pub url: Option<String>,
    pub fips: bool,
    pub dual_stack: bool,
    pub ca_bundle: Option<PathBuf>,
}

impl Upstream {
    /// Whether it is a server that is not AWS's, and so has ARNs and regions of its own.
    pub fn is_foreign(&self) -> bool {
        self.url.as_deref().is_some_and(|url| !region::is_aws_url(url))
    }
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct Sts {
    pub region: String,
    pub upstream: Arc<Upstream>,
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct KeyringItem {
    pub name: String,
    /// Goes up each time credkeep writes the item, which changes the plan.
    pub revision: u64,
    /// In the encrypted file, and not in the OS keyring.
    pub is_in_file: bool,
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub enum SecretRef {
    Value(Secret),
    Keyring(KeyringItem),
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct Keys {
    pub access_key_id: SecretRef,
    pub secret_access_key: SecretRef,
    pub session_token: Option<Secret>,
    pub account_id: Option<String>,
    /// As the tool that saved the keys noted it.
    pub expiry: Option<Time>,
}

/// A command line, already split. Arguments may hold secrets, so only the program is shown.
#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub struct Command {
    pub program: String,
    pub arguments: Vec<Secret>,
    /// The whole line, where only a shell can run it.
    pub script: Option<Secret>,
}

impl Command {
    /// Splits like a shell and expands a leading `~/` in the program. `key` names it in a problem.
    pub fn parse(key: &str, line: &str, home: &Path) -> Result<Self> {
        let mut rest = words::split(line).unwrap_or_default().into_iter();
        let Some(program) = rest.next() else {
            let message = format!("{key} is empty or has an open quote");
            return Err(Problem::invalid(message, "write it as you would in a shell"));
        };
        // Such a word would be shown as the program's name, and its value may be a secret.
        if shell_syntax::is_assignment(&program) {
            let message = format!("{key} starts by setting a variable, and no shell runs it");
            return Err(Problem::invalid(message, "write it as env NAME=VALUE PROGRAM"));
        }
        let program = match words::below_home(&program) {
            Some(rest) => home.join(rest).to_string_lossy().into_owned(),
            None => program,
        };
        Ok(Self { program, arguments: rest.map(Secret::new).collect(), script: None })
    }

    /// For a line of an AWS file. The AWS CLI runs it with no shell, and Go, JS and Rust with one.
    /// It gets one where the CLI would not find the program.
    pub fn parse_for_any_sdk(key: &str, line: &str, home: &Path) -> Result<Self> {
        let command = Self::parse(key, line, home)?;
        let needs_shell = words::has_variable(&command.program) && !line.starts_with('\'')
            || line.starts_with('~') && command.may_want_a_shell();
        Ok(Self { script: needs_shell.then(|| Secret::new(line)), ..command })
    }

    /// For a key that only aws-vault has. It drops quotes around the whole line, and gives the rest
    /// to a shell. Quotes around a path stay, since they may be for a space in it.
    pub fn parse_as_aws_vault(key: &str, line: &str, home: &Path) -> Result<Self> {
        let is_path =
            |it: &str| it.split(' ').next().is_some_and(|it| it.contains(std::path::is_separator));
        let line = words::inside_quotes(line).filter(|inner| !is_path(inner)).unwrap_or(line);
        if !shell_syntax::is_in(line) {
            return Self::parse(key, line, home);
        }
        let words = words::split(line).unwrap_or_else(|| vec![line.into()]);
        // The program's name is shown, so it must be nothing more than that.
        let is_name = |c: char| c.is_alphanumeric() || "_-./\\:~".contains(c);
        let (program, arguments) = match words.split_first() {
            Some((first, rest)) if first.chars().all(is_name) => (&**first, rest),
            _ => (if words::IS_WINDOWS { "cmd" } else { "sh" }, &words[..]),
        };
        let arguments = arguments.iter().map(Secret::new).collect();
        Ok(Self { program: program.into(), arguments, script: Some(Secret::new(line)) })
    }

    /// Whether an argument is one that a shell would have acted on.
    pub fn may_want_a_shell(&self) -> bool {
        let is_operator = |word: &str| {
            ["|", "||", "&&", ";"].contains(&word)
                || word.trim_start_matches('2').starts_with(['<', '>'])
        };
        let mut arguments = self.arguments.iter().map(Secret::expose);
        self.script.is_none()
            && !arguments.clone().any(|word| ["-c", "/c", "-Command"].contains(&word))
            && arguments.any(|word| {
                word.starts_with("~/")
                    || word.contains("=~/")
                    || words::has_variable(word)
                    || is_operator(word)
            })
    }

    pub fn is_credkeep(&self) -> bool {
        let name = Path::new(&self.program).file_name().unwrap_or_default();
        name == "credkeep" || name.eq_ignore_ascii_case("credkeep.exe")
    }

    pub fn with(&self, arguments: &[&str]) -> Self {
        let mut command = self.clone();
        command.arguments.extend(arguments.iter().copied().map(Secret::new));
        command
    }
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct Process {
    pub command: Command,
    /// Set for a plugin: a value that changes when its credentials may have.
    pub plugin_revision: Option<String>,
    pub saved: Option<Box<Saved>>,
}

/// A session in the credentials file, under the profile of a process. It is served while it lasts.
#[derive(Clone, Debug, PartialEq, Hash)]
pub struct Saved {
    pub keys: Keys,
    /// Where to ask whether it does, if nothing else tells.
    pub sts: Unkeyed<Sts>,
}

/// One IAM Identity Center sign-in.
#[derive(Clone, Debug, PartialEq, Hash, Serialize, Deserialize)]
pub struct Portal {
    /// The `sso-session`; legacy profiles have none.
    pub session: Option<String>,
    pub start_url: String,
    /// Empty where the start URL is to tell.
    pub region: String,
    pub scopes: Unkeyed<Vec<String>>,
    pub cache_file: PathBuf,
    /// The AWS CLI's file, where `cache_file` is a sealed one in its place.
    pub plain_file: Option<PathBuf>,
    pub sso: Arc<Upstream>,
    pub oidc: Arc<Upstream>,
}

impl Portal {
    pub fn name(&self) -> &str {
        self.session.as_deref().unwrap_or(&self.start_url)
    }
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct SsoRole {
    pub portal: Portal,
    pub account_id: String,
    pub role_name: String,
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct ConsoleLogin {
    pub session: String,
    pub cache_file: PathBuf,
    pub upstream: Arc<Upstream>,
    pub region: Unkeyed<String>,
    /// Whether `region` is the profile's, and not a default.
    pub has_region: Unkeyed<bool>,
    pub profile: Unkeyed<String>,
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct Role {
    pub arn: RoleArn,
    pub session_name: String,
    pub duration_seconds: Option<i32>,
    pub sts: Sts,
    pub policy: Option<Arc<Policy>>,
}

/// Puts a policy on credentials that took none: by GetFederationToken for long-term keys, and by
/// GetScopedCredentials for a session. Failing that, a role's session assumes that role again.
#[derive(Clone, Debug, PartialEq, Hash)]
pub struct Narrow {
    pub policy: Arc<Policy>,
    pub sts: Sts,
    /// Of a federated session, or an agent's. Another scoped one ends with its source, and a role that
    /// is assumed again lasts an hour.
    pub seconds: i32,
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct WebIdentity {
    pub token: WebToken,
    pub role: Role,
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub enum WebToken {
    File(PathBuf),
    Process(Command),
    OAuth(Box<OAuth>),
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct OAuth {
    pub url: Secret,
    pub grant_type: String,
    pub scope: Option<String>,
    pub client_id: SecretRef,
    pub client_secret: SecretRef,
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct Container {
    pub url: Secret,
    pub token: Option<Secret>,
    pub token_file: Option<PathBuf>,
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct Mfa {
    pub serial: String,
    pub process: Unkeyed<Option<Command>>,
}

/// GetSessionToken. The region is not in the key, so one code serves roles in every region.
#[derive(Clone, Debug, PartialEq, Hash)]
pub struct Session {
    pub mfa: Option<Mfa>,
    pub partition: &'static Partition,
    pub upstream: Arc<Upstream>,
    pub region: Unkeyed<String>,
    pub duration_seconds: Unkeyed<i32>,
}

impl Session {
    pub fn new(mfa: Option<Mfa>, sts: &Sts, duration_seconds: i32) -> Self {
        Self {
            mfa,
            partition: Partition::of_region(&sts.region).unwrap_or(Partition::standard()),
            upstream: sts.upstream.clone(),
            region: Unkeyed(sts.region.clone()),
            duration_seconds: Unkeyed(duration_seconds),
        }
    }
}

/// What a role's session says of who has it.
#[derive(Clone, Debug, Default, PartialEq, Hash)]
pub struct SessionLabels {
    pub tags: Vec<(String, String)>,
    pub transitive_tags: Vec<String>,
    pub source_identity: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Hash)]
pub struct AssumeRole {
    pub role: Role,
    pub external_id: Option<Secret>,
    pub labels: SessionLabels,
    pub mfa: Option<Mfa>,
}

/// What decides a step's identity besides its own fields.
pub enum FromCaller<'a> {
    /// Its output may go by any variable, and by the folder.
    Helper(&'a Command),
    RelativeFile(&'a Path),
}

impl Step {
    /// This match has no `_`, so that a new kind of step must say what it takes.
    pub fn takes_from_caller(&self) -> Option<FromCaller<'_>> {
        match self {
            Self::Process(step) => Some(FromCaller::Helper(&step.command)),
            Self::WebIdentity(step) => match &step.token {
                WebToken::Process(command) => Some(FromCaller::Helper(command)),
                WebToken::File(path) if path.is_relative() => Some(FromCaller::RelativeFile(path)),
                WebToken::File(_) | WebToken::OAuth(_) => None,
            },
            Self::Keys(_)
            | Self::Stored(_)
            | Self::Sso(_)
            | Self::ConsoleLogin(_)
            | Self::Instance { .. }
            | Self::Container(_)
            | Self::Session(_)
            | Self::AssumeRole(_)
            | Self::Narrow(_) => None,
        }
    }

    /// Whether GetScopedCredentials is the only way to put a policy on what it gives. Identity Center's
    /// roles cannot assume themselves, and a federated session would lose the MFA.
    pub fn can_only_be_scoped(&self) -> bool {
        matches!(self, Self::Sso(_)) || self.opens_mfa_session()
    }

    pub fn policy(&self) -> Option<&Arc<Policy>> {
        match self {
            Self::Narrow(step) => Some(&step.policy),
            _ => self.role()?.policy.as_ref(),
        }
    }

    pub fn opens_mfa_session(&self) -> bool {
        matches!(self, Self::Session(step) if step.mfa.is_some())
    }

    pub fn role(&self) -> Option<&Role> {
        match self {
            Self::AssumeRole(step) => Some(&step.role),
            Self::WebIdentity(step) => Some(&step.role),
            _ => None,
        }
    }

    pub fn mfa(&self) -> Option<&Mfa> {
        match self {
            Self::AssumeRole(step) => step.mfa.as_ref(),
            Self::Session(step) => step.mfa.as_ref(),
            _ => None,
        }
    }

    /// The account of what it gives, where the step says.
    pub fn account(&self) -> Option<&str> {
        match self {
            Self::Keys(keys) => keys.account_id.as_deref(),
            Self::Sso(step) => Some(&step.account_id),
            Self::ConsoleLogin(step) => arn::account_of(&step.session),
            Self::Session(step) => arn::account_of(&step.mfa.as_ref()?.serial),
            _ => self.role()?.arn.account_id(),
        }
    }

    pub fn partition(&self) -> Option<&'static Partition> {
        match self {
            Self::Sso(step) => Partition::of_region(&step.portal.region),
            Self::ConsoleLogin(step) => Partition::named(step.session.split(':').nth(1)?),
            Self::Session(step) => Some(step.partition),
            _ => self.role()?.arn.partition(),
        }
    }

    /// Whether the step gives long-term keys; `None` where only running it tells.
    pub fn is_long_term(&self) -> Option<bool> {
        match self {
            Self::Keys(keys) => Some(keys.session_token.is_none()),
            Self::Stored(_) => Some(true),
            Self::Process(_) | Self::Container(_) => None,
            _ => Some(false),
        }
    }

    /// Whether a result with no expiry can change while the plan does not.
    pub fn may_drift(&self) -> bool {
        match self {
            Self::Keys(keys) => [&keys.access_key_id, &keys.secret_access_key]
                .iter()
                .any(|value| matches!(value, SecretRef::Keyring(_))),
            Self::Stored(_) | Self::Process(_) | Self::Container(_) => true,
            _ => false,
        }
    }

    /// The stored items that it reads.
    pub fn items(&self) -> Vec<&KeyringItem> {
        let references = match self {
            Self::Stored(item) => return vec![item],
            Self::Keys(keys) => [&keys.access_key_id, &keys.secret_access_key],
            Self::WebIdentity(step) if let WebToken::OAuth(oauth) = &step.token => {
                [&oauth.client_id, &oauth.client_secret]
            }
            _ => return Vec::new(),
        };
        let items = references.into_iter();
        items
            .filter_map(|it| if let SecretRef::Keyring(item) = it { Some(item) } else { None })
            .collect()
    }

    /// The cache file of the sign-in that this step rests on.
    pub fn sign_in_file(&self) -> Option<&Path> {
        match self {
            Self::Sso(step) => Some(&step.portal.cache_file),
            Self::ConsoleLogin(step) => Some(&step.cache_file),
            _ => None,
        }
    }

    /// The web identity token file, which is read anew at each renewal.
    pub fn token_file(&self) -> Option<&Path> {
        let Self::WebIdentity(step) = self else { return None };
        let WebToken::File(path) = &step.token else { return None };
        Some(path)
    }

    /// The command whose output decides whose credentials the step gives.
    pub fn helper(&self) -> Option<&Command> {
        match self.takes_from_caller()? {
            FromCaller::Helper(command) => Some(command),
            FromCaller::RelativeFile(_) => None,
        }
    }

    /// The program that the step runs, if any.
    pub fn program(&self) -> Option<&str> {
        Some(&self.command()?.program)
    }

    pub fn command(&self) -> Option<&Command> {
        self.helper().or_else(|| self.mfa()?.process.0.as_ref())
    }
}
