//! Who may fetch what, and the record of who did.

pub mod audit;
mod grants;
mod issued_for;
pub mod sealed;
pub mod widening;

pub use audit::Audit;
pub use grants::{ContextKey, Grant, GrantKind, Grants, Scope};
pub use issued_for::IssuedFor;
