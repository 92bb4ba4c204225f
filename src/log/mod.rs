//! Durability: the redo log, checkpoints, recovery and backups. `docs/storage.md` has the layouts.
//!
//! A commit appends its writes to the log, makes them visible and lets go of its locks at once.
//! Only its acknowledgement waits for the flush, so one flush serves every commit that arrived
//! during the flush before it. The log says how far it has *settled*; who waits for that is not
//! its business.
//!
//! ```text
//! append ─▶ buffer ─ one write, one sync ─▶ segment files ◀─ deleted by a checkpoint
//!                                         └▶ settled position
//! ```
//!
//! # Invariants
//!
//! 1. A commit is appended before its writes are visible, so it follows in the log every commit
//!    that it read from or overwrote. Any prefix of the log is a consistent state.
//! 2. The settled position never passes a record that is not as durable as was asked for.
//! 3. A frame is written only after the frame before it was synced. Only the last can be torn.
//! 4. After a failed write or sync, nothing is appended or settled again.

mod backup;
mod checkpoint;
mod disk;
#[cfg(any(test, fuzzing))]
#[cfg_attr(any(fuzzing, feature = "race-tests"), allow(dead_code))]
mod fake_disk;
mod frame;
mod record;
mod recovery;
mod redo;
mod segment;
#[cfg(any(all(test, not(feature = "race-tests")), fuzzing))]
pub(crate) mod specimen;

pub(crate) use backup::{BackupReader, BackupWriter, restore_into};
pub(crate) use checkpoint::{Checkpoint, Chunk, Source};
pub(crate) use disk::{Disk, Folder};
#[cfg(any(test, fuzzing))]
pub(crate) use fake_disk::FakeDisk;
pub(crate) use record::{Item, Note, encode_note, encode_record};
pub(crate) use recovery::recover;
pub(crate) use redo::{Flusher, RedoLog};

use crate::api::Error;
use crate::base::Lsn;

/// An ordered stream of self-contained commit records, as the workers see it.
pub(crate) trait Log: Send + Sync {
    /// Adds one record. It is not written before the next call of [`Log::request_flush`].
    fn append(&self, record: &[u8]) -> Result<Lsn, Error>;

    /// The last record whose commit may be acknowledged.
    fn settled(&self) -> Lsn;

    /// Calls for one more flush, which writes whatever was appended.
    fn request_flush(&self);

    /// Whether so much waits to be written that new commits should hold back.
    fn is_backlogged(&self) -> bool;
}
