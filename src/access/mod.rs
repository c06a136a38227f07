//! Who may fetch what, and the record of who did.

pub mod audit;
mod grants;

pub use audit::Audit;
pub use grants::{Grant, Grants, Purpose, Scope};
