//! The pauses between attempts: exponential, with full jitter, up to a deadline.

use std::time::Duration;

use tokio::time::Instant;

const FIRST_PAUSE: Duration = Duration::from_millis(1);
const LONGEST_PAUSE: Duration = Duration::from_millis(250);

pub(crate) struct Backoff {
    started: Instant,
    retry_for: Duration,
    ceiling: Duration,
}

impl Backoff {
    pub(crate) fn new(retry_for: Duration) -> Self {
        Self { started: Instant::now(), retry_for, ceiling: Duration::ZERO }
    }

    pub(crate) fn left(&self) -> Duration {
        self.retry_for.saturating_sub(self.started.elapsed())
    }

    /// Waits before the next attempt. Returns false if there is no time for one.
    ///
    /// The first retry is immediate, since the winner of a conflict has usually committed.
    pub(crate) async fn pause(&mut self) -> bool {
        let left = self.left();
        if left.is_zero() {
            return false;
        }
        if !self.ceiling.is_zero() {
            tokio::time::sleep(self.ceiling.mul_f64(rand::random()).min(left)).await;
        }
        self.ceiling = (self.ceiling * 2).clamp(FIRST_PAUSE, LONGEST_PAUSE);
        true
    }
}
