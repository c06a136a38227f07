//! A plan: a base, then hops. Each prefix of a plan is a plan, and has a cache key.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use ring::digest;
use serde::{Deserialize, Serialize};

use super::region::Partition;
use super::step::Step;

/// SHA-256 over a plan's steps.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Key([u8; 32]);

impl fmt::Display for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&hex::encode(self.0))
    }
}

/// A key derives from secrets, so it is kept out of `Debug` as they are.
impl fmt::Debug for Key {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Key")
    }
}

struct Digest(digest::Context);

impl Hasher for Digest {
    fn write(&mut self, bytes: &[u8]) {
        self.0.update(bytes);
    }

    fn finish(&self) -> u64 {
        u64::from_le_bytes(self.key().0.first_chunk().copied().unwrap_or_default())
    }
}

impl Digest {
    fn key(&self) -> Key {
        Key(self.0.clone().finish().as_ref().first_chunk().copied().unwrap_or_default())
    }
}

/// Where a step or a problem was written.
#[derive(Clone, Debug, PartialEq)]
pub struct Place {
    pub file: Arc<str>,
    /// Zero where there are no lines, as in the environment.
    pub line: usize,
}

impl Place {
    pub fn named(name: &str) -> Self {
        Self { file: name.into(), line: 0 }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.line {
            0 => f.write_str(&self.file),
            line => write!(f, "{}:{line}", self.file),
        }
    }
}

#[derive(Clone, Debug)]
pub struct Plan(Arc<Node>);

#[derive(Debug)]
struct Node {
    key: Key,
    listed_key: Key,
    source: Option<Plan>,
    step: Step,
    place: Place,
}

impl Plan {
    pub fn base(step: Step, place: Place) -> Self {
        Self::new(None, step, place, None, None)
    }

    pub fn then(self, step: Step, place: Place) -> Self {
        Self::new(Some(self), step, place, None, None)
    }

    fn new(
        source: Option<Self>,
        step: Step,
        place: Place,
        listed_key: Option<Key>,
        input: Option<[u8; 32]>,
    ) -> Self {
        let mut digest = Digest(digest::Context::new(&digest::SHA256));
        (source.as_ref().map(Self::key), &step, input).hash(&mut digest);
        let key = digest.key();
        Self(Arc::new(Node { key, listed_key: listed_key.unwrap_or(key), source, step, place }))
    }

    pub fn key(&self) -> Key {
        self.0.key
    }

    /// The key of the plan in the catalog that this one was derived from.
    pub fn listed_key(&self) -> Key {
        self.0.listed_key
    }

    /// The last step.
    pub fn step(&self) -> &Step {
        &self.0.step
    }

    pub fn place(&self) -> &Place {
        &self.0.place
    }

    /// The plan without its last step.
    pub fn source(&self) -> Option<&Self> {
        self.0.source.as_ref()
    }

    /// This plan, then each shorter prefix down to the base.
    pub fn prefixes(&self) -> impl Iterator<Item = &Self> {
        std::iter::successors(Some(self), |plan| plan.source())
    }

    /// The base that it rests on.
    pub fn root(&self) -> &Self {
        self.prefixes().last().unwrap_or(self)
    }

    /// The prefix that ends in a session opened with an MFA code.
    pub fn mfa_session(&self) -> Option<&Self> {
        self.prefixes().find(|it| it.step().opens_mfa_session())
    }

    /// The prefixes in the order that they are resolved.
    pub fn in_order(&self) -> Vec<&Self> {
        let mut prefixes: Vec<_> = self.prefixes().collect();
        prefixes.reverse();
        prefixes
    }

    /// `None` for bare keys and processes, which could be of any partition.
    pub fn partition(&self) -> Option<&'static Partition> {
        self.prefixes().find_map(|plan| plan.step().partition())
    }

    /// Whether the last step sends an MFA code itself, having no MFA session to rest on.
    pub fn needs_code_each_renewal(&self) -> bool {
        let Step::AssumeRole(step) = self.step() else { return false };
        let session = self.source().map(Self::step).filter(|s| matches!(s, Step::Session(_)));
        let opened_with = session.and_then(Step::mfa).map(|mfa| &mfa.serial);
        step.mfa.as_ref().is_some_and(|mfa| Some(&mfa.serial) != opened_with)
    }

    pub fn may_need_a_person(&self) -> bool {
        self.prefixes()
            .any(|plan| plan.step().mfa().is_some() || plan.step().sign_in_file().is_some())
    }

    /// For `derive`: a plan that is kept for as long as the catalog lists this one. `input` stands
    /// for what its step takes from the caller.
    pub fn derived(&self, source: Option<Self>, step: Step, input: Option<[u8; 32]>) -> Self {
        Self::new(source, step, self.place().clone(), Some(self.listed_key()), input)
    }

    /// Whether it gives something else than its id's own credentials.
    pub fn is_by_product(&self) -> bool {
        self.source().is_some_and(|source| source.listed_key() == self.listed_key())
            || self.step().policy().is_some()
    }

    /// Whether its identity can differ between callers that have the same catalog.
    pub fn goes_by_context(&self) -> bool {
        self.prefixes().any(|plan| plan.step().takes_from_caller().is_some())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::fixture;

    fn plan(config: &str) -> Plan {
        let config = format!(
            "[profile base]\naws_access_key_id = AKIA1\naws_secret_access_key = s\n[profile it]\n{config}"
        );
        let catalog = fixture::catalog(config.as_bytes(), b"", b"");
        catalog.get("profile:it").unwrap().plan.clone().unwrap()
    }

    const ROLE: &str = "role_arn = arn:aws:iam::111111111111:role/a\nsource_profile = base\n";

    #[test]
    fn a_key_goes_by_the_steps_and_not_by_their_lines() {
        assert_eq!(plan(ROLE).key(), plan(&format!("\n\n{ROLE}")).key());
        let other = plan(&format!("{ROLE}external_id = xx\n"));
        assert_ne!(plan(ROLE).key(), other.key());
        assert_eq!(plan(ROLE).root().key(), other.root().key());
    }

    #[test]
    fn a_role_with_mfa_rests_on_a_session_and_takes_no_code_itself() {
        let plan = plan(&format!("{ROLE}mfa_serial = arn:aws:iam::111111111111:mfa/me\n"));
        assert_eq!(plan.mfa_session().map(Plan::key), plan.source().map(Plan::key));
        assert!(plan.may_need_a_person() && !plan.needs_code_each_renewal());
    }

    #[test]
    fn only_a_helper_makes_a_plan_go_by_its_caller() {
        assert!(plan("credential_process = keys\n").goes_by_context());
        assert!(!plan(ROLE).goes_by_context());
    }
}
