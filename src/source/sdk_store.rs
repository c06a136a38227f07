//! `sdkstore:NAME`: the encrypted profiles of the AWS Toolkit for Visual Studio and the AWS Tools
//! for PowerShell. Each becomes a section, and is planned as a profile of the shared files is.

use std::collections::BTreeMap;

use serde_json::{Map, Value};
use zeroize::Zeroizing;

use super::profile::Planner;
use super::{Entry, Parsed, Source};
use crate::model::{Id, Problem, Result, Secret};
use crate::platform::os;
use crate::profile::{Diagnostic, Profiles, Property, Section, Spot, encoding, keys};

pub(super) const KIND: &str = "sdkstore";

const SEALED: [(&str, &str); 5] = [
    ("AWSAccessKey", keys::ACCESS_KEY_ID),
    ("AWSSecretKey", keys::SECRET_ACCESS_KEY),
    ("SessionToken", "aws_session_token"),
    ("ExternalId", "external_id"),
    ("MfaSerial", "mfa_serial"),
];
const PLAIN: [(&str, &str); 6] = [
    ("Region", "region"),
    ("RoleArn", "role_arn"),
    ("RoleSessionName", "role_session_name"),
    ("SourceProfile", "source_profile"),
    ("CredentialSource", "credential_source"),
    ("WebIdentityTokenFile", "web_identity_token_file"),
];

pub(super) struct SdkStore;

impl Source for SdkStore {
    fn kind(&self) -> &str {
        KIND
    }

    fn list(&self, shared: &Parsed) -> Vec<Entry> {
        let Some(Ok(parsed)) = &shared.sdk_store else { return Vec::new() };
        let entry = |(name, section): (&String, &Section)| {
            let own = shared.profiles.profiles.get(name);
            let region = section.text("region").or_else(|| own?.text("region"));
            let mut planner = Planner::new(parsed, region);
            let plan = planner.plan(name, section);
            let mut entry =
                Entry::new(Id::new(KIND, name), parsed.place(section.spot), planner.sts(), plan);
            entry.region = region.map(Into::into);
            entry.variables = planner.variables;
            entry.settings_of = own.map(|_| Id::new("profile", name));
            entry
        };
        parsed.profiles.profiles.iter().map(entry).collect()
    }

    fn why_absent(&self, shared: &Parsed) -> Option<Problem> {
        shared.sdk_store.as_ref()?.as_ref().err().cloned()
    }
}

/// The store's own spelling of a name, whose case does not count.
pub(super) fn name_in<'a>(profiles: &'a Profiles, name: &str) -> Option<&'a str> {
    let name = name.to_lowercase();
    profiles.profiles.keys().map(String::as_str).find(|own| own.to_lowercase() == name)
}

pub(super) fn parse(bytes: &[u8], shown: &str) -> Result<Profiles> {
    let (text, mut store) = (encoding::decode(bytes).text, Profiles::default());
    if text.trim().is_empty() {
        return Ok(store);
    }
    let records: Map<String, Value> = serde_json::from_str(&text).map_err(|error| {
        let message = format!("{shown} is damaged at line {}", error.line());
        Problem::invalid(message, "mend it, or save its profiles again")
    })?;
    // Of two with one name, the first wins.
    let mut named = BTreeMap::new();
    for record in records.values() {
        if let Some(name) = field(record, "DisplayName") {
            named.entry(name.to_lowercase()).or_insert((name, record));
        }
    }
    for (name, record) in named.values() {
        let spelled = |source: &str| named.get(&source.to_lowercase()).map(|(own, _)| *own);
        store.profiles.insert((*name).into(), section(record, spelled));
    }
    Ok(store)
}

fn field<'a>(record: &'a Value, name: &str) -> Option<&'a str> {
    record[name].as_str().filter(|text| !text.is_empty())
}

fn unseal(text: &str) -> Option<Secret> {
    let bytes = os::unprotect(&hex::decode(text).ok()?)?;
    let units = bytes.as_chunks().0.iter().map(|pair| u16::from_le_bytes(*pair));
    String::from_utf16(&Zeroizing::new(units.collect::<Vec<_>>())).ok().map(Secret::new)
}

fn section<'a>(record: &'a Value, spelled: impl Fn(&str) -> Option<&'a str>) -> Section {
    let (spot, mut section) = (Spot::default(), Section::default());
    let faulty = |message: String, hint: &str| Section {
        fault: Some(Box::new(Diagnostic { spot, message, hint: hint.into() })),
        ..Section::default()
    };
    for (name, key) in SEALED.into_iter().chain(PLAIN) {
        let Some(text) = field(record, name) else { continue };
        let value = match key {
            "source_profile" => Some(Secret::new(spelled(text).unwrap_or(text))),
            _ if SEALED.contains(&(name, key)) => unseal(text),
            _ => Some(Secret::new(text)),
        };
        let Some(value) = value else {
            let hint = "only the user who saved it can, on the same machine; save it again here";
            return faulty(format!("its {name} cannot be decrypted"), hint);
        };
        if !value.expose().is_empty() {
            section
                .properties
                .insert(key.into(), Property { value, spot, shadows: false, is_inherited: false });
        }
    }
    let hint =
        "give it a profile in the shared config file, with sso_session or credential_process";
    if field(record, "EndpointName").is_some() {
        faulty("it is a SAML profile, which credkeep does not serve".into(), hint)
    } else if !keys::SOURCES.iter().any(|key| section.get(key).is_some()) {
        faulty(
            "it has neither keys nor a role, and credkeep serves no other kind from the SDK Store"
                .into(),
            hint,
        )
    } else {
        section
    }
}
