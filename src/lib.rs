//! A local daemon that keeps AWS credentials fresh and serves them to any SDK.
//!
//! The product is the `credkeep` binary. docs/architecture.md describes the modules; imports point
//! down this list. `rotate::command` and `store::command` run in a command, and stand above `client`.

#![cfg_attr(
    test,
    allow(clippy::disallowed_methods, reason = "a test has no event loop to keep free")
)]

mod cli;

mod setup;

mod agent;
mod container;
mod doctor;
mod each;
mod import;
mod switch;

mod launch;

mod person;

mod client;

mod service;
mod terminal;

mod daemon;

mod server;

mod broker;

mod access;

mod workspace;

mod signer;

mod cache;

mod rotate;

mod resolve;

mod source;

mod store;

mod settings;

mod profile;

mod platform;

mod model;

#[cfg(fuzzing)]
pub mod fuzz;

/// Runs the command line, and returns its exit code.
pub fn run() -> std::process::ExitCode {
    cli::run()
}
