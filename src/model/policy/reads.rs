//! credkeep's own read-only policy, for where AWS's cannot be named.
//!
//! A row of `reads.tsv` has a service, whether it is common, its reads, and any of those that gives a secret.

use crate::model::{Problem, Result, text};

pub struct Reads {
    pub service: &'static str,
    is_common: bool,
    allowed: &'static str,
    denied: &'static str,
}

impl Reads {
    fn all() -> impl Iterator<Item = Self> {
        include_str!("reads.tsv").lines().map(|line| {
            let mut cells = line.split('\t');
            let mut next = || cells.next().unwrap_or_default();
            Self { service: next(), is_common: next() == "common", allowed: next(), denied: next() }
        })
    }

    /// With none named, the common ones.
    pub fn of(services: &[String]) -> impl Iterator<Item = Self> {
        Self::all().filter(|it| match services.is_empty() {
            true => it.is_common,
            false => services.iter().any(|service| service == it.service),
        })
    }

    pub fn check(service: &str) -> Result<()> {
        let known: Vec<_> = Self::all().map(|it| it.service).collect();
        if known.contains(&service) {
            return Ok(());
        }
        let hint = match text::nearest(service, known.iter().copied()) {
            Some(nearest) => format!("did you mean {nearest}? For another service, use --allow"),
            None => format!("use --allow, or one of {}", known.join(", ")),
        };
        Err(Problem::invalid(
            format!("credkeep has no list of the reads of \"{}\"", text::excerpt(service, 60)),
            hint,
        ))
    }

    fn actions(&self, list: &str) -> Vec<String> {
        list.split_terminator(',').map(|name| format!("{}:{name}", self.service)).collect()
    }

    pub fn allowed(&self) -> Vec<String> {
        self.actions(self.allowed)
    }

    pub fn denied(&self) -> Vec<String> {
        self.actions(self.denied)
    }
}
