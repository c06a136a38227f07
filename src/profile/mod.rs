//! The shared AWS files, as pure text-to-value code.
//!
//! rust-ini is not used here: it joins a line that lacks `=` to the next one, merges indented keys
//! and keeps no line numbers. A guess about these files could serve the wrong identity.

pub mod edit;
pub mod encoding;
mod header;
pub mod keys;
mod line;
mod outline;
mod parse;
pub mod regular;
pub mod saved;
pub mod secrets;
pub mod view;

#[cfg(test)]
mod conformance;
#[cfg(test)]
mod tests;

pub use outline::Block;
pub use parse::outline;

use std::collections::BTreeMap;

use crate::model::Secret;
pub use header::profile_header;
pub use outline::default_source;
pub use parse::parse;

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum File {
    #[default]
    Config,
    Credentials,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Spot {
    pub file: File,
    pub line: usize,
}

/// A remark on a line. It never quotes the line, which may hold a secret.
#[derive(Clone, Debug, PartialEq)]
pub struct Diagnostic {
    pub spot: Spot,
    pub message: String,
    pub hint: String,
}

#[derive(Clone, Debug)]
pub struct Property {
    /// Continuation lines and sub-properties follow a newline each.
    pub value: Secret,
    pub spot: Spot,
    /// The credentials file has this key, and the config file has it too.
    pub shadows: bool,
    /// It is written in another profile, so no SDK sees it in this one.
    pub is_inherited: bool,
}

impl Property {
    pub fn text(&self) -> &str {
        self.value.expose()
    }

    pub fn sub_property(&self, key: &str) -> Option<&str> {
        let pairs = self.text().lines().filter_map(line::split_pair);
        let (_, value) = pairs.rev().find(|(name, _)| name.eq_ignore_ascii_case(key))?;
        Some(line::plain_value(value))
    }
}

#[derive(Debug, Default)]
pub struct Section {
    pub spot: Spot,
    /// Keys are in lower case.
    pub properties: BTreeMap<String, Property>,
    /// The first bad line. It makes the section unusable.
    pub fault: Option<Box<Diagnostic>>,
    /// In a profile, the first key of its identity that is set twice, as after a lost header.
    pub repeat: Option<Box<Diagnostic>>,
}

impl Section {
    pub fn get(&self, key: &str) -> Option<&Property> {
        self.properties.get(key)
    }

    /// The property, unless its value is empty.
    pub fn given(&self, key: &str) -> Option<&Property> {
        self.get(key).filter(|property| !property.text().is_empty())
    }

    pub fn text(&self, key: &str) -> Option<&str> {
        self.given(key).map(Property::text)
    }
}

/// Both files, merged by key with the credentials file winning.
#[derive(Debug, Default)]
pub struct Profiles {
    pub profiles: BTreeMap<String, Section>,
    pub sso_sessions: BTreeMap<String, Section>,
    pub services: BTreeMap<String, Section>,
    /// Profiles that were probably meant, under a header that no SDK reads as one.
    pub slips: BTreeMap<String, Diagnostic>,
    pub warnings: Vec<Diagnostic>,
    /// The credentials file has an encoding or a line that some SDKs fail the whole file for.
    pub credentials_are_irregular: bool,
}
