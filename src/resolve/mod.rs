//! Carries out one step of a plan. Nothing here caches credentials or prompts.

pub mod aws;
pub mod console_login;
mod gates;
mod http;
pub mod keys;
mod loops;
mod metadata;
mod mfa;
mod oauth;
pub mod process;
mod sign_in_file;
pub mod sso;
pub mod sts;

use std::cell::Cell;
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use crate::model::step::Step;
use crate::model::{Credentials, Kind, Plan, Problem, Result};
use crate::platform::{Clock, Env, Paths, random};
pub use metadata::DAEMON_HEADER;

pub struct Resolver {
    pub clock: Clock,
    pub env: Arc<Env>,
    pub paths: Arc<Paths>,
    /// Sent with metadata requests, so that the daemon knows one of its own when it comes back.
    pub instance: String,
    pub process_timeout: Cell<Duration>,
    pub http: http::Http,
    pub loops: loops::Loops,
    pub codes: mfa::Codes,
    pub sign_ins: sign_in_file::SignInFiles,
    gates: gates::Gates,
    processes: tokio::sync::Semaphore,
}

impl Resolver {
    pub fn new(env: Arc<Env>, paths: Arc<Paths>, clock: Clock) -> Result<Rc<Self>> {
        Ok(Rc::new(Self {
            http: http::Http::new(clock.clone()),
            clock,
            env,
            paths,
            instance: random::hex(8)?,
            process_timeout: Cell::new(Duration::from_secs(60)),
            loops: Default::default(),
            codes: Default::default(),
            gates: Default::default(),
            sign_ins: Default::default(),
            processes: tokio::sync::Semaphore::new(process::AT_ONCE),
        }))
    }

    /// The last step of `plan`, given the credentials of the steps before it.
    pub async fn step(
        self: &Rc<Self>,
        plan: &Plan,
        source: Option<&Credentials>,
    ) -> Result<Credentials> {
        let key = plan.key();
        // Each step is boxed, so that a flight holds the memory of its own step only.
        match (plan.step(), source) {
            (Step::Keys(keys), _) => Box::pin(keys::plain(keys)).await,
            (Step::Stored(item), _) => Box::pin(keys::stored(item)).await,
            (Step::Process(step), _) => Box::pin(process::credentials(self, key, step)).await,
            (Step::Sso(step), _) => Box::pin(sso::role(self, step)).await,
            (Step::ConsoleLogin(step), _) => Box::pin(console_login::credentials(self, step)).await,
            (Step::WebIdentity(step), _) => Box::pin(sts::web_identity(self, step)).await,
            (Step::Instance { endpoint }, _) => Box::pin(metadata::instance(self, endpoint)).await,
            (Step::Container(step), _) => Box::pin(metadata::container(self, step)).await,
            (Step::Session(step), Some(source)) => {
                Box::pin(sts::session(self, key, step, source)).await
            }
            (Step::AssumeRole(step), Some(source)) => {
                Box::pin(sts::assume_role(self, key, step, source)).await
            }
            (Step::RequireMfa, Some(source)) if source.mfa_serial.is_some() => Ok(source.clone()),
            (Step::RequireMfa, Some(_)) => Err(Problem::new(
                Kind::Refused,
                "its mfa_serial cannot be honoured: its process gives temporary credentials",
                "move mfa_serial to a profile that assumes a role from this one, or remove it",
            )),
            (_, None) => Err(Problem::invalid("a hop has no source", "report this as a bug")),
        }
    }
}
