//! The part of a profile that a program still needs once credkeep supplies its credentials.

use super::Context;
use crate::profile::{Property, Section, keys};

/// A config file whose `default` profile has this profile's non-credential settings. Only known
/// keys pass, since other tools keep secrets of their own in profiles.
pub(super) fn of(context: &Context, profile: &Section) -> String {
    let mut text = String::new();
    for (key, property) in &profile.properties {
        if keys::CLIENT_SETTINGS.contains(&key.as_str()) && key != "services" {
            write(&mut text, key, property);
        }
    }
    if let Some(services) = profile.text("services").and_then(|n| context.profiles.services.get(n))
    {
        text.push_str("services = credkeep\n\n[services credkeep]\n");
        for (key, property) in &services.properties {
            write(&mut text, key, property);
        }
    }
    text
}

fn write(text: &mut String, key: &str, property: &Property) {
    let space = if property.text().starts_with('\n') { "" } else { " " };
    text.extend([key, " =", space, &property.text().replace('\n', "\n  "), "\n"]);
}
