use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use super::{Env, os};
use crate::model::Time;

/// The wall clock. Monotonic time stops while a laptop sleeps, so expiry never uses it.
#[derive(Clone, Debug)]
pub enum Clock {
    System,
    /// The system clock plus the seconds written in a file. End-to-end tests move time with it.
    Shifted(Arc<Path>),
    #[cfg(test)]
    Manual(tokio::sync::watch::Receiver<Time>),
}

impl Clock {
    /// Release builds always use the system clock.
    pub fn new(env: &Env) -> Self {
        match env.get("CREDKEEP_TEST_CLOCK") {
            Some(path) if cfg!(debug_assertions) => Self::Shifted(Path::new(path).into()),
            _ => Self::System,
        }
    }

    #[expect(
        clippy::disallowed_methods,
        reason = "the one place that reads the time, or a test's file"
    )]
    pub fn now(&self) -> Time {
        match self {
            Self::System => SystemTime::now().into(),
            Self::Shifted(path) => {
                let text = std::fs::read_to_string(path).unwrap_or_default();
                let shift = Time::from_seconds(text.trim().parse().unwrap_or(0));
                Time::from_millis(Self::System.now().millis().saturating_add(shift.millis()))
            }
            #[cfg(test)]
            Self::Manual(time) => *time.borrow(),
        }
    }

    /// Returns when the wall clock reaches `time`, even by a jump or after a suspend.
    pub async fn sleep_until(&self, time: Time) {
        if time == Time::NEVER {
            return std::future::pending().await;
        }
        while self.now() < time {
            match self {
                Self::System => {
                    if os::sleep_until(time).await.is_err() {
                        let left = time.since(self.now());
                        tokio::time::sleep(left.min(Duration::from_secs(15))).await;
                    }
                }
                Self::Shifted(_) => tokio::time::sleep(Duration::from_millis(10)).await,
                #[cfg(test)]
                Self::Manual(now) => drop(now.clone().wait_for(|now| *now >= time).await),
            }
        }
    }
}
