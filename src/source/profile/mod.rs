//! `profile:NAME`: the profiles of the shared AWS files.

mod base;
mod chain;
mod role;
mod unread;

use super::{Context, Entry, Source, client_settings};
use crate::model::{Id, Problem, region};
use crate::profile::{Section, keys};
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
    entry.variables = planner.variables;
    entry.client_settings = client_settings::of(context, section);
    entry.warnings = unread::warnings(context, section);
    for key in [keys::ACCESS_KEY_ID, keys::SECRET_ACCESS_KEY, "aws_session_token"] {
        if let Some(odd) = section.get(key).filter(|property| !property.text().is_ascii()) {
            let message = format!("{key} has a character that is in no AWS key");
            entry.warnings.push(context.invalid(
                odd.spot,
                message,
                "paste it again, as plain text",
            ));
        }
    }
    if let Some(property) = section.given("region")
        && let Err(problem) = region::check(property.text(), entry.partition())
    {
        let problem = problem.within("its region is passed over");
        entry.warnings.push(problem.at(context.place(property.spot)));
    }
    let source = section.given("source_profile").or_else(|| section.given("credential_source"));
    if let (Some(source), None, Ok(_)) = (source, section.get("role_arn"), &entry.plan) {
        let message = "its source is not used, because it has no role_arn";
        entry.warnings.push(context.invalid(
            source.spot,
            message,
            "add role_arn, or remove the line",
        ));
    }
    entry
}
