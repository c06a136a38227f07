//! Under which profile name a program gets its id. Each choice has a config file of its own, since
//! a running program keeps the one that it was given.

use crate::access::{Grant, Scope};
use crate::model::Id;
use crate::model::control::CONFIG_FILE;
use crate::profile::view::{Front, FrontSource, MADE_UP, is_portable};
use crate::source::{Catalog, Entry};

const HIDDEN: &str = "-alone";

#[derive(Clone, Copy, PartialEq)]
enum Name {
    /// The profile's own, which still works where a tool saves it.
    Own,
    /// With a number, where the user's files have taken the earlier ones.
    MadeUp(u32),
    /// `default`, beside keys in the variables.
    Keys,
    /// `default`, for a shell that release 0.1 set up.
    Default,
}

#[derive(Clone, Copy)]
pub struct Variant {
    name: Name,
    pub hides_credentials: bool,
}

pub fn made_up(grant: &Grant, number: u32) -> String {
    let stem = grant.ids().first().map_or("workspace", Id::short).chars().take(64);
    let stem: String = stem.map(|c| if is_portable(c) { c } else { '-' }).collect();
    if number == 1 { format!("{stem}{MADE_UP}") } else { format!("{stem}{MADE_UP}-{number}") }
}

/// As `aws configure` does when it is given no profile.
pub fn saved_under_made_up_name(catalog: &Catalog, grant: &Grant) -> Option<String> {
    let name = made_up(grant, 1);
    catalog.get(Id::new("profile", &name).as_str())?.is_in_credentials_file.then_some(name)
}

impl Variant {
    pub fn choose(catalog: &Catalog, grant: &Grant, entry: &Entry, with_keys: bool) -> Self {
        let hides_credentials = catalog.credentials_are_irregular || grant.policy.is_some();
        // A tool that reads the real files must not find the name there, and get round the policy.
        let is_own = matches!(grant.scope, Scope::Ids(_))
            && grant.policy.is_none()
            && entry.id.kind() == "profile"
            && entry.id.name().chars().all(is_portable)
            && (hides_credentials || !entry.is_in_credentials_file);
        let is_free = |number: &u32| {
            catalog.get(Id::new("profile", &made_up(grant, *number)).as_str()).is_none()
        };
        let name = match (with_keys, is_own) {
            (true, _) => Name::Keys,
            (_, true) => Name::Own,
            _ => Name::MadeUp((1..).find(is_free).unwrap_or(1)),
        };
        Self { name, hides_credentials }
    }

    pub fn file(self) -> String {
        let name = match self.name {
            Name::Own => "own".into(),
            Name::MadeUp(number) => number.to_string(),
            Name::Keys => "keys".into(),
            Name::Default => return CONFIG_FILE.into(),
        };
        format!("{CONFIG_FILE}-{name}{}", if self.hides_credentials { HIDDEN } else { "" })
    }

    pub fn of_file(file: &str) -> Option<Self> {
        let rest = file.strip_prefix(CONFIG_FILE)?;
        let name = match rest.strip_suffix(HIDDEN).unwrap_or(rest) {
            "" => Name::Default,
            "-own" => Name::Own,
            "-keys" => Name::Keys,
            number => Name::MadeUp(number.strip_prefix('-')?.parse().ok()?),
        };
        Some(Self { name, hides_credentials: rest.is_empty() || rest.ends_with(HIDDEN) })
    }

    /// For `AWS_PROFILE`.
    pub fn profile(self, grant: &Grant) -> Option<String> {
        match self.name {
            Name::Own => Some(grant.ids().first()?.name().into()),
            Name::MadeUp(number) => Some(made_up(grant, number)),
            Name::Keys | Name::Default => None,
        }
    }

    /// The profiles that lead to the grant.
    pub fn own_names(self, grant: &Grant) -> Vec<String> {
        let default = (self.name == Name::Default).then(|| "default".into());
        self.profile(grant).into_iter().chain(default).chain(self.alias(grant)).collect()
    }

    /// Under a policy, the profile's own name leads to the grant too.
    fn alias(self, grant: &Grant) -> Option<String> {
        let id =
            grant.ids().first().filter(|id| id.kind() == "profile" && grant.policy.is_some())?;
        let is_made_up = matches!(self.name, Name::MadeUp(_));
        (is_made_up && id.name().chars().all(is_portable)).then(|| id.name().into())
    }

    pub fn front(self, grant: &Grant, entry: &Entry, is_long_term: bool, is_short: bool) -> Front {
        Front {
            name: self.profile(grant).unwrap_or_else(|| "default".into()),
            alias: self.alias(grant),
            settings_of: entry.settings_of.as_ref().map(|id| id.name().into()),
            source: match self.name {
                Name::Keys => FrontSource::Variables,
                _ if is_short || (is_long_term && grant.policy.is_none()) => FrontSource::Process,
                _ => FrontSource::Endpoint,
            },
            grant: grant.selector().into(),
            hides_credentials: self.hides_credentials,
            is_alone: grant.policy.is_some(),
            is_short,
        }
    }
}
