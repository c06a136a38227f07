//! Whether direnv has said who signs here. It undoes that on leaving, by putting back what it found, so
//! the variables must not change under it.

use std::collections::BTreeMap;

use base64::prelude::{BASE64_URL_SAFE, Engine};
use serde::Deserialize;
use serde::de::IgnoredAny;

use crate::platform::Env;
use crate::platform::env::{CONTAINER_VARIABLES, FILE_VARIABLES, OVERRIDING_VARIABLES};

const LARGEST: usize = 16 << 20;

/// `DIRENV_DIFF`: the variables that an `.envrc` changed, as they were and as they are.
#[derive(Deserialize)]
struct Diff {
    p: BTreeMap<String, IgnoredAny>,
    n: BTreeMap<String, IgnoredAny>,
}

fn diff(env: &Env) -> Option<Diff> {
    let packed = BASE64_URL_SAFE.decode(env.get("DIRENV_DIFF")?).ok()?;
    let json = miniz_oxide::inflate::decompress_to_vec_zlib_with_limit(&packed, LARGEST).ok()?;
    serde_json::from_slice(&json).ok()
}

pub fn sets_identity(env: &Env) -> bool {
    let mut names =
        OVERRIDING_VARIABLES.into_iter().chain(CONTAINER_VARIABLES).chain(FILE_VARIABLES);
    diff(env).is_some_and(|diff| names.any(|it| diff.p.contains_key(it) || diff.n.contains_key(it)))
}
