//! Carries out one step of a plan. Nothing here caches credentials or prompts.

pub mod aws;
pub mod cli_cache;
pub mod codeartifact;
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
mod narrow;
mod oauth;
pub mod presign;
pub mod process;
mod proxy;
pub mod sealing;
mod sign_in_file;
pub mod sso;
mod stderr;
pub mod sts;
pub mod terminals;
mod transport;
mod trust;

use std::rc::Rc;
use std::sync::Arc;

use crate::model::step::Step;
use crate::model::{Credentials, Plan, Problem, Result};
use crate::platform::{Clock, Context};
use crate::settings::Settings;
use crate::store::open_store::OpenStore;
pub use {
    gates::Gates, helper::Sessions, http::Http, loops::Loops, metadata::DAEMON_HEADER, mfa::Codes,
    sign_in_file::SignInFiles, terminals::WaitingTerminals,
};

/// All that a step needs besides its plan. It is made for each use, and owns no state: the broker's
/// engine lends it that.
#[derive(Clone)]
pub struct Resolver {
    pub context: Arc<Context>,
    pub settings: Arc<Settings>,
    pub clock: Clock,
    pub http: Rc<Http>,
    pub gates: Rc<Gates>,
    pub terminals: Rc<WaitingTerminals>,
    pub store: Rc<OpenStore>,
    pub codes: Rc<Codes>,
    pub sign_ins: Rc<SignInFiles>,
    pub loops: Rc<Loops>,
    pub sessions: Rc<Sessions>,
}

impl Resolver {
    /// For a command that calls AWS itself, and shares nothing.
    pub fn alone(context: Arc<Context>, clock: Clock) -> Result<Rc<Self>> {
        let http = Http::new(clock.clone())?.into();
        let (settings, gates, terminals, store, codes, sign_ins, loops, sessions) =
            Default::default();
        Ok(Rc::new(Self {
            context,
            settings,
            clock,
            http,
            gates,
            terminals,
            store,
            codes,
            sign_ins,
            loops,
            sessions,
        }))
    }

    /// The last step of `plan`, given the credentials of the steps before it.
    pub async fn step(
        self: &Rc<Self>,
        plan: &Plan,
        source: Option<&Credentials>,
    ) -> Result<Credentials> {
        // Each step is boxed, so that a flight holds the memory of its own step only.
        match (plan.step(), source) {
            (Step::Keys(keys), _) => Box::pin(keys::plain(self, plan, keys)).await,
            (Step::Stored(item), _) => Box::pin(keys::stored(self, plan, item)).await,
            (Step::Process(step), _) => Box::pin(helper::credentials(self, plan, step)).await,
            (Step::Sso(step), _) => Box::pin(sso::role(self, plan, step)).await,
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
            (Step::Narrow(step), Some(source)) => {
                Box::pin(narrow::credentials(self, plan, step, source)).await
            }

            (_, None) => Err(Problem::invalid("a hop has no source", "report this as a bug")),
        }
    }
}
