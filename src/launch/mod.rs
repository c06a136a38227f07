//! What `env` and `exec` give a program.

pub mod exports;
mod open;
pub mod syntax;

pub use open::Open;
