//! Where the generated files have grown large, the least recently used are cut short: they keep
//! their own profile, and are no longer followed. The next use of the grant restores them.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::Path;
use std::rc::Rc;
use std::time::Duration;

use foldhash::HashMap;

use super::{Broker, READ_ONLY};
use crate::access::Scope;
use crate::model::{Kind, Problem, Result, Time};
use crate::platform::file;

/// Tells the next daemon.
const SIGN: &str = "short";
/// Of the user's config file, times the grants that keep it whole.
const BUDGET_BYTES: usize = 4 << 20;
const ALWAYS_WHOLE: usize = 8;
/// A program that has asked this lately is still running.
const IN_USE: Duration = Duration::from_secs(3600);
/// An SDK tries the endpoint for some seconds.
const REFUSED_FOR: Duration = Duration::from_secs(10);

#[derive(Default)]
pub struct Short {
    /// By selector.
    grants: RefCell<foldhash::HashSet<String>>,
    /// Those that a request has restored, and until when its SDK may try again.
    refused: RefCell<HashMap<String, Time>>,
}

impl Short {
    pub fn has(&self, grant: &str) -> bool {
        self.grants.borrow().contains(grant)
    }

    pub(super) fn add(&self, grant: String) {
        self.grants.borrow_mut().insert(grant);
    }
}

pub fn any(broker: &Broker) -> bool {
    let short = &broker.client_files.short;
    !short.grants.borrow().is_empty() || !short.refused.borrow().is_empty()
}

pub(super) fn is_in(dir: &Path) -> bool {
    file::exists(&dir.join(SIGN))
}

struct Use {
    grant: String,
    last: Time,
    is_running: bool,
    bytes: usize,
}

fn over_budget(mut uses: Vec<Use>) -> Vec<String> {
    uses.sort_by_key(|it| std::cmp::Reverse(it.last));
    let (mut bytes, mut over) = (0, Vec::new());
    for (place, it) in uses.into_iter().enumerate() {
        bytes += it.bytes;
        if bytes > BUDGET_BYTES && place >= ALWAYS_WHOLE && !it.is_running {
            over.push(it.grant);
        }
    }
    over
}

/// Under a policy a file is small already, and a follower's must change with its workspace.
fn uses(broker: &Broker) -> Vec<Use> {
    let (files, mut latest) = (&broker.client_files, BTreeMap::new());
    let configs = files.configs.borrow();
    for config in configs.values().filter(|it| !files.short.has(&it.grant)) {
        let known = latest.entry(&config.grant).or_insert(config);
        if known.given < config.given {
            *known = config;
        }
    }
    let of = |config: &super::Config| {
        let grant = broker.access.grants.by_selector(&config.grant)?;
        let (asked, is_pinned) = (grant.last_used.get(), matches!(grant.scope, Scope::Ids(_)));
        let caller = config
            .caller(broker)
            .filter(|_| is_pinned && grant.policy.is_none() && grant.hold.is_none())?;
        Some(Use {
            grant: config.grant.clone(),
            last: config.given.max(asked.unwrap_or_default()),
            is_running: asked.is_some_and(|it| broker.now().since(it) < IN_USE),
            bytes: super::config_bytes(&caller),
        })
    };
    latest.into_values().filter_map(of).collect()
}

/// Decides which are to be short. The next update writes them.
pub(super) async fn choose(broker: &Broker) {
    let files = &broker.client_files;
    if over_budget(uses(broker)).is_empty() {
        return;
    }
    let _only = files.writing.lock().await;
    let mut signs = Vec::new();
    for selector in over_budget(uses(broker)) {
        signs.extend(
            broker
                .access
                .grants
                .by_selector(&selector)
                .map(|it| super::dir(broker, &it).join(SIGN)),
        );
        files.short.add(selector);
    }
    let write = move || signs.iter().try_for_each(|it| file::write(it, b"", READ_ONLY));
    if let Err(problem) = file::off_the_loop(write).await {
        tracing::warn!("{problem}");
    }
}

/// Follows the grant's files again, so that the next update makes them whole. Returns whether they were short.
pub async fn restore(broker: &Broker, selector: &str) -> bool {
    let files = &broker.client_files;
    files.short.refused.borrow_mut().remove(selector);
    follow_again(broker, selector).await
}

async fn follow_again(broker: &Broker, selector: &str) -> bool {
    let files = &broker.client_files;
    let Some(grant) =
        broker.access.grants.by_selector(selector).filter(|_| files.short.has(selector))
    else {
        return false;
    };
    let (_only, dir) = (files.writing.lock().await, super::dir(broker, &grant));
    let list = move || {
        let _ = file::remove(&dir.join(SIGN));
        super::configs_in(&dir)
    };
    files.follow(selector, file::ask_disk(list).await, broker.now());
    files.short.grants.borrow_mut().remove(selector);
    true
}

/// For a request at the endpoint. A short file sends its own profile to `credkeep process`, so an
/// SDK that `may_go_on` from a missing profile may have come here from one.
pub fn check_request(broker: &Rc<Broker>, selector: &str, may_go_on: bool) -> Result<()> {
    let (short, now) = (&broker.client_files.short, broker.now());
    let mut refused = short.refused.borrow_mut();
    if short.has(selector)
        && refused.insert(selector.into(), now + REFUSED_FOR).is_none_or(|end| end <= now)
    {
        let (broker, selector) = (broker.clone(), selector.to_owned());
        tokio::task::spawn_local(async move { follow_again(&broker, &selector).await });
    }
    refused.retain(|_, end| now < *end);
    if !may_go_on || !refused.contains_key(selector) {
        return Ok(());
    }
    let message = "this shell was long unused, so its config file lacked the other profiles";
    Err(Problem::new(Kind::Forbidden, message, "it has them again: run the program again in 10 s"))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn over(count: i64, bytes: usize) -> Vec<String> {
        let of = |number: i64| Use {
            grant: number.to_string(),
            last: Time::from_seconds(number),
            is_running: number == 1,
            bytes,
        };
        over_budget((0..count).map(of).collect())
    }

    #[test]
    fn only_the_oldest_go_short_when_files_are_large_and_never_one_in_use() {
        assert!(over(200, 16 << 10).is_empty());
        assert_eq!(over(11, BUDGET_BYTES), ["2", "0"]);
    }
}
