//! Asks who an SDK in this shell signs as. It never starts the daemon, and never calls AWS.

use std::net::{Ipv4Addr, TcpStream};
use std::time::Duration;

use super::{Shell, answer_from_files, connect};
use crate::model::call::{self, Call};
use crate::model::control::CREDENTIALS_FILE;
use crate::model::signer::{Daemon, Signer, Variables};
use crate::model::{Result, Secret, Time, text};
use crate::platform::env::*;
use crate::platform::{Env, Paths, file, os};
use crate::profile::{self, keys};
use crate::terminal::output;

/// A prompt waits no longer for the daemon.
const PROMPT_PATIENCE: Duration = Duration::from_millis(200);

/// The URL that `grant --format` gave, so that it can be told from a stale one of `env`'s.
pub const GRANTED_URL: &str = "CREDKEEP_GRANTED_URL";

pub fn has_granted_url(env: &Env) -> bool {
    env.get(GRANTED_URL).is_some_and(|url| env.get(CONTAINER_URI) == Some(url))
}

/// Such a URL, where it leads to another daemon than this user's on this machine.
pub fn forwarded_url(shell: &Shell) -> Option<url::Url> {
    let url = shell.actual.get(CONTAINER_URI).filter(|_| has_granted_url(&shell.actual))?;
    let url = url::Url::parse(url).ok().filter(text::is_loopback)?;
    (url.port() != crate::daemon::kept_port(&shell.paths).ok().flatten()).then_some(url)
}

/// botocore prefers these to the endpoint.
pub fn boto_files_with_keys(
    env: &Env,
    paths: &Paths,
) -> impl Iterator<Item = std::path::PathBuf> + use<> {
    let files = env.expanded("BOTO_CONFIG").map_or_else(
        || vec![paths.home.join(".boto"), "/etc/boto.cfg".into()],
        |path| vec![paths.expand(&path)],
    );
    files.into_iter().filter(|path| {
        let Ok(Some(bytes)) = file::read(path) else { return false };
        let sections = profile::parse(&[], &bytes).profiles;
        sections.get("Credentials").is_some_and(|it| it.given(keys::ACCESS_KEY_ID).is_some())
    })
}

pub fn variables(shell: &Shell) -> Variables {
    let env = &shell.actual;
    let text = |name| env.get(name).map(String::from);
    let file_name = |path: &std::path::Path| Some(path.file_name()?.to_str()?.to_owned());
    let generated_config = || {
        let selector = file_name(env.client_dir("AWS_CONFIG_FILE")?)?;
        Some((selector, file_name(env.get("AWS_CONFIG_FILE")?.as_ref())?))
    };
    let hidden = env.client_dir("AWS_SHARED_CREDENTIALS_FILE").map(|it| it.join(CREDENTIALS_FILE));
    // Most SDKs prefer the file to the variable.
    let token = match env.get_os(CONTAINER_TOKEN_FILE) {
        Some(path) => file::read(path.as_ref())
            .ok()
            .flatten()
            .map(|it| Secret::new(String::from_utf8_lossy(&it))),
        None => env.get(CONTAINER_TOKEN).map(Secret::new),
    };
    let has_metadata =
        env.get("AWS_EC2_METADATA_DISABLED").and_then(text::parse_bool) != Some(true);
    Variables {
        access_key_id: env.get("AWS_ACCESS_KEY_ID").map(Secret::new),
        has_secret_key: env.get("AWS_SECRET_ACCESS_KEY").is_some(),
        keys_are_exported: env.is_exported("AWS_ACCESS_KEY_ID"),
        keys_expire: env.get("AWS_CREDENTIAL_EXPIRATION").and_then(Time::parse),
        profile: text("AWS_PROFILE"),
        default_profile: text("AWS_DEFAULT_PROFILE"),
        generated_config: generated_config(),
        file_folder: env.file_folder(),
        credentials_are_hidden: hidden.is_some(),
        web_identity_role: env.get("AWS_WEB_IDENTITY_TOKEN_FILE").and(text("AWS_ROLE_ARN")),
        boto_file_has_keys: boto_files_with_keys(env, &shell.paths).next().is_some(),
        has_relative_uri: env.get("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI").is_some(),
        url: env.get(CONTAINER_URI).map(Secret::new),
        token,
        url_is_forwarded: forwarded_url(shell).is_some(),
        is_refused_by_guard: os::READS_OTHERS_VARIABLES && env.names_another_profile(),
        metadata_port: loopback_port(env, "AWS_EC2_METADATA_SERVICE_ENDPOINT")
            .filter(|_| has_metadata),
        region: REGION_VARIABLES.into_iter().find_map(text),
        daemon: Daemon::Answering,
    }
}

fn loopback_port(env: &Env, name: &str) -> Option<u16> {
    url::Url::parse(env.get(name)?).ok().filter(text::is_loopback)?.port()
}

fn question(shell: &Shell, daemon: Daemon) -> call::WhoAmI {
    call::WhoAmI {
        variables: Variables { daemon, ..variables(shell) },
        folder: shell.folder().ok(),
    }
}

/// A socket unit holds the port while no daemon runs, and starts one for the first request.
fn is_port_held(shell: &Shell) -> bool {
    let kept = crate::daemon::kept_port(&shell.paths).ok().flatten();
    let port = loopback_port(&shell.actual, CONTAINER_URI).filter(|port| Some(*port) == kept);
    port.is_some_and(|port| {
        TcpStream::connect_timeout(&(Ipv4Addr::LOCALHOST, port).into(), PROMPT_PATIENCE).is_ok()
    })
}

fn ask<C: Call<Reply = Signer>>(
    shell: &Shell,
    call: impl Fn(call::WhoAmI) -> C,
    limit: Option<Duration>,
) -> Result<Signer> {
    let daemon = match connect(shell)? {
        Some(mut connection) => {
            match connection.call(shell, &call(question(shell, Daemon::Answering)), limit) {
                Ok(signer) => return Ok(signer),
                Err(_) => Daemon::Silent,
            }
        }
        None if is_port_held(shell) => Daemon::Silent,
        None => Daemon::Down,
    };
    answer_from_files(shell, &question(shell, daemon))
}

pub fn who_signs(shell: &Shell) -> Result<Signer> {
    ask(shell, |question| question, super::PROMPTLY)
}

pub fn for_prompt(shell: &Shell) -> Result<Signer> {
    ask(shell, call::Prompt, Some(PROMPT_PATIENCE))
}

/// For a command that has acted on `id`.
pub fn note_unless_it_signs(shell: &Shell, id: &crate::model::Id) {
    if let Some(note) = who_signs(shell).ok().and_then(|signer| signer.unless_it_is(id)) {
        output::note(note);
    }
}
