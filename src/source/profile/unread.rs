//! Keys that no SDK reads, but that were meant to decide the identity: aws-vault's, and slips.

use crate::model::{Problem, Result};
use crate::profile::{Property, Section, keys};
use crate::source::Parsed;

const INCLUDES: [&str; 2] = ["include_profile", "parent_profile"];

fn include(section: &Section) -> Option<(&'static str, &Property)> {
    INCLUDES.into_iter().find_map(|key| Some((key, section.given(key)?)))
}

/// Without what it includes, a profile could skip a role or MFA.
pub fn check_include(parsed: &Parsed, section: &Section) -> Result<()> {
    let Some((key, line)) = include(section) else { return Ok(()) };
    let next = |section: &Section| parsed.profiles.profiles.get(include(section)?.1.text());
    let mut included = std::iter::successors(next(section), |section| next(section)).take(32);
    let lost = included.find_map(|included| {
        keys::IDENTITY.iter().find(|it| included.get(it).is_some() && section.get(it).is_none())
    });
    lost.map_or(Ok(()), |lost| {
        let message = format!("it takes {lost} from {key}, which only aws-vault reads");
        Err(parsed.invalid(line.spot, message, format!("copy {lost} into this profile")))
    })
}

pub fn warnings(parsed: &Parsed, section: &Section) -> Vec<Problem> {
    let warning = |(key, property): (&String, &Property)| {
        let hint = if INCLUDES.contains(&&**key) && check_include(parsed, section).is_err() {
            return None;
        } else if INCLUDES.contains(&&**key) {
            "only aws-vault reads it; remove the line".into()
        } else if keys::is_known_scalar(key) {
            return None;
        } else {
            let is_near = |known: &&str| {
                known.len().abs_diff(key.len()) <= 2 && strsim::osa_distance(key, known) <= 2
            };
            format!("did you mean {}?", keys::IDENTITY.into_iter().find(is_near)?)
        };
        Some(parsed.invalid(property.spot, format!("{key} is ignored"), hint))
    };
    section.properties.iter().filter_map(warning).collect()
}
