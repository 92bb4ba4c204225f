//! Durability: the redo log, checkpoints, recovery and backups. `docs/storage.md` has the layouts.
//!
//! A commit appends its writes to the log, makes them visible and lets go of its locks at once.
//! Only its *reply* waits for the flush, so one flush serves every commit that arrived during the
//! flush before it.
//!
//! ```text
//! workers ─ append ─▶ buffer ─ one write, one sync ─▶ segment files ◀─ deleted by a checkpoint
//!         ─ hold ───▶ replies ─ released once their record is durable
//! ```
//!
//! # Invariants
//!
//! 1. A commit is appended before its writes are visible, so it follows in the log every commit
//!    that it read from or overwrote. Any prefix of the log is a consistent state.
//! 2. A reply is held until every record it rests on is durable, be it written or only read.
//! 3. A frame is written only after the frame before it was synced. Only the last can be torn.
//! 4. After a failed write or sync, nothing is appended or acknowledged again.

mod backup;
mod checkpoint;
mod disk;
#[cfg(any(test, fuzzing))]
#[cfg_attr(any(fuzzing, feature = "race-tests"), allow(dead_code))]
mod fake_disk;
mod frame;
#[cfg(any(all(test, not(feature = "race-tests")), fuzzing))]
#[allow(unreachable_pub)]
pub mod fuzz;
mod record;
mod recovery;
mod redo;
mod segment;

pub(crate) use backup::BackupWriter;
pub use backup::{BackupContents, check_backup, restore};
pub(crate) use checkpoint::{Checkpoint, Chunk, Source};
pub(crate) use disk::{Disk, Folder};
#[cfg(test)]
pub(crate) use fake_disk::FakeDisk;
pub(crate) use record::{Item, encode_receipt, encode_record};
pub(crate) use recovery::recover;
pub(crate) use redo::{Flusher, RedoLog};

use crate::clock::Moment;
use crate::session::Outlet;
use crate::sync::Arc;
use crate::{Error, Reply};

/// A log sequence number: the count of records appended up to and including one.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Lsn(pub u64);

/// An ordered stream of self-contained commit records, as the workers see it.
pub(crate) trait Log: Send + Sync {
    /// Adds one record. It is not written before the next call of [`Log::hold`].
    fn append(&self, record: &[u8]) -> Result<Lsn, Error>;

    /// The last record whose commit may be acknowledged.
    fn settled(&self) -> Lsn;

    /// Starts writing what was appended, and delivers `replies` in order as they become settled.
    fn hold(&self, replies: &mut Vec<Held>);

    /// Whether so much waits to be written that new commits should hold back.
    fn is_backlogged(&self) -> bool;
}

/// A reply that waits for the log.
pub(crate) struct Held {
    pub until: Lsn,
    /// The reply is wrong unless `until` becomes durable. Otherwise it only keeps its turn.
    pub rests_on_log: bool,
    /// When its transaction began, if it acknowledges a commit.
    pub began: Option<Moment>,
    pub outlet: Arc<Outlet>,
    pub reply: Reply,
}
