//! Plain values that every other layer shares. Nothing here does I/O.

pub mod arn;
pub mod call;
pub mod console;
pub mod control;
mod credentials;
mod id;
pub mod plan;
pub mod policy;
pub mod policy_text;
mod problem;
pub mod region;
pub mod registry;
pub mod route;
mod secret;
pub mod shell_syntax;
pub mod signer;
pub mod step;
pub mod text;
mod time;
pub mod token;
pub mod trust_policy;
pub mod words;

pub use credentials::Credentials;
pub use id::Id;
pub use plan::Plan;
pub use policy::Policy;
pub use problem::{Kind, Need, Problem, Refusal, Remedy, Result};
pub use secret::Secret;
pub use time::Time;

pub const VERSION: &str = env!("CARGO_PKG_VERSION");
