//! Workspaces: what each project has selected, and whether it can reach AWS.

pub mod accounts;
pub mod choice;
pub mod machine;
mod selections;

pub use selections::{Selection, Selections};
