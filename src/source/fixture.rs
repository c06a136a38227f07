//! Catalogs from text, for tests and fuzzing.

use std::sync::Arc;

use super::{Catalog, Inputs};
use crate::platform::{Env, Paths};
use crate::settings::Settings;

pub fn catalog(config: &[u8], credentials: &[u8], settings: &[u8]) -> Catalog {
    let env = Env::of(&[("HOME", "/home/u"), ("AWS_EC2_METADATA_DISABLED", "true")]);
    let Ok(paths) = Paths::new(&env) else { unreachable!("HOME is absolute") };
    let settings = Arc::new(Settings::parse(settings, &"settings".into(), &paths.home));
    let files = [config, credentials].map(|bytes| bytes.to_vec().into());
    Catalog::build(&Inputs { settings, ..Inputs::of_aws_files(env.into(), paths.into(), files) })
}

/// The same cases on every run.
#[cfg(test)]
pub fn seeded(cases: u32) -> proptest::test_runner::Config {
    use proptest::test_runner::{Config, RngSeed};
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}
