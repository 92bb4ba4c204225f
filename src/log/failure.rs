//! What a failed write leaves behind.
//!
//! Commits are visible before they are durable, so the store then has versions that the log does
//! not. They are no range of timestamps, since commits reach the log in another order than they
//! take their timestamps in:
//!
//! ```text
//! log    7  9 │ 8  10         the durable state has 9 and lacks 8
//!          durable
//! ```
//!
//! Leaving out exactly those commits gives a prefix of the log, which is a consistent state.

use crate::api::Error;
use crate::store::Timestamp;

/// Why the log has stopped, and which commits it has lost.
pub(crate) struct Failure {
    pub error: Error,
    /// Sorted.
    lost: Vec<Timestamp>,
}

impl Failure {
    pub(super) fn new(cause: &Error, mut lost: Vec<Timestamp>) -> Self {
        lost.sort_unstable();
        let error = Error::unavailable(format!("commits are stopped until a restart: {cause}"));
        Self { error, lost }
    }

    /// Whether the commit with this timestamp was appended, and will never be acknowledged.
    pub(crate) fn has_lost(&self, committed: Timestamp) -> bool {
        self.lost.binary_search(&committed).is_ok()
    }
}
