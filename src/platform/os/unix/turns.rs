//! Calls that may block until a person answers.
//!
//! Each has a thread of its own, so the event loop's pool stays free. Calls with one name take
//! turns, so retries open no second dialog and block no second thread.

use std::collections::BTreeMap;
use std::io;
use std::sync::{Arc, Mutex, PoisonError};

use tokio::sync::oneshot;

type Turn = Arc<tokio::sync::Mutex<()>>;

static TURNS: Mutex<BTreeMap<String, Turn>> = Mutex::new(BTreeMap::new());

fn turn_of(name: &str) -> Turn {
    TURNS.lock().unwrap_or_else(PoisonError::into_inner).entry(name.into()).or_default().clone()
}

/// The turn lasts until `act` returns, even if the caller has given up by then.
pub async fn take<T: Send + 'static>(
    name: &str,
    act: impl FnOnce() -> T + Send + 'static,
) -> io::Result<T> {
    let (turn, (answer, answered)) = (turn_of(name).lock_owned().await, oneshot::channel());
    std::thread::Builder::new().spawn(move || {
        let _ = answer.send(act());
        drop(turn);
    })?;
    answered.await.map_err(io::Error::other)
}

#[cfg(test)]
mod tests {
    use std::sync::atomic::{AtomicU32, Ordering};
    use std::time::Duration;

    use tokio::time::timeout;

    use super::*;

    #[tokio::test]
    async fn an_open_dialog_holds_up_only_its_own_name() {
        static RETRIES: AtomicU32 = AtomicU32::new(0);
        let (short, long) = (Duration::from_millis(10), Duration::from_secs(30));
        let (close, dialog) = std::sync::mpsc::channel::<()>();
        assert!(timeout(short, take("asked", move || dialog.recv())).await.is_err());
        let retry = || take("asked", || RETRIES.fetch_add(1, Ordering::SeqCst));
        for _ in 0..20 {
            assert!(timeout(short, retry()).await.is_err());
        }
        assert_eq!(timeout(long, take("other", || 7)).await.unwrap().unwrap(), 7);
        drop(close);
        assert_eq!(timeout(long, retry()).await.unwrap().unwrap(), 0);
    }
}
