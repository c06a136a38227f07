use std::fmt;
use std::ops::{Add, Sub};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// A wall-clock instant, in milliseconds. Arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Time(i64);

impl Time {
    pub const NEVER: Self = Self(i64::MAX);

    pub const fn from_millis(millis: i64) -> Self {
        Self(millis)
    }

    pub const fn from_seconds(seconds: i64) -> Self {
        Self(seconds.saturating_mul(1000))
    }

    pub const fn millis(self) -> i64 {
        self.0
    }

    pub const fn seconds(self) -> i64 {
        self.0.div_euclid(1000)
    }

    /// Zero when `earlier` is not earlier.
    pub fn since(self, earlier: Self) -> Duration {
        Duration::from_millis(u64::try_from(self.0.saturating_sub(earlier.0)).unwrap_or(0))
    }

    /// Reads ISO 8601 with any offset, and the `UTC` suffix that old AWS CLIs wrote.
    pub fn parse(text: &str) -> Option<Self> {
        let text = text.trim();
        let instant: jiff::Timestamp = match text.strip_suffix("UTC") {
            Some(rest) => format!("{}Z", rest.trim_end()).parse().ok()?,
            None => text.parse().ok()?,
        };
        Some(Self(instant.as_millisecond()))
    }
}

fn millis(duration: Duration) -> i64 {
    i64::try_from(duration.as_millis()).unwrap_or(i64::MAX)
}

impl Add<Duration> for Time {
    type Output = Self;
    fn add(self, duration: Duration) -> Self {
        Self(self.0.saturating_add(millis(duration)))
    }
}

impl Sub<Duration> for Time {
    type Output = Self;
    fn sub(self, duration: Duration) -> Self {
        Self(self.0.saturating_sub(millis(duration)))
    }
}

impl From<SystemTime> for Time {
    fn from(time: SystemTime) -> Self {
        Self(time.duration_since(UNIX_EPOCH).map_or(0, millis))
    }
}

impl From<Time> for SystemTime {
    fn from(time: Time) -> Self {
        UNIX_EPOCH + time.since(Time(0))
    }
}

/// `YYYY-MM-DDTHH:MM:SSZ`, the one form that every SDK reads.
impl fmt::Display for Time {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let seconds = self.seconds().clamp(0, jiff::Timestamp::MAX.as_second());
        jiff::Timestamp::from_second(seconds).map_err(|_| fmt::Error)?.fmt(f)
    }
}

impl Serialize for Time {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Time {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::parse(&String::deserialize(deserializer)?)
            .ok_or_else(|| de::Error::custom("not an ISO 8601 time with an offset"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_offset_form_reads_as_the_same_instant() {
        for text in [
            "2030-01-02T03:04:05Z",
            "2030-01-02T03:04:05.678Z",
            "2030-01-02T03:04:05UTC",
            "2030-01-02T05:04:05+02:00",
            "2030-01-02T05:04:05+0200",
            "2030-01-01 22:04:05-05",
        ] {
            assert_eq!(Time::parse(text).unwrap().to_string(), "2030-01-02T03:04:05Z", "{text}");
        }
    }

    #[test]
    fn a_time_without_an_offset_is_not_guessed() {
        assert_eq!(Time::parse("2030-01-02T03:04:05"), None);
    }

    #[test]
    fn extreme_times_keep_the_fixed_width() {
        assert_eq!(Time::NEVER.to_string().len(), 20);
        assert_eq!(Time::from_millis(i64::MIN).to_string(), "1970-01-01T00:00:00Z");
    }
}
