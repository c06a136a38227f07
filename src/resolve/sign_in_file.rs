//! A sign-in's cache file, which the AWS CLI and the SDKs read and write too, with no lock.

use std::cell::RefCell;
use std::collections::{HashMap, VecDeque};
use std::path::{Path, PathBuf};
use std::rc::Rc;
use std::sync::Arc;
use std::time::Duration;

use serde_json::Value;

use crate::model::{Kind, Problem, Result, Secret, Time};
use crate::platform::file::{self, Bytes};

pub const TRIES_AGAIN: &str =
    "credkeep tries again; if it lasts, check the network and your permissions";
/// After an outage, the profiles that wait on the same file do not each try again.
const PAUSE: Duration = Duration::from_secs(1);
const PAUSE_AFTER_REFUSAL: Duration = Duration::from_millis(4500);
const SAVE_PAUSE: Duration = Duration::from_secs(5);

#[derive(Default)]
pub struct SignInFiles(RefCell<HashMap<PathBuf, Rc<SignInFile>>>);

impl SignInFiles {
    pub fn get(&self, path: &Path) -> Rc<SignInFile> {
        let new = || Rc::new(SignInFile { path: path.into(), ..SignInFile::default() });
        self.0.borrow_mut().entry(path.into()).or_insert_with(new).clone()
    }

    pub async fn save_unsaved(&self) {
        let files: Vec<_> = self.0.borrow().values().cloned().collect();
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
    memory: RefCell<Memory>,
}

#[derive(Default)]
struct Memory {
    /// As the task that watches the file last found it.
    seen: Option<Result<Arc<Bytes>>>,
    written: VecDeque<u64>,
    /// A refresh that could not be saved, and the file that it replaces.
    unsaved: Option<(u64, Value)>,
    /// The refresh token that was refused, and why.
    refused: Option<(Secret, Problem)>,
    outage: Option<(Time, Problem)>,
}

/// The file's content at one moment.
pub struct Snapshot {
    pub json: Value,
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

impl SignInFile {
    /// `None` for a file that is missing or is not a JSON object.
    pub async fn read(&self) -> Result<Option<Snapshot>> {
        let path = self.path.clone();
        let bytes = file::off_the_loop(move || file::read(&path)).await?;
        Ok(bytes.and_then(|bytes| self.parse(&bytes)))
    }

    pub fn note_content(&self, content: Result<Arc<Bytes>>) {
        self.memory.borrow_mut().seen = Some(content);
    }

    /// What `read` would give, with no I/O. `None` before the first look at the file.
    pub fn last_seen(&self) -> Option<Result<Option<Snapshot>>> {
        let seen = self.memory.borrow().seen.clone()?;
        Some(seen.map(|bytes| self.parse(&bytes)))
    }

    fn parse(&self, bytes: &[u8]) -> Option<Snapshot> {
        let fingerprint = fingerprint(bytes);
        let json = match &self.memory.borrow().unsaved {
            Some((over, json)) if *over == fingerprint => json.clone(),
            _ => serde_json::from_slice(bytes).unwrap_or_default(),
        };
        json.is_object().then_some(Snapshot { json, fingerprint })
    }

    pub async fn has_changed_since(&self, snapshot: &Snapshot) -> Result<bool> {
        Ok(self.read().await?.is_none_or(|now| now.fingerprint != snapshot.fingerprint))
    }

    /// It is remembered, since the daemon must know its own write when the event for it comes.
    pub async fn write(&self, json: &Value) -> Result<()> {
        let (path, bytes) = (self.path.clone(), Bytes::new(json.to_string().into_bytes()));
        self.memory.borrow_mut().written.truncate(8);
        self.memory.borrow_mut().written.push_front(fingerprint(&bytes));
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
    pub(super) async fn save_refreshed(self: &Rc<Self>, snapshot: &Snapshot) {
        let Err(problem) = self.write(&snapshot.json).await else { return };
        tracing::warn!("a refreshed sign-in is kept in memory only: {problem}");
        let unsaved = (snapshot.fingerprint, snapshot.json.clone());
        if self.memory.borrow_mut().unsaved.replace(unsaved).is_none() {
            let file = self.clone();
            tokio::task::spawn_local(async move {
                while file.memory.borrow().unsaved.is_some() {
                    tokio::time::sleep(SAVE_PAUSE).await;
                    file.save_unsaved().await;
                }
            });
        }
    }

    /// Not during a refresh, which would take the write for another program's.
    async fn save_unsaved(&self) {
        let unsaved = self.memory.borrow().unsaved.clone();
        let (Some((over, json)), Ok(_only)) = (unsaved, self.lock.try_lock()) else { return };
        match self.read().await {
            Ok(Some(present)) if present.fingerprint == over => drop(self.write(&json).await),
            Ok(_) => self.memory.borrow_mut().unsaved = None,
            Err(_) => {}
        }
    }

    /// Whether these bytes are credkeep's own refresh, as opposed to another sign-in.
    pub fn is_own_write(&self, bytes: &[u8]) -> bool {
        self.memory.borrow().written.contains(&fingerprint(bytes))
    }

    /// Why this refresh token is not worth sending now.
    pub(super) fn known_failure(&self, refresh_token: &str, now: Time) -> Option<Problem> {
        let memory = self.memory.borrow();
        let refused = memory.refused.as_ref().filter(|(token, _)| token.expose() == refresh_token);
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
