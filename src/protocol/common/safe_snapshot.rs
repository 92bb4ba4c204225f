//! Active safe snapshots (Wang et al., section 5.2), for readers that must not abort.
//!
//! Where the serial order is not the order of commits, a snapshot can show a state that no serial
//! order has. A safe one counts as a transaction that read every key and committed on the spot. It
//! is thus a predecessor of every writer still open, and a writer aborts if it missed a commit that
//! the snapshot contains:
//!
//! ```text
//! W: read x ···························· write y, commit: abort
//! V:           write x, commit
//! R:                            snapshot: sees V and not W, though W must come before V
//! ```
//!
//! W aborts even if R never reads y. When safe snapshots are frequent, nearly every writer that has
//! missed a commit does (section 7.6), so they are kept for readers that are long or have lost once.
//!
//! In the paper, readers share a safe snapshot that is taken from time to time. Here each takes its
//! own, because a reader must see the commits that were acknowledged before it began, and would
//! otherwise have to wait for the next one. Sharing could spare only the writers that abort over a
//! safe snapshot. On TPC-C those are under 1% even if every reader has one.

use super::{PerWorker, per_worker};
use crate::api::Settings;
use crate::store::Timestamp;
use crate::txn::{Cx, Protocol};

/// The latest safe snapshot of each worker.
pub(crate) struct SafeSnapshots(PerWorker<Timestamp>);

impl SafeSnapshots {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self(per_worker(settings))
    }

    /// Protects the transaction's snapshot from all commits to come. It is safe only if this call
    /// is what takes it.
    pub(crate) fn protect<P: Protocol>(&self, cx: &mut Cx<P>) {
        // Chosen under the lock: a committer that does not see it is in the snapshot.
        let mut latest = self.0[cx.local.worker].lock();
        *latest = cx.snapshot().max(*latest);
    }

    /// Asked for only by a committer that has missed a commit, which is rare.
    pub(crate) fn latest(&self) -> Timestamp {
        self.0.iter().map(|latest| *latest.lock()).max().unwrap_or_default()
    }
}
