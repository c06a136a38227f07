//! `--bare`: programs read the user's own files, so nothing in those may beat the endpoint.

use std::path::Path;

use crate::client::signer::boto_files_with_keys;
use crate::model::{Problem, Result};
use crate::platform::{Env, Paths, file};
use crate::profile;

/// What SDKs take before the endpoint, when no profile is named.
pub enum Rival {
    DefaultProfile(String),
    BotoFile(String),
}

impl Rival {
    pub fn message(&self) -> &str {
        let (Self::DefaultProfile(message) | Self::BotoFile(message)) = self;
        message
    }
}

fn default_source(path: &Path, kind: profile::File, paths: &Paths) -> Option<Rival> {
    let bytes = file::read(path).ok()??;
    let (header, key, line) = profile::default_source(&bytes, kind)?;
    let place = paths.show(path);
    Some(Rival::DefaultProfile(format!(
        "{header} has {key} ({place}:{line}), which SDKs prefer to credkeep's endpoint"
    )))
}

/// `paths` are the files that a program with these variables reads.
pub fn rivals(env: &Env, paths: &Paths) -> Vec<Rival> {
    let files = [
        (&paths.aws_credentials, profile::File::Credentials),
        (&paths.aws_config, profile::File::Config),
    ];
    let default = files.into_iter().find_map(|(path, kind)| default_source(path, kind, paths));
    let boto = boto_files_with_keys(env, paths).map(|path| {
        let path = paths.show(&path);
        Rival::BotoFile(format!(
            "{path} has keys, which boto3 and the AWS CLI prefer to credkeep's endpoint"
        ))
    });
    default.into_iter().chain(boto).collect()
}

pub fn check(env: &Env, paths: &Paths) -> Result<()> {
    // JS v2 and Java v1 read this file whatever the variables say.
    let usual = paths.home.join(".aws").join("credentials");
    let of_usual = || default_source(&usual, profile::File::Credentials, paths);
    match rivals(env, paths).into_iter().next().or_else(of_usual) {
        None => Ok(()),
        Some(rival) => Err(Problem::invalid(
            format!("--bare cannot be used: {}", rival.message()),
            "move that to a named profile, or add --keys, or use --bare=false",
        )),
    }
}
