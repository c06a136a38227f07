//! What is probably a slip, but leaves a profile usable.

use super::unread;
use crate::model::Problem;
use crate::model::step::Step;
use crate::profile::keys::{self, ACCESS_KEY_ID, SECRET_ACCESS_KEY};
use crate::profile::{Section, view};
use crate::source::{Entry, Parsed};

pub fn of(parsed: &Parsed, section: &Section, entry: &Entry) -> Vec<Problem> {
    let mut warnings = unread::warnings(parsed, section);
    warnings.extend(section.repeat.iter().map(|repeat| parsed.problem(repeat)));
    for key in [ACCESS_KEY_ID, SECRET_ACCESS_KEY, "aws_session_token"] {
        if let Some(odd) = section.get(key).filter(|property| !property.text().is_ascii()) {
            let message = format!("{key} has a character that is in no AWS key");
            warnings.push(parsed.invalid(odd.spot, message, "paste it again, as plain text"));
        }
    }
    if let Some((meant, _)) = entry.id.name().split_once(view::MADE_UP) {
        let message = "a tool saved this profile under a name that credkeep had made up";
        let hint = format!("move its lines to the profile {meant}");
        warnings.push(parsed.invalid(section.spot, message, hint));
    }
    warnings.extend(unlikely_pair(parsed, section, entry));
    if let Some(property) = section.given("region")
        && let Err(problem) = entry.check_region(property.text())
    {
        let problem = problem.within("its region is passed over");
        warnings.push(problem.at(parsed.place(property.spot)));
    }
    let source = section.given("source_profile").or_else(|| section.given("credential_source"));
    if let (Some(source), None, Ok(_)) = (source, section.get("role_arn"), &entry.plan) {
        let message = "its source is not used, because it has no role_arn";
        warnings.push(parsed.invalid(source.spot, message, "add role_arn, or remove the line"));
    }
    let is_assumed =
        entry.plan.as_ref().is_ok_and(|plan| matches!(plan.step(), Step::AssumeRole(_)));
    for key in keys::SESSION_LABELS.into_iter().filter(|_| entry.plan.is_ok() && !is_assumed) {
        let hint = "only AssumeRole takes it, so move it to a profile with source_profile";
        warnings.extend(
            section.given(key).map(|it| parsed.invalid(it.spot, format!("{key} is ignored"), hint)),
        );
    }
    warnings
}

/// AWS's key ids have 20 characters, and start with AKIA or, when temporary, ASIA.
fn unlikely_pair(parsed: &Parsed, section: &Section, entry: &Entry) -> Option<Problem> {
    let (id, secret) = (section.given(ACCESS_KEY_ID)?, section.given(SECRET_ACCESS_KEY)?);
    let is_id = |key: &str, prefix| key.len() == 20 && key.starts_with(prefix);
    let has_no_token = matches!(entry.plan.as_ref().ok()?.step(), Step::Keys(keys) if keys.session_token.is_none());
    if is_id(secret.text(), "AKIA") || is_id(secret.text(), "ASIA") {
        let message = format!("{SECRET_ACCESS_KEY} looks like a key id");
        Some(parsed.invalid(secret.spot, message, "see whether the two keys are swapped"))
    } else if is_id(id.text(), "ASIA") && has_no_token {
        let message = "its keys are temporary, and have no session token";
        Some(parsed.invalid(id.spot, message, "add aws_session_token beside them"))
    } else {
        None
    }
}
