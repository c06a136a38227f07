//! A plan: a base, then hops. Each prefix of a plan is a plan, and has a cache key.

use std::fmt;
use std::hash::{Hash, Hasher};
use std::path::Path;
use std::sync::Arc;

use ring::digest;
use serde::{Deserialize, Serialize};

use super::region::Partition;
use super::step::{Narrow, Step, Sts, Unkeyed};
use super::{Policy, Problem, Result};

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
        mark: Option<[u8; 32]>,
    ) -> Self {
        let mut digest = Digest(digest::Context::new(&digest::SHA256));
        (source.as_ref().map(Self::key), &step, mark).hash(&mut digest);
        let key = digest.key();
        Self(Arc::new(Node { key, listed_key: listed_key.unwrap_or(key), source, step, place }))
    }

    pub fn key(&self) -> Key {
        self.0.key
    }

    /// The key of the plan in the catalog that this one was made from by `in_region` or `marked`.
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
        self.prefixes().find(|it| matches!(it.step(), Step::Session(step) if step.mfa.is_some()))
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

    /// The same identity, with STS called in `region`. A step that takes a code at each renewal
    /// stays where it is, so that one code serves every region.
    pub fn in_region(&self, region: &str) -> Self {
        if self.needs_code_each_renewal() {
            return self.clone();
        }
        let mut step = self.step().clone();
        match &mut step {
            Step::AssumeRole(step) => step.role.sts.region = region.into(),
            Step::WebIdentity(step) => step.role.sts.region = region.into(),
            Step::Session(step) => step.region = Unkeyed(region.into()),
            _ => {}
        }
        let source = self.source().map(|source| source.in_region(region));
        Self::new(source, step, self.place().clone(), Some(self.listed_key()), None)
    }

    /// One more step, which is kept for as long as the catalog lists this plan.
    pub fn extended(&self, step: Step) -> Self {
        Self::new(Some(self.clone()), step, self.place().clone(), Some(self.listed_key()), None)
    }

    /// The same identity with no more than the policy allows, or why that cannot be.
    pub fn narrowed(&self, policy: &Arc<Policy>, sts: &Sts) -> Result<Self> {
        policy.check()?;
        let refuse = |why: &str, hint| Problem::invalid(format!("it takes no policy: {why}"), hint);
        let by_role =
            "give the policy to a profile with role_arn, and this one as its source_profile";
        let mut step = self.step().clone();
        let role = match &mut step {
            Step::AssumeRole(step) => &mut step.role,
            Step::WebIdentity(step) => &mut step.role,
            Step::Sso(_) => {
                let why = "IAM Identity Center takes none, and its roles cannot assume themselves";
                return Err(refuse(why, by_role));
            }
            Step::Session(session) if session.mfa.is_some() => {
                let why = "GetSessionToken takes none, and a federated session would lose the MFA";
                return Err(refuse(why, by_role));
            }
            _ => {
                let narrow = Narrow { policy: policy.clone(), sts: sts.clone(), seconds: 3600 };
                return Ok(self.without_session().extended(Step::Narrow(narrow)));
            }
        };
        if policy.has_managed() && role.arn.partition().is_none() {
            let why = "its role is not AWS's, and that server may pass over a managed policy";
            return Err(refuse(why, "give the policy's text with --policy"));
        }
        role.policy = Some(policy.clone());
        let (source, place) = (self.source().cloned(), self.place().clone());
        Ok(Self::new(source, step, place, Some(self.listed_key()), None))
    }

    /// Less a last step of GetSessionToken.
    pub fn without_session(&self) -> &Self {
        self.source().filter(|_| matches!(self.step(), Step::Session(_))).unwrap_or(self)
    }

    /// Whether it gives something else than its id's own credentials.
    pub fn is_derived(&self) -> bool {
        matches!(self.step(), Step::Narrow(_) | Step::Registry(..))
            || self.step().role().is_some_and(|role| role.policy.is_some())
    }

    /// Whether its identity can differ between callers that have the same catalog.
    pub fn goes_by_context(&self) -> bool {
        self.prefixes().any(|plan| {
            plan.step().helper().is_some()
                || plan.step().token_file().is_some_and(Path::is_relative)
        })
    }

    /// The plan for one caller: `mark` gives what a step takes from that caller's context.
    pub fn marked(&self, mark: &impl Fn(&Step) -> Option<[u8; 32]>) -> Self {
        let (source, step) = (self.source().map(|source| source.marked(mark)), self.step());
        Self::new(source, step.clone(), self.place().clone(), Some(self.listed_key()), mark(step))
    }
}
