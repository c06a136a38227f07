//! Where the keys that are rotated are saved.

use std::path::PathBuf;

use crate::client::Shell;
use crate::model::control::KeyPlace;
use crate::model::{Problem, Result, Secret, Time};
use crate::platform::state::Stored;
use crate::platform::{file, user_file};
use crate::profile::keys::{ACCESS_KEY_ID, SECRET_ACCESS_KEY};
use crate::profile::{self, File, Section, edit};
use crate::rotate::key_ages::{self, KeyAges};
use crate::settings::sections;
use crate::source::Parsed;
use crate::store::command;
use crate::store::index::Index;
use crate::store::keys::StoredKeys;

pub enum SavedKeys {
    Store { item: String },
    Profile { name: String, file: File, path: PathBuf },
}

fn has_key(section: &Section, key_id: &Secret) -> bool {
    section.text(ACCESS_KEY_ID) == Some(key_id.expose())
}

fn stored(shell: &Shell, item: &str) -> Result<Option<StoredKeys>> {
    Ok(command::get(shell, item)?.as_ref().and_then(StoredKeys::parse))
}

/// Each place that has this key. An item that cannot be read draws a warning.
fn copies(shell: &Shell, parsed: &Parsed, key_id: &Secret) -> Result<Vec<String>> {
    let profiles = parsed.profiles().profiles.iter().filter(|(_, it)| has_key(it, key_id));
    let mut found: Vec<_> = profiles.map(|(name, _)| format!("profile:{name}")).collect();
    for item in Index::load(&shell.paths)?.items.into_keys() {
        let content = command::get(shell, &item).unwrap_or_else(|problem| {
            shell.note_once(format!(
                "{item} may have this key too, and cannot be read: {}",
                problem.message
            ));
            None
        });
        let id = content.map(|it| StoredKeys::parse(&it).map_or(it, |keys| keys.access_key_id));
        found.extend((id.as_ref() == Some(key_id)).then_some(item));
    }
    let settings = file::read(&shell.paths.settings)?.unwrap_or_default();
    let sections = sections::read(&settings, &"".into()).into_iter();
    let is_in =
        |it: &sections::Section| it.fields.iter().any(|field| field.plain() == key_id.expose());
    found.extend(sections.filter(is_in).map(|it| format!("{}:{}", it.kind, it.name)));
    Ok(found)
}

fn check_is_alone(shell: &Shell, parsed: &Parsed, here: &str, key_id: &Secret) -> Result<()> {
    let Some(there) = copies(shell, parsed, key_id)?.into_iter().find(|it| it != here) else {
        return Ok(());
    };
    Err(Problem::invalid(
        format!("{there} has the key of {here} too, and would stop working"),
        "keep it in one place; a profile can reach it there with `credential_process = credkeep process PROFILE`",
    ))
}

impl SavedKeys {
    /// With the keys as they are saved, which the daemon's may lag behind. It refuses where new ones
    /// could not be saved, or where another copy would be left with a deleted key.
    pub fn find(shell: &Shell, place: &KeyPlace) -> Result<(Self, StoredKeys)> {
        let inputs = shell.aws_files()?;
        let parsed = Parsed::new(&inputs);
        let key_id = match place {
            KeyPlace::Profile { access_key_id } => access_key_id,
            KeyPlace::Store { item } => {
                let keys = stored(shell, item)?.ok_or_else(|| {
                    Problem::failed(format!("{item} is missing or damaged"), "add its keys again")
                })?;
                check_is_alone(shell, &parsed, item, &keys.access_key_id)?;
                return Ok((Self::Store { item: item.clone() }, keys));
            }
        };
        let holder = parsed.profiles().profiles.iter().find(|(_, it)| has_key(it, key_id));
        let (name, section) = holder.ok_or_else(changed)?;
        check_is_alone(shell, &parsed, &format!("profile:{name}"), key_id)?;
        let secret = section.get(SECRET_ACCESS_KEY).ok_or_else(changed)?;
        let (file, paths) = (secret.spot.file, &shell.paths);
        let path = if file == File::Config { &paths.aws_config } else { &paths.aws_credentials };
        user_file::check_writable(path).map_err(|it| it.within("no new key could be saved"))?;
        let keys = StoredKeys::new(key_id.clone(), secret.value.clone());
        replaced(&file::read(path)?.unwrap_or_default(), file, name, &keys, &keys)?;
        Ok((Self::Profile { name: name.clone(), file, path: path.clone() }, keys))
    }

    pub fn save(&self, shell: &Shell, old: &StoredKeys, new: &StoredKeys) -> Result<()> {
        match self {
            Self::Store { item } if stored(shell, item)?.as_ref() != Some(old) => Err(changed()),
            Self::Store { item } => command::set(shell, item, &new.to_secret()).map(drop),
            Self::Profile { name, file, path } => {
                user_file::edit(path, |bytes| replaced(bytes, *file, name, old, new).map(Some))
            }
        }
    }

    pub fn note_age(&self, shell: &Shell, key_id: &Secret, made: Time) -> Result<()> {
        let name = match self {
            Self::Store { item } => {
                key_ages::name_of(&Index::load(&shell.paths)?.item(item.clone()))
            }
            Self::Profile { .. } => key_ages::fingerprint(key_id),
        };
        KeyAges::record(&shell.paths, name, made)
    }

    pub fn show(&self, shell: &Shell) -> String {
        match self {
            Self::Store { item } => item.clone(),
            Self::Profile { name, path, .. } => format!("[{name}] of {}", shell.paths.show(path)),
        }
    }
}

fn changed() -> Problem {
    Problem::failed("the saved keys changed meanwhile", "run the command again")
}

fn replaced(
    bytes: &[u8],
    file: File,
    name: &str,
    old: &StoredKeys,
    new: &StoredKeys,
) -> Result<Vec<u8>> {
    let parsed =
        if file == File::Config { profile::parse(bytes, &[]) } else { profile::parse(&[], bytes) };
    let replace = |bytes: &[u8], key, old: &Secret, new: &Secret| {
        let line = parsed.profiles.get(name)?.get(key).filter(|it| it.value == *old)?.spot.line;
        edit::replace_value(bytes, line, old.expose(), new.expose())
    };
    let half =
        replace(bytes, ACCESS_KEY_ID, &old.access_key_id, &new.access_key_id).map(file::Bytes::new);
    let whole = half.and_then(|it| {
        replace(&it, SECRET_ACCESS_KEY, &old.secret_access_key, &new.secret_access_key)
    });
    whole.ok_or_else(|| {
        let message = format!(
            "the keys of profile:{name} have changed, or are not on a line each in one file"
        );
        Problem::invalid(message, "write each as key = value, and run the command again")
    })
}
