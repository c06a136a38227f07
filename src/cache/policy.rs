//! When to renew and when to try again: pure functions of the time.
//! `jitter` is from 0 to 1, and only ever brings a renewal forward or puts a retry back.

use std::time::Duration;

use crate::model::{Kind, Time};

const RENEW_AHEAD: Duration = Duration::from_secs(20 * 60);
const LONGEST_RETRY: Duration = Duration::from_secs(60);
const LONGEST_RETRY_OF_REFUSAL: Duration = Duration::from_secs(10 * 60);
/// So a client that retries without pause costs AWS one call in this time.
const CLIENT_PAUSE: Duration = Duration::from_secs(5);
const LONGEST_REPEAT: Duration = Duration::from_secs(5 * 60);

fn doubled(first: Duration, times: u32, most: Duration) -> Duration {
    first.saturating_mul(1 << times.min(16)).min(most)
}

/// With 20 minutes left, or at half the lifetime if that is later. `repeats` counts how often in
/// a row the source has returned this same expiry.
pub fn renew_at(now: Time, expiry: Time, repeats: u32, jitter: f64) -> Time {
    let ahead = RENEW_AHEAD.min(expiry.since(now) / 2);
    let due = expiry - ahead.mul_f64(1.0 + jitter / 20.0);
    let pause = match repeats {
        0 => Duration::from_millis(500),
        _ => doubled(Duration::from_secs(5), repeats - 1, LONGEST_REPEAT),
    };
    due.max(now + pause).min(expiry)
}

/// For the background. Never, for what only a change or a person can mend, and for a helper, since
/// each run may open a tab or a dialog.
pub fn retry_at(now: Time, kind: Kind, runs_helper: bool, failures: u32, jitter: f64) -> Time {
    let (first, longest) = match kind {
        _ if runs_helper => return Time::NEVER,
        Kind::Failed | Kind::Unreachable => (Duration::from_secs(1), LONGEST_RETRY),
        Kind::Refused => (2 * CLIENT_PAUSE, LONGEST_RETRY_OF_REFUSAL),
        _ => return Time::NEVER,
    };
    let pause = doubled(first, failures.saturating_sub(1), longest);
    now + pause.mul_f64(1.0 + jitter / 4.0)
}

/// How long after a failure a client's request has it tried again. `is_served`: the client gets
/// older credentials meanwhile.
pub fn pause_for_clients(kind: Kind, runs_helper: bool, is_served: bool) -> Option<Duration> {
    match (kind, runs_helper, is_served) {
        _ if !kind.may_pass() => None,
        (_, true, true) => Some(Duration::from_secs(60)),
        (_, true, false) => Some(Duration::from_secs(8)),
        (Kind::Refused, ..) | (.., false) => Some(CLIENT_PAUSE),
        _ => None,
    }
}

/// Whether anyone has asked within two lifetimes.
pub fn is_wanted(now: Time, asked: Time, lifetime: Duration) -> bool {
    now < asked + lifetime.saturating_mul(2)
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: Time = Time::from_seconds(1_000_000);

    fn minutes(count: u64) -> Duration {
        Duration::from_secs(count * 60)
    }

    #[test]
    fn renewal_is_twenty_minutes_early_or_at_half_life() {
        assert_eq!(renew_at(NOW, NOW + minutes(60), 0, 0.0), NOW + minutes(40));
        assert_eq!(renew_at(NOW, NOW + minutes(60), 0, 1.0), NOW + minutes(39));
        assert_eq!(renew_at(NOW, NOW + minutes(16), 0, 0.0), NOW + minutes(8));
    }

    #[test]
    fn a_source_that_repeats_its_expiry_is_asked_only_a_few_times() {
        let (mut now, expiry, mut calls) = (NOW, NOW + minutes(20), 0);
        while now < expiry {
            calls += 1;
            now = renew_at(now, expiry, calls, 0.5);
        }
        assert!(calls <= 6, "{calls}");
    }

    #[test]
    fn retries_slow_down_to_a_minute_and_for_refusals_to_ten() {
        let pause =
            |failures| retry_at(NOW, Kind::Unreachable, false, failures, 0.0).since(NOW).as_secs();
        assert_eq!([1, 2, 3, 7, u32::MAX].map(pause), [1, 2, 4, 60, 60]);
        let pause =
            |failures| retry_at(NOW, Kind::Refused, false, failures, 0.0).since(NOW).as_secs();
        assert_eq!([1, 2, 7].map(pause), [10, 20, 600]);
        assert_eq!(retry_at(NOW, Kind::LoginNeeded, false, 1, 0.0), Time::NEVER);
    }
}
