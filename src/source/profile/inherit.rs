//! aws-vault's inheritance: `include_profile`, and with the setting, `[default]`.

use std::collections::BTreeMap;

use super::base::has_written_source;
use crate::profile::keys::{self, SESSION_LABELS};
use crate::profile::{Diagnostic, File, Profiles, Property, Section};

pub const INCLUDES: [&str; 2] = ["include_profile", "parent_profile"];
const DEPTH_LIMIT: usize = 32;

/// All that aws-vault passes on. Keys themselves never are.
const SETTINGS: [&str; 12] = [
    SESSION_LABELS[0],
    SESSION_LABELS[1],
    SESSION_LABELS[2],
    "duration_seconds",
    "endpoint_url",
    "external_id",
    "mfa_process",
    "mfa_serial",
    "region",
    "role_arn",
    "role_session_name",
    "sts_regional_endpoints",
];
/// A profile that has a source of its own takes no other.
const SOURCES: [&str; 9] = [
    "credential_process",
    "source_profile",
    "sso_account_id",
    "sso_region",
    "sso_role_name",
    "sso_session",
    "sso_start_url",
    "web_identity_token_file",
    keys::TOKEN_PROCESS,
];

pub fn include(section: &Section) -> Option<&Property> {
    INCLUDES.into_iter().find_map(|key| section.given(key))
}

/// The sections that a profile takes from, nearest first.
fn ancestors<'a>(
    profiles: &'a BTreeMap<String, Section>,
    top: &'a str,
    from_default: bool,
) -> Result<Vec<&'a Section>, Diagnostic> {
    let (mut names, mut found) = (vec![top], Vec::new());
    let mut section = profiles.get(top);
    loop {
        let name = match section.and_then(include) {
            Some(line) if names.contains(&line.text()) || names.len() > DEPTH_LIMIT => {
                let message = match names.len() > DEPTH_LIMIT {
                    true => format!("it includes more than {DEPTH_LIMIT} profiles"),
                    false => {
                        format!("its includes loop: {} -> {}", names.join(" -> "), line.text())
                    }
                };
                return Err(Diagnostic {
                    spot: line.spot,
                    message,
                    hint: "remove one of them".into(),
                });
            }
            Some(line) => line.text(),
            None if from_default && !names.contains(&"default") => "default",
            None => return Ok(found),
        };
        section = profiles.get(name);
        if let Some(fault) = section.and_then(|it| it.fault.as_deref()) {
            let message = format!("it takes from profile \"{name}\": {}", fault.message);
            return Err(Diagnostic { message, ..fault.clone() });
        }
        names.push(name);
        found.extend(section);
    }
}

/// What aws-vault has for a profile's key: it inherits sources too, and reads only the config file.
pub fn in_aws_vault<'a>(profiles: &'a Profiles, name: &'a str, key: &str) -> Option<&'a str> {
    let above = ancestors(&profiles.profiles, name, true).ok()?;
    let mut lines =
        profiles.profiles.get(name).into_iter().chain(above).filter_map(|it| it.given(key));
    let text = lines.find(|line| !line.is_inherited && line.spot.file == File::Config)?.text();
    Some(text).filter(|text| key != "source_profile" || *text != name)
}

pub fn apply(profiles: &mut Profiles, from_default: bool, is_stored: impl Fn(&str) -> bool) {
    let all = &profiles.profiles;
    let taken = |(name, own): (&String, &Section)| {
        let is_sso = own.get("sso_account_id").or(own.get("sso_role_name")).is_some();
        let has_own = is_stored(name) || has_written_source(own);
        let sources = SOURCES.iter().filter(|key| !has_own || (is_sso && key.starts_with("sso_")));
        let nearest = |above: &[&Section], key: &'static str| {
            let property =
                above.iter().find_map(|it| it.given(key)).filter(|_| own.given(key).is_none())?;
            let is_itself = key == "source_profile" && property.text() == name;
            (!is_itself)
                .then(|| (key.to_owned(), Property { is_inherited: true, ..property.clone() }))
        };
        let properties = ancestors(all, name, from_default).map(|above| {
            SETTINGS
                .iter()
                .chain(sources)
                .filter_map(|key| nearest(&above, key))
                .collect::<Vec<_>>()
        });
        (name.clone(), properties)
    };
    let heirs = all.iter().filter(|(_, section)| from_default || include(section).is_some());
    for (name, properties) in heirs.map(taken).collect::<Vec<_>>() {
        let Some(section) = profiles.profiles.get_mut(&name) else { continue };
        match properties {
            Ok(properties) => section.properties.extend(properties),
            Err(fault) => drop(section.fault.get_or_insert(fault.into())),
        }
    }
}
