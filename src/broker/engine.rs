//! The state that all callers share: the cache, the open store, MFA codes, waiting terminals.

use std::cell::{Cell, RefCell};
use std::path::PathBuf;
use std::rc::{Rc, Weak};
use std::sync::Arc;

use foldhash::HashMap;
use tokio::sync::{mpsc, oneshot, watch};

use super::kept_sessions::{self, KeptSessions};
use super::live_context::{LiveContext, Order, Ordered, Orders};
use crate::cache::{self, Cache};
use crate::model::{Credentials, Plan, Result, Secret, Time};
use crate::platform::{Clock, Context};
use crate::resolve::{
    Codes, Gates, Http, Loops, Resolver, Sessions, SignInFiles, WaitingTerminals,
};
use crate::rotate::key_ages::fingerprint;
use crate::rotate::mfa_handover::MfaHandover;
use crate::settings::Settings;
use crate::store::open_store::OpenStore;

pub type Events = mpsc::UnboundedReceiver<cache::Event>;

pub struct Engine {
    pub clock: Clock,
    pub cache: Rc<Cache>,
    pub store: Rc<OpenStore>,
    pub terminals: Rc<WaitingTerminals>,
    pub codes: Rc<Codes>,
    pub mfa_handover: MfaHandover,
    pub kept_sessions: KeptSessions,
    pub sign_ins: Rc<SignInFiles>,
    pub loops: Rc<Loops>,
    pub http: Rc<Http>,
    gates: Rc<Gates>,
    sessions: Rc<Sessions>,
    /// Ticks when a catalog or the cache has changed.
    pub changed: watch::Sender<()>,
    /// Calls under way from a person who will see a due login for themselves.
    pub watching_people: Cell<usize>,
    /// By the path of their file.
    settings: RefCell<HashMap<PathBuf, Arc<Settings>>>,
    /// By key id: until when some program may hold these long-term keys.
    leases: RefCell<HashMap<Secret, Time>>,
    orders: mpsc::UnboundedSender<Ordered>,
}

impl Engine {
    pub fn new(clock: Clock) -> Result<(Rc<Self>, Orders, Events)> {
        let http = Http::new(clock.clone())?.into();
        let (orders, order_queue) = mpsc::unbounded_channel();
        let (events, event_queue) = mpsc::unbounded_channel();
        let engine = Rc::new_cyclic(|engine: &Weak<Self>| {
            let engine = engine.clone();
            let resolve: cache::Resolve = Box::new(move |plan, context, source| {
                let engine = engine.upgrade();
                Box::pin(async move {
                    let Some(engine) = engine else { return std::future::pending().await };
                    engine.step(&plan, context, source.as_ref().map(|held| &held.credentials)).await
                })
            });
            let cache = Cache::new(clock.clone(), resolve, events);
            let (store, terminals, codes, mfa_handover, sign_ins, loops) = Default::default();
            let (gates, sessions, changed, watching_people, settings, leases) = Default::default();
            Self {
                clock,
                cache,
                store,
                terminals,
                codes,
                mfa_handover,
                kept_sessions: KeptSessions::default(),
                sign_ins,
                loops,
                http,
                gates,
                sessions,
                changed,
                watching_people,
                settings,
                leases,
                orders,
            }
        });
        Ok((engine, order_queue, event_queue))
    }

    async fn step(
        &self,
        plan: &Plan,
        context: Arc<Context>,
        source: Option<&Credentials>,
    ) -> Result<Credentials> {
        let resolver = self.resolver(context);
        let handed =
            source.and_then(|source| self.mfa_handover.take(plan, source, self.clock.now()));
        let is_handed = handed.is_some();
        let fetch = async {
            match handed {
                Some(session) => Ok(session),
                None => resolver.step(plan, source).await,
            }
        };
        let to_keep = source.filter(|_| resolver.settings.seals_sign_ins == Ok(true));
        let Some(name) = to_keep.and_then(|source| kept_sessions::file_name(plan, source)) else {
            return fetch.await;
        };
        // A renewal, or a person with a code, wants a newer session than the kept one.
        let is_held = self.cache.report(plan).is_some_and(|it| it.held.is_some());
        let may_do = !is_handed && !is_held && !self.codes.is_offered(plan.key());
        Box::pin(self.kept_sessions.get(&resolver, plan, &name, may_do, fetch)).await
    }

    pub fn resolver(&self, context: Arc<Context>) -> Rc<Resolver> {
        Rc::new(Resolver {
            settings: self
                .settings
                .borrow()
                .get(&context.paths.settings)
                .cloned()
                .unwrap_or_default(),
            context,
            clock: self.clock.clone(),
            http: self.http.clone(),
            gates: self.gates.clone(),
            terminals: self.terminals.clone(),
            store: self.store.clone(),
            codes: self.codes.clone(),
            sign_ins: self.sign_ins.clone(),
            loops: self.loops.clone(),
            sessions: self.sessions.clone(),
        })
    }

    pub fn note_settings(&self, path: PathBuf, settings: Arc<Settings>) {
        self.settings.borrow_mut().insert(path, settings);
    }

    pub fn note_lease(&self, key_id: &Secret, end: Time, now: Time) {
        let mut leases = self.leases.borrow_mut();
        match leases.get_mut(key_id) {
            Some(last) => *last = end.max(*last),
            None => {
                leases.retain(|_, last| now < *last);
                leases.insert(key_id.clone(), end);
            }
        }
    }

    /// For the key with this fingerprint.
    pub fn last_lease(&self, key: &str) -> Option<Time> {
        self.leases.borrow().iter().find(|(id, _)| fingerprint(id) == key).map(|(_, end)| *end)
    }

    /// Returns when the task that loads files has carried it out.
    pub async fn order(&self, live: &Rc<LiveContext>, order: Order) {
        let (done, wait) = oneshot::channel();
        if self.orders.send((live.clone(), order, done)).is_ok() {
            let _ = wait.await;
        }
    }
}
