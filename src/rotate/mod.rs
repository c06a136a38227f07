//! Rotation of long-term keys: the command, what it records, and the daemon's part in it.

pub mod command;
mod iam;
pub mod journal;
pub mod key_ages;
pub mod mfa_handover;
pub mod reminders;
