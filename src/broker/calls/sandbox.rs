//! What a sandbox must hide from an agent: each place where credkeep or an AWS tool keeps a secret.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

use super::Exchange;
use crate::access::Grants;
use crate::model::control::{RunFolder, SandboxPaths};
use crate::model::step::Step;
use crate::model::{Result, Secret, call};
use crate::platform::context::BETWEEN_WORDS;
use crate::platform::env::{CONTAINER_TOKEN_FILE, JAVA_CREDENTIALS_FILE};
use crate::platform::{Context, Paths, expand, file};
use crate::settings::Settings;
use crate::source::Catalog;

/// Below the home folder. They stay there when a variable leads this shell elsewhere.
const USUAL: [&str; 12] = [
    ".aws",
    ".boto",
    ".s3cfg",
    ".awsvault",
    ".granted",
    ".aws-sso",
    ".config/aws-sso",
    ".config/granted",
    ".config/credkeep",
    ".local/state/credkeep",
    ".local/share/keyrings",
    ".local/share/kwalletd",
];
/// Each variable, with what is below its path.
const NAMED: [(&str, &str); 14] = [
    ("AWS_CREDENTIAL_FILE", ""),
    (JAVA_CREDENTIALS_FILE, ""),
    ("AWS_LOGIN_CACHE_DIRECTORY", ""),
    ("AWS_WEB_IDENTITY_TOKEN_FILE", ""),
    (CONTAINER_TOKEN_FILE, ""),
    ("AWS_VAULT_FILE_DIR", ""),
    ("BOTO_CONFIG", ""),
    ("BOTO_PATH", ""),
    ("XDG_CONFIG_HOME", "aws-sso"),
    ("XDG_CONFIG_HOME", "granted"),
    ("XDG_STATE_HOME", "credkeep"),
    ("XDG_RUNTIME_DIR", "credkeep"),
    ("XDG_DATA_HOME", "keyrings"),
    ("XDG_DATA_HOME", "kwalletd"),
];

/// `daemon` has the daemon's own folders, which may not be this shell's.
fn secret_places(context: &Context, catalog: &Catalog, daemon: &Paths) -> Vec<PathBuf> {
    let paths = &context.paths;
    let mut places: Vec<_> = USUAL.iter().map(|it| paths.home.join(it)).collect();
    places.extend(paths.inputs().into_iter().chain(paths.sdk_store.clone()));
    places.extend([daemon.state.clone(), daemon.runtime.clone(), "/etc/boto.cfg".into()]);
    for (name, below) in NAMED {
        let values = context.env.get_os(name).into_iter().flat_map(std::env::split_paths);
        let values = values.map(|it| paths.expand_home(&it.to_string_lossy()).join(below));
        places.extend(values.flat_map(|it| context.places_of(&it)));
    }
    places.extend(catalog.secret_files.iter().cloned());
    for step in catalog.plans().map(|(_, plan)| plan.root().step()) {
        let of_container =
            if let Step::Container(it) = step { it.token_file.as_deref() } else { None };
        let files = [step.token_file(), step.sign_in_file(), of_container];
        places.extend(files.into_iter().flatten().flat_map(|it| context.places_of(it)));
    }
    places
}

/// Where the words of helpers may lead, as to a private key or a passphrase.
fn helpers_words(context: &Context, catalog: &Catalog, settings: &Settings) -> BTreeSet<PathBuf> {
    let of_profiles =
        catalog.plans().flat_map(|(_, plan)| plan.prefixes()).filter_map(|it| it.step().command());
    let commands = of_profiles.chain(&settings.passphrase_command).chain(&settings.prompt_command);
    let arguments = commands.flat_map(|it| &it.arguments).map(Secret::expose);
    let words: BTreeSet<_> = arguments.flat_map(words_of).collect();
    let expanded = |word| expand::path(word, |name| context.env.get(name), |_| None);
    let paths = words.into_iter().map(|word| context.paths.expand_home(&expanded(word)));
    paths.flat_map(|path| context.places_of(&path)).collect()
}

/// An argument may be one path, or a line for a shell.
fn words_of(argument: &str) -> impl Iterator<Item = &str> {
    let quoted = argument.split(['"', '\'']);
    let words =
        quoted.clone().flat_map(|it| it.split(BETWEEN_WORDS)).flat_map(|it| it.split(['@', ',']));
    let all = [argument].into_iter().chain(quoted).chain(words);
    all.map(|it| it.trim_start_matches("file://").trim_start_matches("file:"))
        .filter(|it| !it.is_empty())
}

/// A file that is no program, since the agent may need those.
fn is_data(path: &Path) -> bool {
    let as_program = file::find_program(&path.to_string_lossy(), "".as_ref(), path);
    file::metadata(path).is_some_and(|it| it.is_file()) && as_program.is_none()
}

/// With no entry that another covers. A device, such as /dev/null, holds nothing.
fn outermost(places: impl Iterator<Item = PathBuf>) -> Vec<PathBuf> {
    let all: BTreeSet<PathBuf> = places.map(|it| it.components().collect()).collect();
    let is_covered = |path: &Path| path.ancestors().skip(1).any(|above| all.contains(above));
    all.iter()
        .filter(|it| !is_covered(it) && (!it.starts_with("/dev") || it.starts_with("/dev/shm")))
        .cloned()
        .collect()
}

/// A link's target too, as for a file that is kept among dotfiles.
fn with_targets(places: Vec<PathBuf>) -> Vec<PathBuf> {
    let places: BTreeSet<_> = places.into_iter().collect();
    let mut level: Vec<_> = places.iter().filter(|it| it.ends_with(".aws")).cloned().collect();
    let mut all: Vec<_> = places.iter().cloned().collect();
    // As deep as .aws/sso/cache/TOKEN.json.
    for _ in 0..3 {
        level = level.iter().flat_map(|dir| file::list(dir)).collect();
        all.extend(level.iter().cloned());
    }
    let targets = all.into_iter().map(|it| file::real_path(&it));
    outermost(targets.chain(places.iter().cloned()))
}

impl Exchange {
    pub async fn sandbox(&mut self, call::Sandbox(name): call::Sandbox) -> Result<SandboxPaths> {
        Grants::check_name(&name)?;
        let (context, catalog, own) =
            (self.caller.context(), self.caller.catalog(), self.broker.paths());
        let (mut places, words) = (
            secret_places(context, &catalog, own),
            helpers_words(context, &catalog, &self.caller.settings()),
        );
        let hidden = file::off_the_loop(|| {
            places.extend(words.into_iter().filter(|it| is_data(it)));
            Ok(with_targets(places))
        })
        .await?;

        let of_profiles =
            catalog.entries().iter().filter_map(|it| it.sts.upstream.ca_bundle.as_deref());
        let of_variable = context.env.get_os("AWS_CA_BUNDLE").map(Path::new);
        let bundles = of_profiles.chain(of_variable).flat_map(|it| context.places_of(it));
        let needed = bundles
            .chain([self.broker.client_files.program(), RunFolder::of_name(&own.runtime, &name)]);
        let shown = outermost(
            needed.filter(|it| hidden.iter().any(|above| it.starts_with(above) && it != above)),
        );
        Ok(SandboxPaths { hidden, shown })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_folder_stands_for_all_below_it() {
        let places = ["/h/.aws/sso/x", "/h/.aws/", "/h/.awsvault", "/dev/null", "/dev/shm/keys"];
        let wanted = ["/dev/shm/keys", "/h/.aws", "/h/.awsvault"].map(PathBuf::from);
        assert_eq!(outermost(places.into_iter().map(PathBuf::from)), wanted);
    }
}
