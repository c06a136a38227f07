//! Rotation of long-term keys: the command, what it records, and the daemon's part in it.

pub mod command;
pub mod heirs;
mod iam;
pub mod journal;
pub mod key_ages;
