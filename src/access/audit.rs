//! The audit log. A request only counts in memory; a task writes the counts out.

use std::borrow::Cow;
use std::cell::{Cell, RefCell};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use foldhash::HashMap;
use serde::{Deserialize, Serialize};
use tokio::sync::{Mutex, Notify};
use tokio::time::Instant;

use crate::model::{Id, Time};
use crate::platform::file;

const FORMAT_VERSION: u32 = 1;
const FILE_LIMIT: u64 = 1 << 20;
/// Kinds of record held between writes. More are counted as `overflow`.
const PENDING_LIMIT: usize = 2048;
/// Repeats within this time fold into one record.
const WINDOW: Duration = Duration::from_secs(60);
const GATHER: Duration = Duration::from_millis(100);

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum What {
    Fetch,
    Refused,
    Login,
    Logout,
    Reload,
    Grant,
    Revoke,
    /// A narrowed session was opened.
    Session,
    Run,
    Allow,
    Overflow,
}

/// One line of the log. A later line with the same `time` and subject has a newer `count`.
#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Record {
    pub version: u32,
    pub time: Time,
    pub event: What,
    pub grant: Option<Arc<str>>,
    pub id: Option<Id>,
    pub detail: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub access_key_id: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub program: Option<String>,
    pub count: u64,
    pub last: Time,
}

/// A request's `detail` is fixed text, so that nothing a client sent can reach the log.
type Subject = (What, Option<Arc<str>>, Option<Id>, Cow<'static, str>);

#[derive(Clone, Copy)]
struct Tally {
    first: Time,
    last: Time,
    count: u64,
    written: u64,
}

impl Tally {
    fn record(&self, subject: &Subject) -> Record {
        let ((event, grant, id, detail), Self { first, last, count, .. }) =
            (subject.clone(), *self);
        let (detail, access_key_id, program) = match event {
            What::Session => (String::new(), Some(detail.into()), None),
            What::Run => (String::new(), None, Some(detail.into())),
            _ => (detail.into(), None, None),
        };
        Record {
            version: FORMAT_VERSION,
            time: first,
            event,
            grant,
            id,
            detail,
            access_key_id,
            program,
            count,
            last,
        }
    }
}

pub struct Audit {
    path: PathBuf,
    tallies: RefCell<HashMap<Subject, Tally>>,
    fresh: Notify,
    writing: Mutex<()>,
    failing: Cell<bool>,
}

impl Audit {
    pub fn new(path: PathBuf) -> Self {
        let (tallies, fresh, writing, failing) = Default::default();
        Self { path, tallies, fresh, writing, failing }
    }

    pub fn record(
        &self,
        now: Time,
        what: What,
        grant: Option<&Arc<str>>,
        id: Option<&Id>,
        detail: impl Into<Cow<'static, str>>,
    ) {
        let mut tallies = self.tallies.borrow_mut();
        let mut subject = (what, grant.cloned(), id.cloned(), detail.into());
        if tallies.len() >= PENDING_LIMIT && !tallies.contains_key(&subject) {
            subject = (What::Overflow, None, None, "too many kinds of event in a minute".into());
        }
        let tally = tallies.entry(subject).or_insert_with(|| {
            self.fresh.notify_one();
            Tally { first: now, last: now, count: 0, written: 0 }
        });
        (tally.last, tally.count) = (now, tally.count + 1);
    }

    /// Writes a new kind of event at once and its repeats when the window closes, then calls
    /// `closed`. With nothing to write it does not wake.
    pub async fn keep_writing(&self, closed: impl AsyncFn()) {
        loop {
            self.fresh.notified().await;
            let end = Instant::now() + WINDOW;
            loop {
                tokio::time::sleep(GATHER).await;
                self.write(|tally| tally.written == 0, false).await;
                if tokio::time::timeout_at(end, self.fresh.notified()).await.is_err()
                    || Instant::now() > end
                {
                    break;
                }
            }
            self.write(|_| true, true).await;
            closed().await;
        }
    }

    pub async fn flush(&self) {
        self.write(|_| true, false).await;
    }

    async fn write(&self, wanted: fn(&Tally) -> bool, close_window: bool) {
        let _in_order = self.writing.lock().await;
        let mut taken = Vec::new();
        self.tallies.borrow_mut().retain(|subject, tally| {
            if tally.count > tally.written && wanted(tally) {
                taken.push((subject.clone(), *tally));
                tally.written = tally.count;
            }
            !close_window
        });
        if taken.is_empty() {
            return;
        }
        taken.sort_by_key(|(_, tally)| tally.first);
        let records: Vec<_> = taken.iter().map(|(subject, tally)| tally.record(subject)).collect();
        let path = self.path.clone();
        let written = tokio::task::spawn_blocking(move || append(&path, &records)).await;
        let error = written.ok().and_then(Result::err);
        if let (false, Some(error)) = (self.failing.replace(error.is_some()), &error) {
            tracing::warn!("{}", file::problem("write", &self.path, error));
        }
        if error.is_some() {
            self.put_back(taken, close_window);
        }
    }

    /// Keeps what the disk refused for the next write.
    fn put_back(&self, taken: Vec<(Subject, Tally)>, window_closed: bool) {
        let mut tallies = self.tallies.borrow_mut();
        for (subject, old) in taken {
            let tally = tallies.entry(subject).or_insert(Tally { count: 0, ..old });
            (tally.first, tally.written) = (old.first, old.written);
            if window_closed {
                tally.count += old.count;
                self.fresh.notify_one();
            }
        }
    }

    pub fn is_failing(&self) -> bool {
        self.failing.get()
    }
}

fn append(path: &Path, records: &[Record]) -> std::io::Result<()> {
    let mut lines = Vec::new();
    for record in records {
        serde_json::to_writer(&mut lines, record)?;
        lines.push(b'\n');
    }
    file::append_bounded(path, &lines, FILE_LIMIT)
}

/// The records in `bytes`, and how many lines were torn or from a newer release.
pub fn parse(bytes: &[u8]) -> (Vec<Record>, usize) {
    let (mut records, mut unread) = (Vec::<Record>::new(), 0);
    let mut seen = HashMap::default();
    for line in bytes.split(|byte| *byte == b'\n').filter(|line| !line.is_empty()) {
        match serde_json::from_slice::<Record>(line).ok().filter(|r| r.version == FORMAT_VERSION) {
            None => unread += 1,
            Some(record) => {
                let key = (
                    record.time.seconds(),
                    record.event,
                    record.grant.clone(),
                    record.id.clone(),
                    [
                        Some(record.detail.clone()),
                        record.access_key_id.clone(),
                        record.program.clone(),
                    ],
                );
                match seen.get(&key).and_then(|&index| records.get_mut::<usize>(index)) {
                    Some(earlier) if earlier.count < record.count => *earlier = record,
                    _ => {
                        seen.insert(key, records.len());
                        records.push(record);
                    }
                }
            }
        }
    }
    (records, unread)
}
