//! A sign-in's cache file, which the AWS CLI and the SDKs read and write too, with no lock. Or a
//! sealed file in its place.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use super::Resolver;
use super::sealing::{self, SealingKeys};
use crate::model::call::SealingKey;
use crate::model::{Kind, Problem, Result, Secret, Time};
use crate::platform::file::{self, Bytes};
use crate::store::envelope::{self, Envelope};

pub const TRIES_AGAIN: &str =
    "credkeep tries again; if it lasts, check the network and your permissions";
/// After an outage, the profiles that wait on the same file do not each try again.
const PAUSE: Duration = Duration::from_secs(1);
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_millis(4500);
const SAVE_PAUSE: Duration = Duration::from_secs(5);
/// In a sealed token: which plain one it began as.
pub(super) const MOVED_FROM: &str = "movedFrom";

#[derive(Default)]
pub struct SignInFiles {
    files: RefCell<HashMap<PathBuf, Rc<SignInFile>>>,
    pub keys: SealingKeys,
}

impl SignInFiles {
    pub fn get(&self, path: &Path) -> Rc<SignInFile> {
        let new = || Rc::new(SignInFile { path: path.into(), ..SignInFile::default() });
        self.files.borrow_mut().entry(path.into()).or_insert_with(new).clone()
    }

    pub async fn save_unsaved(&self) {
        let files: Vec<_> = self.files.borrow().values().cloned().collect();
        for file in files {
            file.save_unsaved().await;
        }
    }
}

#[derive(Default)]
pub struct SignInFile {
    path: PathBuf,
    /// Held over a refresh, so that all profiles of a sign-in share one. Holds the last one's time.
    pub(super) lock: tokio::sync::Mutex<Time>,
    /// Why it could not be moved to the store.
    pub(super) why_left: RefCell<Option<Problem>>,
    memory: RefCell<Memory>,
}

#[derive(Default)]
struct Memory {
    /// As the task that watches the file last found it.
    seen: Option<Result<Arc<Bytes>>>,
    written: VecDeque<u64>,
    /// A refresh that could not be saved, and the file that it replaces.
    unsaved: Option<(u64, Bytes)>,
    /// The refresh token that was refused, and why.
    refused: Option<(Secret, Problem)>,
    outage: Option<(Time, Problem)>,
}

/// The file's content at one moment.
pub struct Snapshot {
    pub json: Value,
    /// Set for a sealed file.
    pub is_key_in_file: Option<bool>,
    /// What opened it, and seals its refresh.
    key: Option<SealingKey>,
    fingerprint: u64,
}

impl Snapshot {
    pub fn text(&self, field: &str) -> Option<&str> {
        self.json[field].as_str().filter(|text| !text.is_empty())
    }
}

fn fingerprint(bytes: &[u8]) -> u64 {
    siphasher::sip::SipHasher13::new().hash(bytes)
}

/// The fields that tell whether a login is due, each secret by its stand-in.
fn outline(json: &Value) -> Value {
    let plain = ["startUrl", "expiresAt", "registrationExpiresAt", MOVED_FROM];
    let secret = ["accessToken", "refreshToken", "clientId", "clientSecret"];
    let text = |field: &str| json[field].as_str().filter(|text| !text.is_empty());
    let plain = plain.map(|field| Some((field, text(field)?.to_owned())));
    let secret = secret.map(|field| Some((field, envelope::stand_in(text(field)?))));
    plain.into_iter().chain(secret).flatten().collect()
}

fn to_bytes(json: &Value, key: Option<&SealingKey>) -> Result<Bytes> {
    let plain = Bytes::new(json.to_string().into_bytes());
    match key {
        Some(key) => envelope::seal(key, outline(json), plain),
        None => Ok(plain),
    }
}

impl SignInFile {
    async fn bytes(&self) -> Result<Bytes> {
        let path = self.path.clone();
        file::off_the_loop(move || Ok(file::read(&path)?.unwrap_or_default())).await
    }

    /// `None` for a file that is missing or damaged, or whose key is gone.
    pub async fn read(&self, resolver: &Resolver) -> Result<Option<Snapshot>> {
        let (snapshot, envelope) = match self.parse(&self.bytes().await?)? {
            Some((snapshot, Some(envelope))) => (snapshot, envelope),
            plain => return Ok(plain.map(|(snapshot, _)| snapshot)),
        };
        let key = Box::pin(sealing::find(resolver, None, envelope.is_key_in_file)).await?;
        let content = key.as_ref().and_then(|key| envelope.open(key)).unwrap_or_default();
        let json: Value = serde_json::from_slice(&content).unwrap_or_default();
        Ok(json.is_object().then_some(Snapshot { json, key, ..snapshot }))
    }

    /// The same, but of a sealed file only the outline, which takes no key.
    pub async fn read_outline(&self) -> Result<Option<Snapshot>> {
        Ok(self.parse(&self.bytes().await?)?.map(|(snapshot, _)| snapshot))
    }

    /// Returns whether that is news.
    pub fn note_content(&self, content: Result<Arc<Bytes>>) -> bool {
        self.memory.borrow_mut().seen.replace(content.clone()) != Some(content)
    }

    pub fn forget_content(&self) {
        self.memory.borrow_mut().seen = None;
    }

    /// What `read_outline` would give, with no I/O. `None` before the first look at the file.
    pub fn last_seen(&self) -> Option<Result<Option<Snapshot>>> {
        let seen = self.memory.borrow().seen.clone()?;
        Some(seen.and_then(|bytes| Ok(self.parse(&bytes)?.map(|(snapshot, _)| snapshot))))
    }

    fn parse(&self, bytes: &[u8]) -> Result<Option<(Snapshot, Option<Envelope>)>> {
        let (fingerprint, memory) = (fingerprint(bytes), self.memory.borrow());
        let unsaved = memory.unsaved.as_ref().filter(|(over, _)| *over == fingerprint);
        let bytes = unsaved.map_or(bytes, |(_, newer)| newer);
        let envelope = Envelope::parse(&self.path, bytes)?;
        let json = match &envelope {
            Some(envelope) => envelope.outline.clone(),
            None => serde_json::from_slice(bytes).unwrap_or_default(),
        };
        let is_key_in_file = envelope.as_ref().map(|it| it.is_key_in_file);
        let snapshot = Snapshot { json, is_key_in_file, key: None, fingerprint };
        Ok(snapshot.json.is_object().then_some((snapshot, envelope)))
    }

    pub async fn has_changed_since(&self, snapshot: &Snapshot) -> Result<bool> {
        Ok(fingerprint(&self.bytes().await?) != snapshot.fingerprint)
    }

    /// With a key, it is sealed.
    pub async fn write(&self, json: &Value, key: Option<&SealingKey>) -> Result<()> {
        self.put(to_bytes(json, key)?).await
    }

    /// For a sign-in that takes this one's place, after any refresh that is under way.
    pub(super) async fn write_anothers(&self, json: &Value, key: &SealingKey) -> Result<()> {
        let _only = self.lock.lock().await;
        self.write(json, Some(key)).await
    }

    /// The daemon must know its own refresh when the event for it comes.
    async fn put_refreshed(&self, bytes: Bytes) -> Result<()> {
        self.memory.borrow_mut().written.truncate(8);
        self.memory.borrow_mut().written.push_front(fingerprint(&bytes));
        self.put(bytes).await
    }

    async fn put(&self, bytes: Bytes) -> Result<()> {
        let path = self.path.clone();
        file::off_the_loop(move || file::write(&path, &bytes, 0o600)).await?;
        self.memory.borrow_mut().unsaved = None;
        Ok(())
    }

    /// After any refresh that is under way, whose write would bring the file back.
    pub async fn remove(&self) -> Result<()> {
        let (_only, path) = (self.lock.lock().await, self.path.clone());
        file::off_the_loop(move || file::remove(&path)).await
    }

    /// The old refresh token is spent, so a new one that cannot be written is kept in memory.
    pub(super) async fn save_refreshed(self: &Rc<Self>, snapshot: &Snapshot) -> Result<()> {
        let bytes = to_bytes(&snapshot.json, snapshot.key.as_ref())?;
        let Err(problem) = self.put_refreshed(bytes.clone()).await else { return Ok(()) };
        tracing::warn!("a refreshed sign-in is kept in memory only: {problem}");
        let unsaved = (snapshot.fingerprint, bytes);
        if self.memory.borrow_mut().unsaved.replace(unsaved).is_none() {
            let file = self.clone();
            tokio::task::spawn_local(async move {
                while file.memory.borrow().unsaved.is_some() {
                    tokio::time::sleep(SAVE_PAUSE).await;
                    file.save_unsaved().await;
                }
            });
        }
        Ok(())
    }

    /// Not during a refresh, which would take the write for another program's.
    async fn save_unsaved(&self) {
        let unsaved = self.memory.borrow().unsaved.clone();
        let (Some((over, bytes)), Ok(_only)) = (unsaved, self.lock.try_lock()) else { return };
        match self.bytes().await {
            Ok(present) if fingerprint(&present) == over => drop(self.put_refreshed(bytes).await),
            Ok(_) => self.memory.borrow_mut().unsaved = None,
            Err(_) => {}
        }
    }

    /// Whether these bytes are credkeep's own refresh, as opposed to another sign-in.
    pub fn is_own_write(&self, bytes: &[u8]) -> bool {
        self.memory.borrow().written.contains(&fingerprint(bytes))
    }

    /// Why this refresh token, or the one that it stands in for, is not worth sending now.
    pub(super) fn known_failure(&self, refresh_token: &str, now: Time) -> Option<Problem> {
        let memory = self.memory.borrow();
        let is_it = |it: &str| it == refresh_token || envelope::stand_in(it) == refresh_token;
        let refused = memory.refused.as_ref().filter(|(token, _)| is_it(token.expose()));
        let pause =
            |it: &Problem| if it.kind == Kind::Refused { PAUSE_AFTER_REFUSAL } else { PAUSE };
        let outage =
            memory.outage.as_ref().filter(|(at, it)| (*at..*at + pause(it)).contains(&now));
        refused.map(|(_, problem)| problem).or(outage.map(|(_, problem)| problem)).cloned()
    }

    /// Only the service's word that the sign-in is over condemns the token.
    pub(super) fn note_failure(&self, refresh_token: &str, now: Time, problem: &Problem) {
        let mut memory = self.memory.borrow_mut();
        match problem.kind {
            Kind::LoginNeeded => {
                memory.refused = Some((Secret::new(refresh_token), problem.clone()))
            }
            _ => memory.outage = Some((now, problem.clone())),
        }
    }
}

/// Runs a refresh to its end even if the resolution that asked for it is dropped, since a
/// rotated token that is not saved is lost.
pub(super) async fn to_the_end<T: 'static>(
    refresh: impl Future<Output = Result<T>> + 'static,
) -> Result<T> {
    let stopped = |_| Err(Problem::failed("the daemon stopped during a refresh", "try again"));
    tokio::task::spawn_local(Box::pin(refresh)).await.unwrap_or_else(stopped)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn an_outline_has_no_secret_and_no_field_that_is_not_known() {
        let token = json!({
            "expiresAt": "soon", "accessToken": "secret 1", "clientSecret": "secret 2",
            "refreshToken": "", "idToken": "secret 3",
        });
        let outline = outline(&token);
        assert!(!outline.to_string().contains("secret "), "{outline}");
        let fields: Vec<_> = outline.as_object().unwrap().keys().collect();
        assert_eq!(fields, ["expiresAt", "accessToken", "clientSecret"]);
    }
}
