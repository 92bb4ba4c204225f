//! Elapsed time and the date, behind a trait so that tests can make it pass at will.

use std::time::{Duration, Instant, SystemTime};

use super::Date;

/// A point in time, as the nanoseconds since the engine started. Every call compares a few, and
/// arithmetic on a `Duration` is slower.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(u64);

impl Moment {
    /// After any that a clock will show.
    pub(crate) const NEVER: Self = Self(u64::MAX);

    /// So long after the start.
    #[inline]
    pub(crate) const fn at(uptime: Duration) -> Self {
        let whole = uptime.as_secs().saturating_mul(1_000_000_000);
        Self(whole.saturating_add(uptime.subsec_nanos() as u64))
    }

    pub(crate) fn uptime(self) -> Duration {
        Duration::from_nanos(self.0)
    }

    pub(crate) fn as_millis(self) -> u64 {
        self.0 / 1_000_000
    }

    #[inline]
    pub(crate) fn after(self, wait: Duration) -> Self {
        Self(self.0.saturating_add(Self::at(wait).0))
    }

    #[inline]
    pub(crate) fn since(self, earlier: Self) -> Duration {
        Duration::from_nanos(self.0.saturating_sub(earlier.0))
    }
}

pub(crate) trait Clock: Send + Sync {
    fn now(&self) -> Moment;
    /// When the engine started, as the time since 1970.
    fn started(&self) -> Duration;
    /// The wall clock, which may be set forward or back. Only the expiry of keys follows it.
    fn date(&self) -> Date;
}

/// Setting the wall clock after the start moves no deadline and ages no receipt.
pub(crate) struct SystemClock(Instant, Duration);

impl SystemClock {
    pub(crate) fn start() -> Self {
        Self(Instant::now(), SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default())
    }
}

impl Clock for SystemClock {
    fn now(&self) -> Moment {
        Moment::at(self.0.elapsed())
    }

    fn started(&self) -> Duration {
        self.1
    }

    fn date(&self) -> Date {
        Date::now()
    }
}
