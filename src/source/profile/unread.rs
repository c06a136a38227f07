//! Keys that nothing reads, but that were meant to decide the identity.

use super::inherit::{self, INCLUDES};
use crate::model::Problem;
use crate::profile::{Property, Section, keys};
use crate::source::Parsed;

pub fn warnings(parsed: &Parsed, section: &Section) -> Vec<Problem> {
    let slip = |(key, property): (&String, &Property)| {
        if keys::is_known_scalar(key) || INCLUDES.contains(&&**key) {
            return None;
        }
        let is_near = |known: &&str| {
            known.len().abs_diff(key.len()) <= 2 && strsim::osa_distance(key, known) <= 2
        };
        let meant = keys::IDENTITY.into_iter().chain(INCLUDES).find(is_near)?;
        Some(parsed.invalid(
            property.spot,
            format!("{key} is ignored"),
            format!("did you mean {meant}?"),
        ))
    };
    let absent =
        inherit::include(section).filter(|it| !parsed.profiles.profiles.contains_key(it.text()));
    let absent = absent.map(|line| {
        let message = format!("it includes \"{}\", which does not exist", line.text());
        parsed.invalid(line.spot, message, "mend the name, or remove the line")
    });
    section.properties.iter().filter_map(slip).chain(absent).collect()
}
