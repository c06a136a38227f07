//! Who may fetch what, and the record of who did.

pub mod audit;
mod grant;
mod grants;
mod issued_for;
pub mod sealed;
pub mod widening;

pub use audit::Audit;
pub use grant::{ContextKey, Grant, GrantKind, Scope};
pub use grants::Grants;
pub use issued_for::IssuedFor;
