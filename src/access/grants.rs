//! All the grants, which outlast restarts.

use std::cell::{Cell, RefCell};
use std::rc::Rc;
use std::sync::Arc;

use constant_time_eq::constant_time_eq;
use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tokio::sync::Mutex;

use crate::model::control::SELECTOR_LENGTH;
use crate::model::{Problem, Result, Secret, Time, text};
use crate::platform::state::Stored;
use crate::platform::{Paths, file};

use super::grant::{ContextKey, Grant, TOKEN_BYTES};

#[derive(Default, Serialize, Deserialize)]
struct File {
    grants: Vec<Rc<Grant>>,
}

impl Stored for File {
    const FILE: &str = "grants.json";
    const HOLDS: &str = "the tokens that running programs and containers hold";
    const VERSION: u32 = 3;

    /// A release that knows no policies would serve those grants without them, and 0.2 knows fewer fields.
    fn version(&self) -> u32 {
        let policies = self.grants.iter().filter_map(|grant| grant.policy.as_ref());
        policies.map(|it| if it.is_plain() { 2 } else { 3 }).max().unwrap_or(1)
    }
}

pub struct Grants {
    paths: Arc<Paths>,
    by_selector: RefCell<HashMap<Box<[u8]>, Rc<Grant>>>,
    /// The latest use that is on disk.
    saved_use: Cell<Option<Time>>,
    /// Grants that are revoked in memory only, because the disk refused the change.
    unsaved: RefCell<Vec<Rc<Grant>>>,
    holds: RefCell<Vec<String>>,
    writing: Mutex<()>,
    /// Held from the search for a grant, or for a free name, until the new one is added.
    pub issuing: Mutex<()>,
}

impl Grants {
    pub fn empty(paths: Arc<Paths>) -> Self {
        Self {
            paths,
            by_selector: RefCell::default(),
            saved_use: Cell::default(),
            unsaved: RefCell::default(),
            holds: RefCell::default(),
            writing: Mutex::default(),
            issuing: Mutex::default(),
        }
    }

    pub fn load(paths: Arc<Paths>) -> Result<Self> {
        let grants = File::load(&paths)?.grants;
        // Selectors and names become folder names.
        let is_sound = |grant: &Rc<Grant>| {
            let token = grant.token.expose();
            token.len() == TOKEN_BYTES * 2
                && token.bytes().all(|b| b.is_ascii_hexdigit())
                && Self::check_name(&grant.name).is_ok()
        };
        if !grants.iter().all(is_sound) {
            return Err(File::damaged(&File::path(&paths), "in a token or a name"));
        }
        let loaded = Self::empty(paths);
        loaded.saved_use.set(grants.iter().filter_map(|grant| grant.last_sign_of_life()).max());
        loaded.index(grants);
        Ok(loaded)
    }

    fn index(&self, grants: Vec<Rc<Grant>>) {
        let keyed = |grant: Rc<Grant>| (grant.selector().as_bytes().into(), grant);
        self.by_selector.replace(grants.into_iter().map(keyed).collect());
    }

    /// Writes the grants as they are, with `new` in the place of any of its name. That is served
    /// only once it is on disk, so that no token is handed out that a restart would forget.
    async fn commit(&self, new: Option<Rc<Grant>>) -> Result<()> {
        let _only = self.writing.lock().await;
        let with_new = || {
            let mut grants = self.all();
            grants.retain(|other| new.as_ref().is_none_or(|new| new.name != other.name));
            grants.extend(new.clone());
            grants
        };
        let (mut grants, revoked) = (with_new(), self.unsaved.borrow().clone());
        grants.retain(|grant| grant.hold.is_none());
        let used = grants.iter().filter_map(|grant| grant.last_sign_of_life()).max();
        File { grants }.save_off_the_loop(&self.paths).await?;
        self.unsaved.borrow_mut().retain(|grant| !revoked.iter().any(|it| Rc::ptr_eq(it, grant)));
        // Some may have been revoked meanwhile, and must not come back.
        let is_revoked = |new: &Grant| self.unsaved.borrow().iter().any(|it| it.token == new.token);
        if new.as_ref().is_some_and(|new| !is_revoked(new)) {
            self.index(with_new());
        }
        self.saved_use.set(used);
        Ok(())
    }

    pub fn check_name(name: &str) -> Result<()> {
        let allowed = |c: char| c.is_ascii_alphanumeric() || "-_.".contains(c);
        if name.len() > 64
            || !name.starts_with(|c: char| c.is_ascii_alphanumeric())
            || !name.chars().all(allowed)
        {
            let hint = "use up to 64 letters, digits or -_. and start with a letter or digit";
            return Err(Problem::invalid("that is not a name for a grant", hint));
        }
        Ok(())
    }

    /// `kind-name`, with a number if that is taken.
    pub fn free_name(&self, kind: &str, name: &str) -> String {
        let safe = name.chars().map(|c| if c.is_ascii_alphanumeric() { c } else { '-' });
        let stem = format!("{kind}-{}", safe.take(40).collect::<String>());
        let names = std::iter::once(stem.clone()).chain((2..).map(|n| format!("{stem}-{n}")));
        { names }
            .find(|name| self.find(|grant| *grant.name == **name).is_none())
            .unwrap_or_default()
    }

    /// Oldest first.
    pub fn all(&self) -> Vec<Rc<Grant>> {
        let mut grants: Vec<_> = self.by_selector.borrow().values().cloned().collect();
        grants.sort_by_key(|grant| (grant.created, grant.name.clone()));
        grants
    }

    pub fn find(&self, matches: impl Fn(&Grant) -> bool) -> Option<Rc<Grant>> {
        self.by_selector.borrow().values().find(|grant| matches(grant)).cloned()
    }

    pub fn by_selector(&self, selector: &str) -> Option<Rc<Grant>> {
        self.by_selector.borrow().get(selector.as_bytes()).cloned()
    }

    pub fn authenticate(&self, token: &[u8], now: Time) -> Option<Rc<Grant>> {
        let grants = self.by_selector.borrow();
        let grant = grants.get(token.get(..SELECTOR_LENGTH)?)?;
        (constant_time_eq(token, grant.token.expose().as_bytes()) && grant.is_live(now))
            .then(|| grant.clone())
    }

    /// Expired grants go at the same time, which frees their names.
    pub async fn add(&self, grant: Grant) -> Result<Rc<Grant>> {
        self.by_selector.borrow_mut().retain(|_, other| other.is_live(grant.created));
        if self.find(|other| other.name == grant.name).is_some() {
            let hint = format!("choose another name, or run `credkeep revoke {}`", grant.name);
            return Err(Problem::invalid(format!("a grant named {} exists", grant.name), hint));
        }
        let grant = Rc::new(grant);
        self.commit(Some(grant.clone())).await.map(|()| grant)
    }

    pub fn begin_hold(&self, hold: &str) {
        self.holds.borrow_mut().push(hold.into());
    }

    pub fn add_held(&self, grant: Grant, hold: &str) -> Result<Rc<Grant>> {
        if !self.holds.borrow().iter().any(|it| it == hold) {
            return Err(Problem::failed(
                "the daemon has restarted since this command began",
                "run it again",
            ));
        }
        let grant = Rc::new(Grant { hold: Some(hold.into()), ..grant });
        self.by_selector.borrow_mut().insert(grant.selector().as_bytes().into(), grant.clone());
        Ok(grant)
    }

    pub fn release(&self, hold: &str) -> Vec<Rc<Grant>> {
        self.holds.borrow_mut().retain(|it| it != hold);
        let mut grants = self.by_selector.borrow_mut();
        grants
            .extract_if(|_, it| it.hold.as_deref() == Some(hold))
            .map(|(_, grant)| grant)
            .collect()
    }

    pub async fn rebind(&self, grant: &Grant, key: Secret) -> Result<Rc<Grant>> {
        let rebound = Rc::new(Grant { context: Some(ContextKey::Kept(key)), ..grant.clone() });
        self.commit(Some(rebound.clone())).await.map(|()| rebound)
    }

    /// Revokes one grant, or all. The tokens stop working even where the disk refuses the change.
    pub async fn revoke(&self, name: Option<&str>) -> Result<(Vec<Rc<Grant>>, Result<()>)> {
        let is_named = |grant: &Rc<Grant>| name.is_none_or(|name| *grant.name == *name);
        let (mut gone, kept): (Vec<_>, Vec<_>) = self.all().into_iter().partition(is_named);
        gone.extend(self.unsaved.borrow().iter().filter(|grant| is_named(grant)).cloned());
        if let (Some(name), []) = (name, &gone[..]) {
            let hint = match text::nearest(name, kept.iter().map(|grant| &*grant.name)) {
                Some(nearest) => format!("did you mean {nearest}?"),
                None => "`credkeep grant --list` shows the names".into(),
            };
            // The argument is not repeated, since people paste the token here.
            return Err(Problem::invalid("no grant has that name", hint));
        }
        self.index(kept);
        self.unsaved.borrow_mut().retain(|grant| !is_named(grant));
        self.unsaved.borrow_mut().extend(gone.iter().cloned());
        Ok((gone, self.commit(None).await))
    }

    /// Ends those that `is_old`, with one write.
    pub async fn prune(&self, is_old: impl Fn(&Grant) -> bool) -> Result<Vec<Rc<Grant>>> {
        let (gone, kept): (Vec<_>, Vec<_>) = self.all().into_iter().partition(|it| is_old(it));
        if !gone.is_empty() {
            self.index(kept);
            self.commit(None).await?;
        }
        Ok(gone)
    }

    /// Writes new times of last use, and revocations that the disk had refused. Neither is a
    /// reason to bring back the tokens of a file that the user deleted.
    pub async fn save_use(&self) {
        let grants = self.all();
        let used = grants.iter().filter_map(|grant| grant.last_sign_of_life()).max();
        let is_behind = used != self.saved_use.get() || !self.unsaved.borrow().is_empty();
        let path = File::path(&self.paths);
        if is_behind
            && !file::ask_disk(move || file::is_missing(&path)).await
            && let Err(problem) = self.commit(None).await
        {
            tracing::warn!("{problem}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::{GrantKind, IssuedFor, Scope};
    use crate::model::Id;
    use crate::platform::Env;

    const NOW: Time = Time::from_seconds(1000);

    fn paths(home: &tempfile::TempDir) -> Arc<Paths> {
        let home = home.path().to_str().unwrap();
        Paths::new(&Env::of(&[("HOME", home), ("USERPROFILE", home), ("CREDKEEP_HOME", home)]))
            .unwrap()
            .into()
    }

    fn grant(name: &str) -> Grant {
        let scope = Scope::Ids(vec![Id::new("profile", "dev")]);
        Grant::new(name, scope, GrantKind::Token, IssuedFor::default(), ContextKey::InUrl, NOW)
            .unwrap()
    }

    #[tokio::test]
    async fn only_the_whole_token_of_a_live_grant_opens_it() {
        let home = tempfile::tempdir().unwrap();
        let (grants, end) = (Grants::empty(paths(&home)), Time::from_seconds(2000));
        let grant = grants.add(Grant { expires: Some(end), ..grant("ci") }).await.unwrap();
        let token = grant.token.expose().as_bytes();
        assert!(grants.authenticate(token, NOW).is_some());
        assert!(grants.authenticate(token, end).is_none());
        assert!(grants.authenticate(grant.selector().as_bytes(), NOW).is_none());
        assert!(grants.authenticate(&[token, b"0"].concat(), NOW).is_none());
    }

    #[tokio::test]
    async fn a_name_is_taken_until_it_is_revoked_and_a_restart_knows_both() {
        let home = tempfile::tempdir().unwrap();
        let grants = Grants::empty(paths(&home));
        grants.add(grant("env-a-b")).await.unwrap();
        assert!(grants.add(grant("env-a-b")).await.is_err());
        let free_name = || Grants::load(paths(&home)).unwrap().free_name("env", "a/b");
        assert_eq!(free_name(), "env-a-b-2");
        grants.revoke(Some("env-a-b")).await.unwrap().1.unwrap();
        assert_eq!(free_name(), "env-a-b");
    }

    #[tokio::test]
    async fn a_write_that_is_under_way_brings_no_revoked_grant_back() {
        let home = tempfile::tempdir().unwrap();
        let grants = Grants::empty(paths(&home));
        let old = grants.add(grant("old")).await.unwrap();
        let (rebound, revoked) =
            tokio::join!(biased; grants.rebind(&old, Secret::new("key")), grants.revoke(None));
        assert!(rebound.is_ok() && revoked.unwrap().1.is_ok());
        assert!(grants.all().is_empty() && Grants::load(paths(&home)).unwrap().all().is_empty());
    }
}
