//! Elapsed time, behind a trait so that tests can make it pass at will.

use std::time::{Duration, Instant};

/// A point in time, as the time since the engine started.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Moment(pub Duration);

impl Moment {
    pub(crate) fn after(self, wait: Duration) -> Self {
        Self(self.0.saturating_add(wait))
    }

    pub(crate) fn since(self, earlier: Self) -> Duration {
        self.0.saturating_sub(earlier.0)
    }
}

pub(crate) trait Clock: Send + Sync {
    fn now(&self) -> Moment;
}

/// The system's monotonic clock, counted from this instant.
impl Clock for Instant {
    fn now(&self) -> Moment {
        Moment(self.elapsed())
    }
}
