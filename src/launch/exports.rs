//! The variables that point SDKs at the daemon.

use std::ffi::{OsStr, OsString};
use std::process::Command;

use crate::client::Shell;
use crate::client::signer::boto_files_with_keys;
use crate::model::Result;
use crate::model::control::{self, Client, Keys};
use crate::platform::Env;
use crate::platform::env::*;
use crate::platform::state::Stored;
use crate::workspace::{Selection, Selections};

#[derive(Clone)]
pub enum Change {
    Set(OsString),
    Unset,
    /// Takes the value that another variable had before the changes, so no secret is printed.
    Copy(String),
}

pub type Changes = Vec<(String, Change)>;

pub fn set(name: &str, value: impl Into<OsString>) -> (String, Change) {
    (name.into(), Change::Set(value.into()))
}

/// The variables as they would be after the changes.
pub fn applied(changes: &Changes, before: &Env) -> Env {
    let mut env = before.clone();
    for (name, change) in changes {
        match change {
            Change::Set(value) => env.set(name, value),
            Change::Unset => env.remove(name),
            Change::Copy(from) => env.set(name, before.exact(from).unwrap_or_default()),
        }
    }
    env
}

pub fn give_to(command: &mut Command, shell: &Shell, client: &Client) {
    apply_to(command, shell, to_use(shell, client));
}

pub fn apply_to(command: &mut Command, shell: &Shell, changes: Changes) {
    for (name, change) in changes {
        match change {
            Change::Set(value) => command.env(name, value),
            Change::Unset => command.env_remove(name),
            Change::Copy(from) => command.env(name, shell.actual.exact(&from).unwrap_or_default()),
        };
    }
}

fn unset_if_set(shell: &Shell, name: &str) -> Option<(String, Change)> {
    shell.actual.get_os(name).map(|_| (name.into(), Change::Unset))
}

/// The folder's selection, after the text that stands for it in `SEEN`.
pub fn selection_here(shell: &Shell) -> Result<(String, Option<Selection>)> {
    let selections = Selections::load(&shell.paths)?;
    let here = shell.folder().ok().and_then(|folder| selections.nearest(&folder));
    Ok(here.map_or(("none".into(), None), |(folder, it)| {
        let region = it.region.as_deref().unwrap_or_default();
        (format!("{} {region} {}", it.id.as_str(), folder.display()), Some(it.clone()))
    }))
}

/// So that in `cd shop && credkeep switch lab`, the next prompt does not switch to the folder's.
fn folder_is_seen(shell: &Shell) -> Option<(String, Change)> {
    let before = shell.actual.get(SEEN)?;
    selection_here(shell).ok().filter(|(now, _)| now != before).map(|(now, _)| set(SEEN, now))
}

fn of_keys(keys: &Keys) -> Changes {
    let mut changes = vec![
        set("AWS_ACCESS_KEY_ID", keys.access_key_id.expose()),
        set("AWS_SECRET_ACCESS_KEY", keys.secret_access_key.expose()),
    ];
    changes.extend(keys.session_token.iter().map(|it| set("AWS_SESSION_TOKEN", it.expose())));
    changes.extend(keys.expires.map(|it| set("AWS_CREDENTIAL_EXPIRATION", it.to_string())));
    changes
}

fn of_region(client: &Client) -> impl Iterator<Item = (String, Change)> {
    REGION_VARIABLES.into_iter().map(|name| set(name, &client.region))
}

fn of_endpoint(shell: &Shell, client: &Client) -> Changes {
    let Some((url, token)) = &client.endpoint else { return Vec::new() };
    let mut changes = vec![
        set(CONTAINER_URI, url),
        set(CONTAINER_TOKEN, token.expose()),
        set(CONTAINER_TOKEN_FILE, client.files.dir.join(control::TOKEN_FILE)),
    ];
    // On macOS and Windows, any of these turns the system's proxy off for Python.
    let mut proxies = PROXY_VARIABLES.into_iter().chain(NO_PROXY_VARIABLES);
    if proxies.any(|name| shell.env.get_os(name).is_some()) {
        for name in NO_PROXY_VARIABLES {
            let own = [name].into_iter().chain(NO_PROXY_VARIABLES).find_map(|it| shell.env.get(it));
            changes.push(set(name, with_loopback(own.unwrap_or_default())));
        }
    }
    changes
}

fn with_loopback(hosts: &str) -> String {
    let has = |host: &&str| hosts == "*" || hosts.split(',').any(|it| it.trim() == *host);
    let missing = LOOPBACK_HOSTS.split(',').filter(|host| !has(host));
    [hosts].into_iter().filter(|it| !it.is_empty()).chain(missing).collect::<Vec<_>>().join(",")
}

fn of_files(shell: &Shell, client: &Client) -> Changes {
    let files = &client.files;
    let Some(config) = &files.config else { return Vec::new() };
    let credentials = match files.hides_credentials {
        true => files.dir.join(control::CREDENTIALS_FILE),
        false => shell.paths.aws_credentials.clone(),
    };
    let mut changes = vec![
        set("AWS_CONFIG_FILE", config),
        set("AWS_SHARED_CREDENTIALS_FILE", &credentials),
        set(JAVA_CREDENTIALS_FILE, &credentials),
        set(LOAD_CONFIG, "1"),
    ];
    changes.extend(files.profile.as_ref().map(|name| set("AWS_PROFILE", name)));
    // gsutil keeps its own settings there, so the file is hidden only for its keys.
    if boto_files_with_keys(&shell.env, &shell.paths).next().is_some() {
        changes.push(set("BOTO_CONFIG", files.dir.join(control::BOTO_FILE)));
    }
    changes
}

/// The keys and the region alone, for a file that may be read on another machine.
pub fn to_carry(client: &Client, keys: &Keys) -> Changes {
    of_keys(keys).into_iter().chain(of_region(client)).collect()
}

pub fn to_use(shell: &Shell, client: &Client) -> Changes {
    let mut given = client.keys.as_ref().map_or_else(|| of_endpoint(shell, client), of_keys);
    given.extend(of_files(shell, client));
    given.extend(of_region(client).filter(|_| !client.region_is_in_profile));
    let account = client.account.as_ref().filter(|_| shell.env.get_os(ACCOUNT_ID).is_some());
    given.extend(account.map(|account| set(ACCOUNT_ID, account)));
    let endpoint =
        client.endpoint_url.as_ref().filter(|_| shell.env.get_os(ENDPOINT_URL).is_none());
    given.extend(endpoint.map(|url| set(ENDPOINT_URL, url)));

    let hashes = given.iter().filter_map(|(name, change)| match change {
        Change::Set(value) => Some(export_hash(name, value)),
        _ => None,
    });
    let mut changes = vec![
        set(EXPORTS, hashes.collect::<Vec<_>>().join(",")),
        set(SHELL_DIR, &client.files.dir),
        set(SHELL_REGION, &client.region),
        // A follower has no id of its own.
        if client.followed.is_some() {
            (SHELL_ID.into(), Change::Unset)
        } else {
            set(SHELL_ID, client.id.as_str())
        },
    ];
    match &client.followed {
        Some(folder) => changes.push(set(SHELL_FOLLOWS, folder)),
        None => changes.extend(unset_if_set(shell, SHELL_FOLLOWS)),
    }
    changes.extend(unset_if_set(shell, BEFORE_FOLDER));
    changes.extend(folder_is_seen(shell));
    changes.extend(client.policy.iter().map(|policy| set(SHELL_POLICY, policy.encode())));
    let own = shell.actual.without_exports();
    for name in replaced_variables() {
        let previous = format!("{PREVIOUS}{name}");
        let must_go = OVERRIDING_VARIABLES.contains(&name) || CONTAINER_VARIABLES.contains(&name)
// Beside keys, SDKs would take another account's number for theirs.
|| (name == ACCOUNT_ID && client.keys.is_some());
        let is_given = given.iter().any(|(given, _)| given == name);
        if !is_given && must_go {
            changes.push((name.into(), Change::Unset));
        } else if !is_given {
            changes.extend(change(shell, name, own.exact(name), &previous));
        }
        let kept = own.exact(name).filter(|_| is_given || must_go);
        changes.extend(change(shell, &previous, kept, name));
    }
    changes.extend(given);
    changes
}

/// What gives `name` the user's `value`, unless it has that. `twin` is where a secret is now.
fn change(
    shell: &Shell,
    name: &str,
    value: Option<&OsStr>,
    twin: &str,
) -> Option<(String, Change)> {
    let change = match value {
        _ if shell.actual.exact(name) == value => return None,
        None => Change::Unset,
        Some(_) if may_be_secret(name) || may_be_secret(twin) => Change::Copy(twin.into()),
        Some(value) => Change::Set(value.into()),
    };
    Some((name.into(), change))
}

/// Puts back just what `to_use` replaced.
pub fn to_undo(shell: &Shell) -> Changes {
    let own = shell.actual.without_exports();
    let notes = [SHELL_ID, SHELL_REGION, SHELL_DIR, EXPORTS];
    let mut changes: Changes = notes.map(|name| (name.into(), Change::Unset)).into();
    changes.extend(folder_is_seen(shell));
    changes.extend(
        [SHELL_FOLLOWS, SHELL_POLICY, BEFORE_FOLDER]
            .into_iter()
            .filter_map(|it| unset_if_set(shell, it)),
    );
    for name in replaced_variables() {
        let previous = format!("{PREVIOUS}{name}");
        changes.extend(change(shell, name, own.exact(name), &previous));
        changes.extend(change(shell, &previous, None, name));
    }
    changes
}
