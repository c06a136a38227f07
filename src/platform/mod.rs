//! The operating system: paths, private files, sockets, the clock, the keyring.
//! Code that differs between systems is under `os/` and nowhere else.

pub mod cipher;
mod clock;
pub mod context;
pub mod env;
pub mod expand;
pub mod file;
pub mod keyring;
mod noise;
pub mod notices;
pub mod os;
mod paths;
mod privacy;
pub mod random;
pub mod socket;
pub mod state;
pub mod user_file;

pub use clock::Clock;
pub use context::Context;
pub use env::Env;
pub use paths::Paths;
