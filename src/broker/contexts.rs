//! The contexts that are live, and the way back to one from a program's URL or from a grant.

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;

use super::supply::{Stock, Supply};
use super::view::{Order, View};
use crate::access::{ContextKey, Grant, sealed};
use crate::model::{Problem, Result, Secret, Time};
use crate::platform::context::{self, Digest, digest_of};
use crate::platform::{Context, Env, Paths};

/// Sets of variables. Each may be in use from many folders.
const MOST_LIVE: usize = 256;
const MOST_KEYS: usize = 1024;
/// A context whose programs have asked this recently does not make way for a new one.
const IN_USE: Duration = Duration::from_secs(10 * 60);
const KEPT: Duration = Duration::from_secs(86_400);

pub struct Contexts {
    /// As the daemon was started. It answers only for what no caller asked for.
    pub own: Rc<Supply>,
    views: RefCell<HashMap<Digest, Rc<View>>>,
    /// By key, or by the selector of a grant that has none.
    given: RefCell<HashMap<String, Rc<Supply>>>,
}

impl Contexts {
    pub fn new(stock: Rc<Stock>) -> Self {
        let context = stock.resolver.context.clone();
        let view = View::new(context.clone(), stock.clock().now());
        let views = RefCell::new([(context.digest, view.clone())].into_iter().collect());
        Self { own: Supply::new(stock, view, context), views, given: RefCell::default() }
    }

    fn now(&self) -> Time {
        self.own.stock.clock().now()
    }

    /// The daemon's own first, then the most recently used.
    pub fn views(&self) -> Vec<Rc<View>> {
        let mut views: Vec<_> = self.views.borrow().values().cloned().collect();
        views.sort_by_key(|it| std::cmp::Reverse((Rc::ptr_eq(it, &self.own.view), it.last_use())));
        views
    }

    pub fn count(&self) -> usize {
        self.views.borrow().len()
    }

    /// Some caller's, for what does not depend on which.
    pub fn any(&self, fits: impl Fn(&View) -> bool) -> Option<Rc<Supply>> {
        let view = self.views().into_iter().find(|view| fits(view))?;
        Some(Supply::new(self.own.stock.clone(), view.clone(), view.context.clone()))
    }

    /// `None` unless a caller with the same variables is known.
    pub fn find(&self, context: Arc<Context>) -> Option<Rc<Supply>> {
        let view = self.views.borrow().get(&context.digest)?.clone();
        Some(Supply::new(self.own.stock.clone(), view, context))
    }

    /// With the files as they are now.
    pub async fn enter(&self, context: Arc<Context>) -> Result<Rc<Supply>> {
        let supply = match self.find(context.clone()) {
            Some(supply) => supply,
            None => {
                self.make_room()?;
                let view = View::new(context.clone(), self.now());
                self.views.borrow_mut().insert(context.digest, view.clone());
                Supply::new(self.own.stock.clone(), view, context)
            }
        };
        supply.view.used.set(self.now());
        supply.order(Order::CatchUp).await;
        Ok(supply)
    }

    pub async fn catch_up(&self) {
        for view in self.views() {
            Supply::new(self.own.stock.clone(), view.clone(), view.context.clone())
                .order(Order::CatchUp)
                .await;
        }
    }

    fn make_room(&self) -> Result<()> {
        if self.count() < MOST_LIVE {
            return Ok(());
        }
        let (views, now) = (self.views(), self.now());
        let idle = views[1..]
            .iter()
            .rfind(|view| now.since(view.served.get()) > IN_USE)
            .ok_or_else(|| {
                let message = format!(
                    "programs with {MOST_LIVE} different sets of variables are using credkeep"
                );
                Problem::failed(message, "end some, or start them with the same variables")
            })?;
        self.retire(|view| Rc::ptr_eq(view, idle));
        Ok(())
    }

    /// Lets go of those that nothing has used for a day. Returns when to look again.
    pub fn retire_unused(&self) -> Time {
        let (views, now) = (self.views(), self.now());
        let ends = || views[1..].iter().map(|view| view.last_use() + KEPT);
        if ends().any(|end| end <= now) {
            self.retire(|view| view.last_use() + KEPT <= now && !Rc::ptr_eq(view, &self.own.view));
        }
        ends().filter(|end| now < *end).min().unwrap_or(Time::NEVER)
    }

    fn retire(&self, goes: impl Fn(&Rc<View>) -> bool) {
        self.views.borrow_mut().retain(|_, view| !goes(view));
        self.given.borrow_mut().retain(|_, supply| !goes(&supply.view));
        self.own
            .stock
            .cache
            .drop_marked(|context| !self.views.borrow().contains_key(&context.digest));
    }

    pub fn is_live(&self, view: &Rc<View>) -> bool {
        self.views.borrow().get(&view.context.digest).is_some_and(|it| Rc::ptr_eq(it, view))
    }

    fn remember(&self, name: &str, supply: &Rc<Supply>) {
        let mut given = self.given.borrow_mut();
        if given.len() >= MOST_KEYS {
            given.clear();
        }
        given.insert(name.into(), supply.clone());
    }

    /// The key by which a program comes back to this context, and whether that is on disk too. Of a
    /// `partial` one, only those variables are. Callers that agree get the same key.
    pub fn give(&self, supply: &Rc<Supply>, partial: Option<Env>) -> (Secret, Result<()>) {
        let (context, paths) = (supply.context(), self.own.paths());
        let folder = context.folder.as_deref();
        let place = folder.map_or(&[][..], |it| it.as_os_str().as_encoded_bytes());
        let kept = partial.iter().flat_map(Env::iter).map(|(name, _)| name.as_bytes());
        let key = digest_of([b"key", &context.digest[..], place].into_iter().chain(kept));
        let key = Secret::new(hex::encode(&key[..16]));
        self.remember(key.expose(), supply);
        if sealed::touch(paths, key.expose(), self.now()) {
            return (key, Ok(()));
        }
        let packed = context::pack(partial.as_ref().unwrap_or(&context.env), folder);
        let stored = packed.and_then(|packed| sealed::store(paths, key.expose(), packed));
        (key, stored)
    }

    /// The context of a request, if it is live, under the grant's policy. `in_url` is the key that
    /// the request has.
    pub fn live(&self, grant: &Grant, in_url: Option<&str>) -> Option<Rc<Supply>> {
        let name = key_of(grant, in_url).unwrap_or(grant.selector());
        Some(self.given.borrow().get(name)?.under(grant.policy.as_ref()))
    }

    /// The same, brought back if need be.
    pub async fn of(&self, grant: &Grant, in_url: Option<&str>) -> Result<Rc<Supply>> {
        if let Some(supply) = self.live(grant, in_url) {
            return Ok(supply);
        }
        let (key, paths) = (key_of(grant, in_url), self.own.paths());
        let context = match key {
            Some(key) => Context::unpack(&sealed::open(paths, key, self.now())?, paths)?,
            None => self.stand_in(grant)?,
        };
        let supply = self.enter(context).await?;
        self.remember(key.unwrap_or(grant.selector()), &supply);
        Ok(supply.under(grant.policy.as_ref()))
    }

    /// For a request with no key. A grant of release 0.1 was answered with the daemon's variables,
    /// and still is. No helper runs for any other.
    fn stand_in(&self, grant: &Grant) -> Result<Arc<Context>> {
        let own = self.own.context();
        grant.basis.check_variables(&own.env)?;
        let paths = grant.basis.in_place_of(&own.paths);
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
