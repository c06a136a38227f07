//! Who may fetch what, and the record of who did.

pub mod audit;
mod basis;
mod grants;
pub mod sealed;

pub use audit::Audit;
pub use basis::Basis;
pub use grants::{ContextKey, Grant, Grants, Purpose, Scope};
