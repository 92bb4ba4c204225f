//! Active safe snapshots (section 5.2), for transactions that are declared read-only.
//!
//! Such a transaction tracks nothing and never aborts. Instead its snapshot counts as a
//! transaction that read every key and committed on the spot. It is thus a predecessor of every
//! writer still open, and a writer aborts if it missed a commit that the snapshot contains:
//!
//! ```text
//! W: read x ···························· write y, commit: abort
//! V:           write x, commit
//! R:                            snapshot: sees V and not W, though W must come before V
//! ```
//!
//! Every such transaction takes a fresh snapshot, so that it sees all acknowledged commits.
//! When they are frequent, nearly every writer that has missed a commit aborts (section 7.6), and
//! it can pay to track them like any other instead.

use crate::api::{Setting, Settings};
use crate::protocol::common::{PerWorker, per_worker};
use crate::store::Timestamp;
use crate::txn::{Cx, Protocol};

pub(super) const ENABLED: Setting = Setting::new::<bool>(
    "ssn-safe-snapshots",
    "true",
    "Whether read-only transactions never abort, at the cost of more aborts of writers",
);

/// The latest safe snapshot of each worker.
pub(super) struct SafeSnapshots(PerWorker<Timestamp>);

impl SafeSnapshots {
    pub(super) fn new(settings: &Settings) -> Self {
        Self(per_worker(settings))
    }

    /// Takes the transaction's snapshot, unless it has one.
    pub(super) fn take<P: Protocol>(&self, cx: &mut Cx<P>) {
        if cx.txn.snapshot.is_none() {
            // Chosen under the lock: a committer that does not see it is in the snapshot.
            let mut latest = self.0[cx.local.worker].lock();
            *latest = cx.snapshot();
        }
    }

    /// Asked for only by a writer that has a successor, which is rare.
    pub(super) fn latest(&self) -> Timestamp {
        self.0.iter().map(|latest| *latest.lock()).max().unwrap_or_default()
    }
}
