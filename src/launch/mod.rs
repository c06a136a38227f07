//! What `env` and `exec` give a program.

pub mod exports;
mod open;

pub use open::Open;
