//! The options of a transaction.

use std::time::Duration;

use bytes::Bytes;
use sennitdb_proto::v1::{BeginRequest, Isolation};

use crate::Error;

/// How to run a transaction. The default is serializable and may write.
#[derive(Clone, Debug)]
#[must_use]
pub struct TransactionOptions {
    pub(crate) begin: BeginRequest,
    pub(crate) retry_for: Duration,
    pub(crate) exactly_once: bool,
}

impl Default for TransactionOptions {
    fn default() -> Self {
        Self {
            begin: BeginRequest::default(),
            retry_for: Duration::from_secs(30),
            exactly_once: false,
        }
    }
}

impl TransactionOptions {
    /// The weakest level that will do.
    pub fn isolation(mut self, isolation: Isolation) -> Self {
        self.begin.isolation = isolation.into();
        self
    }

    /// Refuses writes, and lets the server take a cheaper path.
    pub fn read_only(mut self) -> Self {
        self.begin.read_only = true;
        self
    }

    /// Has the server end each attempt that stays open for longer.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.begin.timeout_ms = timeout.as_millis().try_into().unwrap_or(u64::MAX).max(1);
        self
    }

    /// Names the transaction in the conflicts that it causes.
    pub fn label(mut self, label: impl Into<String>) -> Self {
        self.begin.label = label.into();
        self
    }

    /// Makes the transaction the next attempt of one that was aborted with this
    /// [`Conflict::retry_token`](crate::Conflict::retry_token), so that it cannot lose for ever.
    /// [`Client::transact`](crate::Client::transact) does that by itself.
    pub fn retry_token(mut self, token: impl Into<Bytes>) -> Self {
        self.begin.retry_token = token.into();
        self
    }

    /// A failure without a conflict, such as a lost connection, leaves the earlier token in place.
    pub(crate) fn keep_age(&mut self, failure: &Error) {
        if let Some(conflict) = failure.conflict() {
            self.begin.retry_token = conflict.retry_token.clone();
        }
    }

    /// Has [`Client::transact_with`](crate::Client::transact_with) commit with an idempotency key.
    /// If the reply is lost it asks the server what happened, and starts over if nothing did. On
    /// a cluster it always does.
    ///
    /// The server's `idempotency-window` must be longer than [`Self::retry_for`], which
    /// also bounds the asking. The defaults are 10 minutes and 30 seconds.
    pub fn exactly_once(mut self) -> Self {
        self.exactly_once = true;
        self
    }

    /// [`Client::transact_with`](crate::Client::transact_with) starts no attempt later than this
    /// after the first. The default is 30 seconds.
    pub fn retry_for(mut self, retry_for: Duration) -> Self {
        self.retry_for = retry_for;
        self
    }
}
