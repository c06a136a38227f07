//! Who may fetch what, and the record of who did.

pub mod audit;
mod basis;
mod grants;

pub use audit::Audit;
pub use basis::Basis;
pub use grants::{Grant, Grants, Purpose, Scope};
