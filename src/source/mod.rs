//! Sources: each lists the ids of one kind, with a plan or the problem that makes it invalid.
//! Listing is a pure function of `Inputs`. It calls nobody and runs nothing.

pub mod aws_vault;
mod catalog;
mod connection;
mod derive;
mod endpoints;
mod env;
pub mod plugin;
mod profile;
mod sdk_store;
pub mod sign_in;
mod store;

#[cfg(any(test, fuzzing))]
pub mod fixture;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;

use crate::model::arn;
use crate::model::plan::Place;
use crate::model::{Problem, Result};
use crate::platform::env::USER_VARIABLES;
use crate::platform::file::Bytes;
use crate::platform::{Env, Paths};
use crate::profile::{Diagnostic, File, Profiles, Spot};
use crate::settings::Settings;
use crate::settings::connection::Origin;
use crate::store::index::Index;
pub use catalog::{Catalog, Entry, ForSdks};
pub use derive::{Derived, PlanRequest, Purpose, derive};
pub use endpoints::Endpoints;

/// One kind of credentials. To add a kind, implement this in a new file and add it to `sources`.
trait Source {
    fn kind(&self) -> &str;

    fn list(&self, parsed: &Parsed) -> Vec<Entry>;

    /// Why `name` is not listed, where the source knows better than "no such id".
    fn why_absent(&self, _context: &Parsed) -> Option<Problem> {
        None
    }
}

fn sources(inputs: &Inputs) -> Vec<Box<dyn Source + '_>> {
    let mut sources: Vec<Box<dyn Source>> = vec![
        Box::new(profile::Profile),
        Box::new(env::VariableSource),
        Box::new(connection::ConnectionSource),
        Box::new(store::Store),
    ];
    if inputs.sdk_store.is_some() {
        sources.push(Box::new(sdk_store::SdkStore));
    }
    for kind in inputs.settings.plugins.keys() {
        sources.push(Box::new(plugin::Plugin { kind }));
    }
    sources
}

// The variables that sources read. They are shown no others.
const ALWAYS: [&[&str]; 6] = [
    &env::KEY_VARIABLES,
    &env::CONTAINER_VARIABLES,
    &env::INSTANCE_VARIABLES,
    &Endpoints::VARIABLES,
    &crate::platform::env::FILE_VARIABLES,
    &[
        "AWS_ENDPOINT_URL_S3",
        "AWS_IGNORE_CONFIGURED_ENDPOINT_URLS",
        "AWS_CA_BUNDLE",
        "AWS_USE_FIPS_ENDPOINT",
        "AWS_USE_DUALSTACK_ENDPOINT",
        "AWS_EC2_METADATA_SERVICE_ENDPOINT_MODE",
        "AWS_LOGIN_CACHE_DIRECTORY",
    ],
];
const BESIDE_KEYS: [&str; 4] =
    ["AWS_REGION", "AWS_DEFAULT_REGION", "AWS_ACCOUNT_ID", "AWS_CREDENTIAL_EXPIRATION"];
const BY_CONNECTIONS: [&str; 5] = [
    "AWS_PROFILE",
    "AWS_DEFAULT_PROFILE",
    "AWS_WEB_IDENTITY_TOKEN_FILE",
    "AWS_ROLE_ARN",
    "AWS_ROLE_SESSION_NAME",
];

/// Everything that a catalog is made from.
pub struct Inputs {
    pub env: Arc<Env>,
    pub paths: Arc<Paths>,
    pub settings: Arc<Settings>,
    /// The config and credentials files. One without the other could give the wrong identity, so
    /// they fail together.
    pub aws_files: Result<[Arc<Bytes>; 2]>,
    pub keyring: Result<Index>,
    /// On Windows.
    pub sdk_store: Option<Result<Arc<Bytes>>>,
    /// The files that connections name with `file:`.
    pub secret_files: BTreeMap<PathBuf, Result<Arc<Bytes>>>,
    pub plugins: BTreeMap<String, plugin::Listed>,
    /// The daemon's port, so that no source takes the daemon for its own upstream.
    pub own_port: Option<u16>,
}

impl Inputs {
    /// The variables that a catalog is made from. Callers that agree on these share one.
    pub fn variables(env: &Env, settings: &Settings) -> Env {
        let connections = || settings.connections.values().flatten();
        let is_named = |name: &str| {
            connections()
                .flat_map(|it| it.origins())
                .any(|it| matches!(it, Origin::Variable(own) if crate::platform::os::variable_name(own) == name))
        };
        env.only(|name| match name {
            _ if is_named(name) => true,
            _ if USER_VARIABLES.contains(&name) => settings.session_name.is_some(),
            _ if BY_CONNECTIONS.contains(&name) => connections().next().is_some(),
            _ if BESIDE_KEYS.contains(&name) => env.get_os("AWS_ACCESS_KEY_ID").is_some(),
            _ => ALWAYS.iter().any(|names| names.contains(&name)),
        })
    }

    /// The AWS files alone, as they are now, for a command that reads them without the daemon.
    pub fn of_aws_files(env: Arc<Env>, paths: Arc<Paths>, files: [Bytes; 2]) -> Self {
        Self {
            env,
            paths,
            settings: Arc::default(),
            aws_files: Ok(files.map(Arc::new)),
            keyring: Ok(Index::default()),
            sdk_store: None,
            secret_files: BTreeMap::new(),
            plugins: BTreeMap::new(),
            own_port: None,
        }
    }
}

/// The inputs, with the AWS files parsed.
pub struct Parsed<'a> {
    inputs: &'a Inputs,
    profiles: Profiles,
    file_names: [Arc<str>; 2],
    /// For ids that have no endpoint settings of their own.
    endpoints: Endpoints,
    /// The same inputs, with the SDK Store in place of the AWS files.
    sdk_store: Option<Result<Box<Self>>>,
}

impl<'a> Parsed<'a> {
    pub fn new(inputs: &'a Inputs) -> Self {
        let paths = &inputs.paths;
        let endpoints = Endpoints::of_variables(&inputs.env, paths);
        let store = |(path, bytes): (&PathBuf, &Result<Arc<Bytes>>)| {
            let name: Arc<str> = paths.show(path).into();
            let profiles = sdk_store::parse(bytes.as_ref().map_err(Clone::clone)?, &name)?;
            let (file_names, endpoints) = ([name.clone(), name], endpoints.clone());
            Ok(Box::new(Self { inputs, profiles, file_names, endpoints, sdk_store: None }))
        };
        let mut profiles = (inputs.aws_files.as_ref())
            .map(|[config, credentials]| crate::profile::parse(config, credentials))
            .unwrap_or_default();
        let from_default = inputs.settings.inherit_default;
        profile::inherit::apply(&mut profiles, from_default, |name| store::has(inputs, name));
        Self {
            sdk_store: paths.sdk_store.as_ref().zip(inputs.sdk_store.as_ref()).map(store),
            inputs,
            profiles,
            file_names: [&paths.aws_config, &paths.aws_credentials].map(|p| paths.show(p).into()),
            endpoints,
        }
    }

    pub fn profiles(&self) -> &Profiles {
        &self.profiles
    }

    /// The SDK Store and its name for a profile that the shared files give no credentials.
    fn in_sdk_store(&self, name: &str) -> Option<(&Self, &str)> {
        let store =
            self.sdk_store.as_ref()?.as_ref().ok().filter(|_| self.inputs.aws_files.is_ok())?;
        Some((&**store, sdk_store::name_in(&store.profiles, name)?))
            .filter(|_| !profile::has_source(self, name))
    }

    fn has_default(&self) -> bool {
        profile::has_source(self, "default") || self.in_sdk_store("default").is_some()
    }

    fn place(&self, spot: Spot) -> Place {
        let file = self.file_names[usize::from(spot.file == File::Credentials)].clone();
        Place { file, line: spot.line }
    }

    fn invalid(&self, spot: Spot, message: impl AsRef<str>, hint: impl AsRef<str>) -> Problem {
        Problem::invalid(message, hint).at(self.place(spot))
    }

    fn problem(&self, diagnostic: &Diagnostic) -> Problem {
        self.invalid(diagnostic.spot, &diagnostic.message, &diagnostic.hint)
    }

    /// For a role that names none.
    fn session_name(&self, profile: &str) -> String {
        let Inputs { settings, env, paths, .. } = self.inputs;
        let Some(form) = &settings.session_name else { return arn::session_name_for(profile) };
        arn::as_session_name(
            &form.replace("{user}", &env.user(&paths.home)).replace("{profile}", profile),
        )
    }

    fn session_seconds(&self) -> i32 {
        i32::try_from(self.inputs.settings.session_duration.as_secs()).unwrap_or(i32::MAX)
    }
}
