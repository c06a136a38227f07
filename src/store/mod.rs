//! The store: long-term keys and secrets, in the OS keyring or in one encrypted file.

pub mod command;
pub mod envelope;
pub mod index;
pub mod keys;
pub mod open_store;
pub mod store_file;
