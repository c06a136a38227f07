//! `profile:NAME`: the profiles of the shared AWS files.

mod base;
mod chain;
pub(super) mod inherit;
mod role;
mod unread;
mod warnings;

use super::{Entry, ForSdks, Parsed, Source};
use crate::model::{Id, Problem};
use crate::profile::{File, Section, keys};
pub(super) use base::has_source;
pub(super) use chain::Planner;

pub(super) struct Profile;

impl Source for Profile {
    fn kind(&self) -> &str {
        "profile"
    }

    fn list(&self, parsed: &Parsed) -> Vec<Entry> {
        parsed
            .profiles
            .profiles
            .iter()
            .map(|(name, section)| entry(parsed, name, section))
            .collect()
    }

    fn why_absent(&self, parsed: &Parsed) -> Option<Problem> {
        parsed.inputs.aws_files.as_ref().err().cloned()
    }
}

fn entry(parsed: &Parsed, name: &str, section: &Section) -> Entry {
    let region = section.text("region");
    let mut planner = Planner::new(parsed, region);
    let plan = planner.plan(name, section);
    let mut entry =
        Entry::new(Id::new("profile", name), parsed.place(section.spot), planner.sts(), plan);
    entry.region = region.map(Into::into);
    entry.region_is_inherited = section.get("region").is_some_and(|it| it.is_inherited);
    entry.has_own_regions = planner.endpoints.has_own_regions;
    entry.services = Some(planner.endpoints.services);
    entry.variables = planner.variables;
    entry.settings_of = Some(entry.id.clone());
    entry.is_in_credentials_file = keys::SOURCES
        .iter()
        .any(|key| section.get(key).is_some_and(|it| it.spot.file == File::Credentials));
    entry.has_source = has_source(parsed, name);
    entry.only_signs_in = entry.plan.is_err() && super::sign_in::names_only_a_portal(parsed, name);
    entry.has_own_endpoint = ["endpoint_url", "services"]
        .iter()
        .any(|key| section.given(key).is_some_and(|it| !it.is_inherited));
    entry.inherited_endpoint =
        section.given("endpoint_url").filter(|it| it.is_inherited).map(|it| it.text().into());
    if entry.variables.iter().any(|it| it == super::env::KEY_VARIABLES[0]) {
        entry.on_variables = Planner::new(parsed, region).hops_on_any_keys(name, section);
    }
    let is_written = |key| section.get(key).is_some_and(|it| !it.is_inherited);
    entry.for_sdks = if is_written("role_arn") && planner.needs_credkeep {
        ForSdks::NeedsCredkeep
    } else if is_written("role_arn") && !is_written("web_identity_token_file") {
        ForSdks::AssumesRole
    } else if base::has_source_for_sdks(section) {
        ForSdks::HasOtherSource
    } else {
        ForSdks::NoSource
    };
    entry.warnings = warnings::of(parsed, section, &entry);
    entry
}
