//! Sessions that cost an MFA code, sealed on disk under `sign_in_cache = store`, so that the next
//! daemon asks for none.

use std::cell::RefCell;
use std::collections::{BTreeMap, HashSet};
use std::path::{Path, PathBuf};
use std::sync::Arc;

use serde::{Deserialize, Serialize};
use serde_json::json;
use tokio::sync::{Mutex, OwnedMutexGuard};

use crate::model::call::SealingKey;
use crate::model::plan::Key;
use crate::model::step::Step;
use crate::model::{Credentials, Plan, Result, Secret, Time};
use crate::platform::Paths;
use crate::platform::context::digest_of;
use crate::platform::file::{self, Bytes};
use crate::resolve::{Resolver, sealing};
use crate::store::envelope::{self, Envelope};

const PREFIX: &str = "mfa-";

#[derive(Clone, Serialize, Deserialize)]
pub struct Outline {
    serial: String,
    /// Where the role took the code itself.
    role: Option<String>,
    pub expiry: Time,
    #[serde(skip)]
    pub is_key_in_file: bool,
}

/// What `logout` goes by, on disk and in memory: the device, and the role if that took the code itself.
pub type Owner = (String, Option<String>);

impl Outline {
    fn owner(&self) -> Owner {
        (self.serial.clone(), self.role.clone())
    }
}

pub fn owner_of(step: &Step) -> Option<Owner> {
    Some((step.mfa()?.serial.clone(), role_of(step).map(Into::into)))
}

#[derive(Serialize, Deserialize)]
struct Session {
    access_key_id: Secret,
    secret_access_key: Secret,
    session_token: Option<Secret>,
    expiry: Time,
    account_id: Option<String>,
    role_arn: Option<String>,
    mfa_serial: Option<String>,
}

#[derive(Default)]
pub struct KeptSessions {
    /// What is on disk, for the answers that do no I/O.
    outlines: RefCell<BTreeMap<PathBuf, Outline>>,
    /// The plans whose session is from disk.
    restored: RefCell<HashSet<Key>>,
    disk: Arc<Mutex<()>>,
}

/// The file for a step that sends a code with long-term keys. Temporary ones differ after a
/// restart, and then nothing tells that they are still the same person's.
pub fn file_name(plan: &Plan, source: &Credentials) -> Option<String> {
    let mfa = plan.step().mfa().filter(|_| source.session_token.is_none())?;
    let terms = match plan.step() {
        // Spelt out, since a plan's key may differ in the next release.
        Step::Session(step) => json!([step.partition.id, step.upstream.url]).to_string(),
        _ => plan.key().to_string(),
    };
    let (id, secret) = (source.access_key_id.expose(), source.secret_access_key.expose());
    let digest = digest_of([id, secret, &mfa.serial, &terms].map(str::as_bytes));
    Some(format!("{PREFIX}{}.json", hex::encode(&digest[..16])))
}

fn role_of(step: &Step) -> Option<&str> {
    step.role().map(|role| role.arn.as_str())
}

fn read(path: &Path) -> Option<Envelope> {
    Envelope::parse(path, &file::read(path).ok()??).ok()?
}

/// Deletes the sessions that have ended, and gives the rest.
fn survey(dir: &Path, now: Time) -> BTreeMap<PathBuf, Outline> {
    let outline = |path: PathBuf| {
        path.file_name()?.to_str()?.strip_prefix(PREFIX)?;
        let Envelope { outline, is_key_in_file, .. } = read(&path)?;
        let outline = Outline { is_key_in_file, ..serde_json::from_value(outline).ok()? };
        if outline.expiry <= now {
            file::unlink(&path);
            return None;
        }
        Some((path, outline))
    };
    file::list(dir).into_iter().filter_map(outline).collect()
}

fn seal(key: &SealingKey, step: &Step, credentials: Credentials) -> Result<Bytes> {
    let Credentials { access_key_id, secret_access_key, session_token, .. } = credentials;
    let Credentials { expiry, account_id, role_arn, mfa_serial, .. } = credentials;
    let (expiry, serial) = (expiry.unwrap_or_default(), step.mfa().map(|mfa| &mfa.serial));
    let session = Session {
        access_key_id,
        secret_access_key,
        session_token,
        expiry,
        account_id,
        role_arn,
        mfa_serial,
    };
    let content = Bytes::new(serde_json::to_vec(&session).unwrap_or_default());
    let outline = json!({"serial": serial, "role": role_of(step), "expiry": expiry});
    envelope::seal(key, outline, content)
}

async fn restore(resolver: &Resolver, plan: &Plan, path: PathBuf) -> Option<Credentials> {
    let envelope = file::ask_disk(move || read(&path)).await?;
    let key = sealing::find(resolver, Some(plan), envelope.is_key_in_file).await.ok()??;
    let session: Session = serde_json::from_slice(&envelope.open(&key)?).ok()?;
    let Session { access_key_id, secret_access_key, session_token, .. } = session;
    let Session { expiry, account_id, role_arn, mfa_serial, .. } = session;
    let keys = Credentials::new(access_key_id.expose(), secret_access_key.expose(), None);
    let expiry = Some(expiry);
    Some(Credentials { session_token, expiry, account_id, role_arn, mfa_serial, ..keys })
        .filter(|it| it.is_valid_at(resolver.clock.now()))
}

impl KeptSessions {
    /// The kept session if that `may_do`, else what `fetch` gives, which is then kept. The store
    /// must be open first, so that no code is spent on a session that cannot be kept.
    pub async fn get(
        &self,
        resolver: &Resolver,
        plan: &Plan,
        file_name: &str,
        may_do: bool,
        fetch: impl Future<Output = Result<Credentials>>,
    ) -> Result<Credentials> {
        let paths = &resolver.context.paths;
        let path = envelope::dir(paths).join(file_name);
        let key = sealing::current(resolver, Some(plan)).await?;
        if may_do && let Some(session) = restore(resolver, plan, path.clone()).await {
            self.restored.borrow_mut().insert(plan.key());
            return Ok(session);
        }
        let session = fetch.await?;
        self.restored.borrow_mut().remove(&plan.key());
        let sealed = seal(&key, plan.step(), session.clone());
        let write = move |_: &_| file::write(&path, &sealed?, 0o600);
        if let Err(problem) = self.change(paths, resolver.clock.now(), write).await {
            tracing::warn!("an MFA session is kept in memory only: {problem}");
        }
        Ok(session)
    }

    /// At the daemon's start.
    pub async fn look(&self, paths: &Paths, now: Time) {
        let _ = self.change(paths, now, |_| Ok(())).await;
    }

    /// Deletes the sessions of some owners, which takes no key, and says whether there were any.
    /// None is saved until the guard is dropped.
    pub async fn delete(
        &self,
        paths: &Paths,
        now: Time,
        is_ended: impl Fn(&Owner) -> bool + Send + 'static,
    ) -> Result<(bool, OwnedMutexGuard<()>)> {
        let delete = move |all: &BTreeMap<PathBuf, Outline>| {
            let mut own = all.iter().filter(|(_, it)| is_ended(&it.owner()));
            own.try_fold(false, |_, (path, _)| file::remove(path).map(|()| true))
        };
        self.change(paths, now, delete).await
    }

    async fn change<T: Send + 'static>(
        &self,
        paths: &Paths,
        now: Time,
        change: impl FnOnce(&BTreeMap<PathBuf, Outline>) -> Result<T> + Send + 'static,
    ) -> Result<(T, OwnedMutexGuard<()>)> {
        let (dir, only) = (envelope::dir(paths), self.disk.clone().lock_owned().await);
        // The lock goes with the work, which outlives a flight that a logout has ended.
        let work = move || Ok((change(&survey(&dir, now))?, survey(&dir, now), only));
        let (outcome, outlines, only) = file::off_the_loop(work).await?;
        self.outlines.replace(outlines);
        Ok((outcome, only))
    }

    /// The session that the step is likely to find. Only its keys would tell for sure.
    pub fn of(&self, step: &Step, now: Time) -> Option<Outline> {
        let (owner, outlines) = (owner_of(step)?, self.outlines.borrow());
        outlines.values().find(|it| it.owner() == owner && now < it.expiry).cloned()
    }

    pub fn was_restored(&self, plan: &Plan) -> bool {
        self.restored.borrow().contains(&plan.key())
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::source::fixture;

    fn name(lines: &str, source: &Credentials) -> Option<String> {
        let config = format!(
            "[profile base]\naws_access_key_id = AKIA1\naws_secret_access_key = s\n[profile it]\n\
             role_arn = arn:aws:iam::111111111111:role/a\nsource_profile = base\n{lines}"
        );
        let catalog = fixture::catalog(config.as_bytes(), b"", b"");
        let plan = catalog.get("profile:it").unwrap().plan.clone().unwrap();
        file_name(plan.mfa_session().unwrap_or(&plan), source)
    }

    #[test]
    fn a_session_is_kept_for_its_own_keys_device_and_role_alone() {
        let [keys, others] = ["AKIA1", "AKIA2"].map(|id| Credentials::new(id, "s", None));
        let names = [
            name("mfa_serial = GAHT00000001", &keys),
            name("mfa_serial = GAHT00000001", &others),
            name("mfa_serial = GAHT00000002", &keys),
            name("mfa_serial = GAHT00000001\nduration_seconds = 7200", &keys),
            name("mfa_serial = GAHT00000001\nduration_seconds = 7200\nexternal_id = xx", &keys),
        ];
        assert_eq!(names.iter().flatten().collect::<HashSet<_>>().len(), names.len());
        assert_eq!(name("mfa_serial = GAHT00000001\nregion = eu-west-1", &keys), names[0]);
        assert_eq!(name("", &keys), None);
        let temporary = Credentials::new("ASIA1", "s", Some("token"));
        assert_eq!(name("mfa_serial = GAHT00000001", &temporary), None);
    }
}
