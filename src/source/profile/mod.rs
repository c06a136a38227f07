//! `profile:NAME`: the profiles of the shared AWS files.

mod base;
mod chain;
mod role;
mod unread;
mod warnings;

use super::{Context, Entry, Source};
use crate::model::{Id, Problem};
use crate::profile::{File, Section, keys};
pub(super) use base::default_has_source;
pub(super) use chain::Planner;

pub(super) struct Profile;

impl Source for Profile {
    fn kind(&self) -> &str {
        "profile"
    }

    fn list(&self, context: &Context) -> Vec<Entry> {
        context
            .profiles
            .profiles
            .iter()
            .map(|(name, section)| entry(context, name, section))
            .collect()
    }

    fn why_absent(&self, context: &Context) -> Option<Problem> {
        context.inputs.aws_files.as_ref().err().cloned()
    }
}

fn entry(context: &Context, name: &str, section: &Section) -> Entry {
    let region = section.text("region");
    let mut planner = Planner::new(context, region);
    let plan = planner.plan(name, section);
    let mut entry =
        Entry::new(Id::new("profile", name), context.place(section.spot), planner.sts(), plan);
    entry.region = region.map(Into::into);
    entry.has_own_regions = planner.endpoints.has_own_regions;
    entry.variables = planner.variables;
    entry.settings_of = Some(entry.id.clone());
    entry.is_in_credentials_file = keys::SOURCES
        .iter()
        .any(|key| section.get(key).is_some_and(|it| it.spot.file == File::Credentials));
    entry.warnings = warnings::of(context, section, &entry);
    entry
}
