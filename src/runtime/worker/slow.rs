//! The log of slow transactions.

use std::time::Duration;

use super::Open;
use crate::api::{Error, Response};
use crate::base::Moment;
use crate::txn::Protocol;

/// A worker logs at most one in this time, so that an overload does not also flood the log.
const PAUSE: Duration = Duration::from_millis(100);

pub(super) struct SlowLog {
    threshold: Option<Duration>,
    quiet_until: Moment,
    skipped: u64,
}

impl SlowLog {
    pub(super) fn new(threshold: Option<Duration>) -> Self {
        Self { threshold, quiet_until: Moment::default(), skipped: 0 }
    }

    /// Notes a transaction that is about to end with `result`. No key or value is logged.
    pub(super) fn note<P: Protocol>(
        &mut self,
        open: &Open<P>,
        result: &Result<Response, Error>,
        now: Moment,
    ) {
        let took = now.since(open.began);
        if self.threshold.is_none_or(|threshold| took < threshold) {
            return;
        }
        if now < self.quiet_until {
            self.skipped += 1;
            return;
        }
        self.quiet_until = now.after(PAUSE);
        let outcome = match result {
            Ok(Response::Aborted) => "rolled-back".into(),
            Ok(Response::Duplicate { .. } | Response::DuplicateWrite { .. }) => "duplicate".into(),
            Ok(_) => "committed".into(),
            Err(error) => {
                error.conflict().map_or_else(|| format!("{:?}", error.kind()), |c| c.rule.into())
            }
        };
        tracing::warn!(
            label = open.txn.handle.label.as_deref().unwrap_or_default(),
            duration_ms = took.as_millis() as u64,
            outcome,
            writes = open.txn.written_keys(),
            skipped = std::mem::take(&mut self.skipped),
            "slow transaction"
        );
    }
}
