//! What a person reads and types.

pub mod menu;
pub mod output;
pub mod profiles;
pub mod prompt;
