//! Who an SDK in a shell signs as: each SDK's search for credentials, as a pure function.
//!
//! This is not the question of which id a command means, which may go by the folder.

#[cfg(test)]
mod tests;

use crate::model::signer::Variables;
use crate::model::{Id, Problem};
use crate::source::{Catalog, Entry, ForSdks};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Sdk {
    /// Version 2. Go, Java and Rust take these things in the same order.
    Cli,
    Boto3,
    JavaScript,
}

impl Sdk {
    pub fn name(self) -> &'static str {
        match self {
            Self::Cli => "the AWS CLI",
            Self::Boto3 => "boto3",
            Self::JavaScript => "the JavaScript SDK",
        }
    }
}

/// What a generated config file offers.
#[derive(Default)]
pub struct Generated {
    /// The profiles that stand for the shell's own id.
    pub own_names: Vec<String>,
    /// They run `credkeep process`, and so need no URL.
    pub runs_process: bool,
    /// It has no other profile.
    pub is_alone: bool,
    /// The variables have since named another credentials file.
    pub is_for_other_files: bool,
}

#[derive(Debug, PartialEq)]
pub enum Found {
    Keys,
    Profile {
        id: Id,
        /// `None` for `[default]`.
        variable: Option<&'static str>,
        /// The SDK gets it from the daemon, and does not resolve it itself.
        is_served: bool,
    },
    /// The grant of the generated config file.
    GrantByProcess,
    /// Whatever the URL and the token open.
    Endpoint,
    /// Whatever listens at the metadata address.
    Metadata,
    WebIdentity,
    Other(&'static str),
    Fails(Problem),
    Nothing,
}

/// What an SDK sees under a profile's name.
enum Profile<'a> {
    Missing,
    NoSource,
    OwnByProcess,
    Served(&'a Entry),
    Direct(&'a Entry),
    KeysOfOtherFile,
}

fn named(sdk: Sdk, variables: &Variables) -> Option<(&'static str, &str)> {
    let usual = variables.profile.as_deref().map(|name| ("AWS_PROFILE", name));
    let older = variables.default_profile.as_deref().map(|name| ("AWS_DEFAULT_PROFILE", name));
    match sdk {
        Sdk::Cli => usual.or(older),
        Sdk::Boto3 => older.or(usual),
        Sdk::JavaScript => usual,
    }
}

fn profile<'a>(
    name: &str,
    variables: &Variables,
    generated: Option<&Generated>,
    catalog: &'a Catalog,
) -> Profile<'a> {
    let entry = catalog.get(Id::new("profile", name).as_str());
    let is_in_credentials_file =
        !variables.credentials_are_hidden && entry.is_some_and(|it| it.is_in_credentials_file);
    // The generated file hides the role, so an SDK sees only the keys.
    if is_in_credentials_file
        && generated.is_some_and(|it| it.is_for_other_files)
        && entry.is_some_and(|it| it.for_sdks == ForSdks::AssumesRole)
    {
        return Profile::KeysOfOtherFile;
    }
    let generated = generated.filter(|_| !is_in_credentials_file);
    match (generated, entry) {
        (Some(file), _) if file.own_names.iter().any(|own| own == name) => {
            if file.runs_process {
                Profile::OwnByProcess
            } else {
                Profile::NoSource
            }
        }
        (Some(Generated { is_alone: true, .. }), _) | (_, None) => Profile::Missing,
        (Some(_), Some(entry)) if entry.plan.is_ok() || name != "default" => Profile::Served(entry),
        (_, Some(entry)) if entry.for_sdks == ForSdks::NoSource => Profile::NoSource,
        (_, Some(entry)) => Profile::Direct(entry),
    }
}

pub fn search(
    sdk: Sdk,
    variables: &Variables,
    generated: Option<&Generated>,
    catalog: &Catalog,
) -> Found {
    let is_python = sdk != Sdk::JavaScript;
    let named = named(sdk, variables);
    let profile = profile(named.map_or("default", |it| it.1), variables, generated, catalog);
    if let (true, Some((variable, name)), Profile::Missing) = (is_python, named, &profile) {
        let message = format!("{variable} names \"{name}\", and programs here see no such profile");
        return Found::Fails(Problem::invalid(message, format!("mend {variable}, or unset it")));
    }
    // The JavaScript SDK passes over the keys once a profile is named.
    if variables.access_key_id.is_some() && (is_python || named.is_none()) {
        if variables.has_secret_key {
            return Found::Keys;
        } else if is_python {
            let message = "AWS_ACCESS_KEY_ID is set, and AWS_SECRET_ACCESS_KEY is not";
            return Found::Fails(Problem::invalid(message, "set both, or unset both"));
        }
    }
    let has_web_identity = variables.web_identity_role.is_some();
    let assumes_role =
        matches!(profile, Profile::Direct(it) if it.for_sdks == ForSdks::AssumesRole);
    if has_web_identity && is_python && !assumes_role {
        return Found::WebIdentity;
    }
    let of_profile = |entry: &Entry, is_served| Found::Profile {
        id: entry.id.clone(),
        variable: named.map(|it| it.0),
        is_served,
    };
    match profile {
        Profile::OwnByProcess => Found::GrantByProcess,
        Profile::Served(entry) => of_profile(entry, true),
        Profile::Direct(entry) => of_profile(entry, false),
        Profile::KeysOfOtherFile => {
            Found::Other("the file in AWS_SHARED_CREDENTIALS_FILE has keys for the profile")
        }
        Profile::Missing | Profile::NoSource if has_web_identity => Found::WebIdentity,
        Profile::Missing | Profile::NoSource => after_profiles(is_python, variables),
    }
}

fn after_profiles(is_python: bool, variables: &Variables) -> Found {
    if is_python && variables.boto_file_has_keys {
        Found::Other("the boto file has keys")
    } else if variables.has_relative_uri {
        Found::Other("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI is set")
    } else if variables.url_is_forwarded {
        Found::Other("this shell has a grant of another daemon, which `credkeep doctor` tries")
    } else if variables.url.is_some() && !is_python && variables.is_refused_by_guard {
        let message = "AWS_PROFILE names a profile that gives nothing";
        Found::Fails(Problem::invalid(message, "mend AWS_PROFILE, or run `credkeep env` again"))
    } else if variables.url.is_some() {
        Found::Endpoint
    } else if variables.metadata_port.is_some() {
        Found::Metadata
    } else {
        Found::Nothing
    }
}
