//! The contexts that are live, and the way back to one from a program's URL or from a grant.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::caller::Caller;
use super::engine::Engine;
use super::live_context::{LiveContext, Order};
use crate::access::{ContextKey, Grant, Grants, sealed};
use crate::model::{Result, Secret, Time};
use crate::platform::context::{self, Digest, digest_of};
use crate::platform::{Context, Env, Paths, file};

/// Sets of variables. Each may be in use from many folders.
const MOST_LIVE: usize = 256;
const MOST_KEYS: usize = 1024;
const KEPT: Duration = Duration::from_secs(86_400);

pub struct Contexts {
    /// As the daemon was started. It answers only for what no caller asked for.
    pub own: Rc<Caller>,
    all_live: RefCell<HashMap<Digest, Rc<LiveContext>>>,
    /// By key, or by the selector of a grant that has none.
    given: RefCell<HashMap<String, Rc<Caller>>>,
}

impl Contexts {
    pub fn new(engine: Rc<Engine>, context: Arc<Context>) -> Self {
        let live = LiveContext::new(context.clone(), engine.clock.now());
        let all_live = RefCell::new([(context.digest, live.clone())].into_iter().collect());
        Self { own: Caller::new(engine, live, context), all_live, given: RefCell::default() }
    }

    fn now(&self) -> Time {
        self.own.engine.clock.now()
    }

    /// The daemon's own first, then the most recently used.
    pub fn all_live(&self) -> Vec<Rc<LiveContext>> {
        let mut all_live: Vec<_> = self.all_live.borrow().values().cloned().collect();
        all_live
            .sort_by_key(|it| std::cmp::Reverse((Rc::ptr_eq(it, &self.own.live), it.last_use())));
        all_live
    }

    pub fn count(&self) -> usize {
        self.all_live.borrow().len()
    }

    /// Some caller's, for what does not depend on which.
    pub fn any(&self, fits: impl Fn(&LiveContext) -> bool) -> Option<Rc<Caller>> {
        let live = self.all_live().into_iter().find(|live| fits(live))?;
        Some(Caller::new(self.own.engine.clone(), live.clone(), live.context.clone()))
    }

    /// `None` unless a caller with the same variables is known.
    pub fn find(&self, context: Arc<Context>) -> Option<Rc<Caller>> {
        let live = self.all_live.borrow().get(&context.digest)?.clone();
        Some(Caller::new(self.own.engine.clone(), live, context))
    }

    /// With the files as they are now.
    pub async fn enter(&self, context: Arc<Context>) -> Rc<Caller> {
        let caller = match self.find(context.clone()) {
            Some(caller) => caller,
            None => {
                self.make_room();
                let live = LiveContext::new(context.clone(), self.now());
                self.all_live.borrow_mut().insert(context.digest, live.clone());
                Caller::new(self.own.engine.clone(), live, context)
            }
        };
        caller.live.used.set(self.now());
        caller.order(Order::CatchUp).await;
        caller
    }

    pub async fn catch_up(&self) {
        for live in self.all_live() {
            Caller::new(self.own.engine.clone(), live.clone(), live.context.clone())
                .order(Order::CatchUp)
                .await;
        }
    }

    /// Nobody is refused: a context that has made way comes back from disk. One that alone has its
    /// catalog goes later, since its MFA sessions would go with it.
    fn make_room(&self) {
        if self.count() < MOST_LIVE {
            return;
        }
        let all = self.all_live();
        let older = &all[MOST_LIVE / 2..];
        let is_shared = |live: &&Rc<LiveContext>| Rc::strong_count(&live.catalog.borrow()) > 1;
        if let Some(goes) = older.iter().rfind(is_shared).or(older.last()) {
            self.retire(|live| Rc::ptr_eq(live, goes));
        }
    }

    /// Deletes stored contexts that were long unused.
    pub async fn prune(&self, grants: &Grants) {
        let mut in_use: Vec<_> = self.given.borrow().keys().map(Secret::new).collect();
        in_use.extend(grants.all().iter().filter_map(|grant| grant.kept_key().cloned()));
        let (paths, now) = (self.own.paths().clone(), self.now());
        file::ask_disk(move || sealed::prune(&paths, &in_use, now)).await;
    }

    /// Lets go of those that nothing has used for a day. Returns when to look again.
    pub fn retire_unused(&self) -> Time {
        let (all_live, now) = (self.all_live(), self.now());
        let ends = || all_live[1..].iter().map(|live| live.last_use() + KEPT);
        if ends().any(|end| end <= now) {
            self.retire(|live| live.last_use() + KEPT <= now && !Rc::ptr_eq(live, &self.own.live));
        }
        ends().filter(|end| now < *end).min().unwrap_or(Time::NEVER)
    }

    fn retire(&self, goes: impl Fn(&Rc<LiveContext>) -> bool) {
        self.all_live.borrow_mut().retain(|_, live| !goes(live));
        self.given.borrow_mut().retain(|_, caller| !goes(&caller.live));
        self.own
            .engine
            .cache
            .drop_for_contexts(|context| !self.all_live.borrow().contains_key(&context.digest));
    }

    pub fn is_live(&self, live: &Rc<LiveContext>) -> bool {
        self.all_live.borrow().get(&live.context.digest).is_some_and(|it| Rc::ptr_eq(it, live))
    }

    fn remember(&self, name: &str, caller: &Rc<Caller>) {
        // It may have made way while its files were loaded, and nothing would follow them.
        if !self.is_live(&caller.live) {
            return;
        }
        let mut given = self.given.borrow_mut();
        if given.len() >= MOST_KEYS {
            given.clear();
        }
        given.insert(name.into(), caller.clone());
    }

    /// The key by which a program comes back to this context, and whether that is on disk too. Of a
    /// `partial` one, only those variables are. Callers that agree get the same key.
    pub async fn give(&self, caller: &Rc<Caller>, partial: Option<Env>) -> (Secret, Result<()>) {
        let context = caller.context();
        let folder = context.folder.as_deref();
        let place = folder.map_or(&[][..], |it| it.as_os_str().as_encoded_bytes());
        let kept = partial.iter().flat_map(Env::iter).map(|(name, _)| name.as_bytes());
        let child = context.child_digest();
        let key = digest_of([b"key", &context.digest[..], &child, place].into_iter().chain(kept));
        let key = Secret::new(hex::encode(&key[..16]));
        let stored = self.keep(&key, caller, partial).await;
        (key, stored)
    }

    /// The same, under a key of the caller's own.
    pub async fn keep(
        &self,
        key: &Secret,
        caller: &Rc<Caller>,
        partial: Option<Env>,
    ) -> Result<()> {
        self.remember(key.expose(), caller);
        let (paths, context, own_key, now) =
            (self.own.paths().clone(), caller.context().clone(), key.clone(), self.now());
        let store = move || {
            // An edit may give the program a helper.
            context.list_folder();
            if sealed::touch(&paths, own_key.expose(), now) {
                return Ok(());
            }
            let packed =
                context::pack(partial.as_ref().unwrap_or(&context.env), context.folder.as_deref())?;
            sealed::store(&paths, own_key.expose(), packed)
        };
        file::off_the_loop(store).await
    }

    pub async fn forget(&self, key: &Secret) {
        self.given.borrow_mut().remove(key.expose());
        let (paths, key) = (self.own.paths().clone(), key.clone());
        file::ask_disk(move || sealed::remove(&paths, key.expose())).await;
    }

    /// The context of a request, if it is live, under the grant's policy. `in_url` is the key that
    /// the request has.
    pub fn live(&self, grant: &Grant, in_url: Option<&str>) -> Option<Rc<Caller>> {
        let name = key_of(grant, in_url).unwrap_or(grant.selector());
        Some(self.given.borrow().get(name)?.for_grant(grant))
    }

    /// The same, brought back if need be.
    pub async fn of(&self, grant: &Grant, in_url: Option<&str>) -> Result<Rc<Caller>> {
        if let Some(caller) = self.live(grant, in_url) {
            return Ok(caller);
        }
        let (key, paths) = (key_of(grant, in_url), self.own.paths());
        let context = match key {
            Some(key) => {
                let (key, paths, now) = (Secret::new(key), paths.clone(), self.now());
                let open = move || {
                    Context::unpack(&sealed::open(&paths, key.expose(), now)?, &paths)
                        .inspect(|it| it.list_folder())
                };
                file::off_the_loop(open).await?
            }
            None => self.stand_in(grant)?,
        };
        let caller = self.enter(context).await;
        self.remember(key.unwrap_or(grant.selector()), &caller);
        Ok(caller.for_grant(grant))
    }

    /// For a request with no key. A grant of release 0.1 was answered with the daemon's variables,
    /// and still is. No helper runs for any other.
    fn stand_in(&self, grant: &Grant) -> Result<Arc<Context>> {
        let own = self.own.context();
        grant.issued_for.check_variables(&own.env)?;
        let paths = grant.issued_for.in_place_of(&own.paths);
        if grant.context.is_none() && paths == *own.paths {
            return Ok(own.clone());
        }
        Ok(with_files(
            if grant.context.is_none() { Env::clone(&own.env) } else { own.partial(&[]) },
            paths,
        ))
    }
}

fn with_files(mut env: Env, paths: Paths) -> Arc<Context> {
    env.set("AWS_CONFIG_FILE", &paths.aws_config);
    env.set("AWS_SHARED_CREDENTIALS_FILE", &paths.aws_credentials);
    Context::new(env.into(), paths.into(), None)
}

/// Only a shell's grant takes a key from the request, so a container cannot borrow another's.
fn key_of<'a>(grant: &'a Grant, in_url: Option<&'a str>) -> Option<&'a str> {
    match grant.context.as_ref()? {
        ContextKey::InUrl => in_url,
        ContextKey::Kept(key) => Some(key.expose()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::access::{GrantKind, IssuedFor, Scope};

    #[test]
    fn only_a_shells_grant_takes_its_context_from_the_request() {
        let scope = Scope::Ids(Vec::new());
        let shell = Grant::new(
            "a",
            scope,
            GrantKind::Shell,
            IssuedFor::default(),
            ContextKey::InUrl,
            Time::default(),
        )
        .unwrap();
        let container =
            Grant { context: Some(ContextKey::Kept(Secret::new("own"))), ..shell.clone() };
        let of_release_1 = Grant { context: None, ..shell.clone() };
        assert_eq!(
            [&shell, &container, &of_release_1].map(|it| key_of(it, Some("sent"))),
            [Some("sent"), Some("own"), None]
        );
    }
}
