//! Carries out one step of a plan. Nothing here caches credentials or prompts.

pub mod aws;
pub mod cli_cache;
pub mod console_login;
pub mod ecr;
pub mod federation;
mod gates;
pub mod helper;
mod http;
pub mod keys;
mod loops;
mod metadata;
mod mfa;
mod oauth;
pub mod presign;
pub mod process;
mod sign_in_file;
pub mod sso;
mod stderr;
pub mod sts;
pub mod terminals;
mod transport;
mod trust;

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::path::PathBuf;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use crate::model::step::Step;
use crate::model::{Credentials, Plan, Problem, Result};
use crate::platform::{Clock, Context, random};
use crate::rotate::mfa_handover;
use crate::store::open_store;
pub use metadata::DAEMON_HEADER;

/// Resolves as one caller would.
pub struct Resolver {
    pub context: Arc<Context>,
    common: Rc<Common>,
}

/// What the resolvers of all callers have between them.
pub struct Common {
    pub clock: Clock,
    /// Sent with metadata requests, so that the daemon knows one of its own when it comes back.
    pub instance: String,
    /// The setting `process_timeout`, by the path of the settings file.
    pub process_timeouts: RefCell<BTreeMap<PathBuf, Duration>>,
    pub http: http::Http,
    pub terminals: terminals::WaitingTerminals,
    sessions: helper::Sessions,
    pub mfa_handover: mfa_handover::MfaHandover,
    pub store: open_store::OpenStore,
    pub loops: loops::Loops,
    pub codes: mfa::Codes,
    pub sign_ins: sign_in_file::SignInFiles,
    gates: gates::Gates,
    processes: tokio::sync::Semaphore,
}

impl std::ops::Deref for Resolver {
    type Target = Common;

    fn deref(&self) -> &Common {
        &self.common
    }
}

impl Resolver {
    pub fn new(context: Arc<Context>, clock: Clock) -> Result<Rc<Self>> {
        let common = Common {
            http: http::Http::new(clock.clone()),
            clock,
            instance: random::hex(8)?,
            process_timeouts: Default::default(),
            terminals: Default::default(),
            sessions: Default::default(),
            mfa_handover: Default::default(),
            store: Default::default(),
            loops: Default::default(),
            codes: Default::default(),
            gates: Default::default(),
            sign_ins: Default::default(),
            processes: tokio::sync::Semaphore::new(process::AT_ONCE),
        };
        Ok(Rc::new(Self { context, common: Rc::new(common) }))
    }

    pub fn within(&self, context: Arc<Context>) -> Rc<Self> {
        Rc::new(Self { context, common: self.common.clone() })
    }

    fn process_timeout(&self) -> Duration {
        let set = self.process_timeouts.borrow().get(&self.context.paths.settings).copied();
        set.unwrap_or(Duration::from_secs(60))
    }

    /// The last step of `plan`, given the credentials of the steps before it.
    pub async fn step(
        self: &Rc<Self>,
        plan: &Plan,
        source: Option<&Credentials>,
    ) -> Result<Credentials> {
        if let Some(session) =
            source.and_then(|it| self.mfa_handover.take(plan, it, self.clock.now()))
        {
            return Ok(session);
        }
        // Each step is boxed, so that a flight holds the memory of its own step only.
        match (plan.step(), source) {
            (Step::Keys(keys), _) => Box::pin(keys::plain(self, plan, keys)).await,
            (Step::Stored(item), _) => Box::pin(keys::stored(self, plan, item)).await,
            (Step::Process(step), _) => Box::pin(helper::credentials(self, plan, step)).await,
            (Step::Sso(step), _) => Box::pin(sso::role(self, step)).await,
            (Step::ConsoleLogin(step), _) => Box::pin(console_login::credentials(self, step)).await,
            (Step::WebIdentity(step), _) => Box::pin(sts::web_identity(self, plan, step)).await,
            (Step::Instance { endpoint }, _) => Box::pin(metadata::instance(self, endpoint)).await,
            (Step::Container(step), _) => Box::pin(metadata::container(self, step)).await,
            (Step::Session(step), Some(source)) => {
                Box::pin(sts::session(self, plan, step, source)).await
            }
            (Step::AssumeRole(step), Some(source)) => {
                Box::pin(sts::assume_role(self, plan, step, source)).await
            }
            (Step::Narrow(step), Some(source)) => Box::pin(sts::narrow(self, step, source)).await,

            (_, None) => Err(Problem::invalid("a hop has no source", "report this as a bug")),
        }
    }
}
