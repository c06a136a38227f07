//! What `env` and `exec` give a program.

pub mod bare;
pub mod by_file;
pub mod exports;
mod narrowing;
mod open;
pub mod program;
pub mod remote;
pub mod syntax;

pub use narrowing::Narrowing;
pub use open::{Open, Options};
