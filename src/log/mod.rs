//! Durability: the redo log, checkpoints, recovery and backups. `docs/storage.md` has the layouts.
//!
//! A commit appends its writes to the log, makes them visible and lets go of its locks at once.
//! Only its acknowledgement waits for the flush, so one flush serves every commit that arrived
//! during the flush before it. The log says how far it has *settled*; who waits for that is not
//! its business.
//!
//! ```text
//! append ─▶ buffer ─ one write, one sync ─▶ segment files ◀─ deleted by a checkpoint
//!                                         ├▶ settled position
//!                                         └▶ feed, for watches
//! ```
//!
//! # Invariants
//!
//! 1. A commit is appended before its writes are visible, so it follows in the log every commit
//!    that it read from or overwrote. Any prefix of the log is a consistent state.
//! 2. The settled position never passes a record that is not as durable as was asked for.
//! 3. A frame is written only after the frame before it was synced. Only the last can be torn.
//! 4. After a failed write or sync, nothing is appended or settled again.
//! 5. A record counts as durable only if, after the sync, its file is still in the folder and the
//!    folder at its path.

mod archive;
mod backup;
mod batch;
pub(crate) mod checkpoint;
mod copy;
mod disk;
mod failure;
#[cfg(any(test, fuzzing))]
#[cfg_attr(any(fuzzing, feature = "race-tests"), allow(dead_code))]
mod fake_disk;
mod feed;
mod files;
mod flusher;
mod folder;
pub(crate) mod frame;
mod history;
mod identity;
mod record;
mod recovery;
mod redo;
pub(crate) mod segment;
#[cfg(any(all(test, not(feature = "race-tests")), fuzzing))]
pub(crate) mod specimen;

pub(crate) use archive::{Archive, too_late};
pub(crate) use backup::{BackupReader, BackupWriter, restore_into};
pub(crate) use batch::{Batch, Place};
pub(crate) use checkpoint::Checkpoint;
pub(crate) use copy::{Chunk, Copier, Source, put_in_place};
pub(crate) use disk::{Disk, File};
pub(crate) use failure::Failure;
#[cfg(any(test, fuzzing))]
pub(crate) use fake_disk::FakeDisk;
pub(crate) use feed::Feed;
pub(crate) use files::most_file_bytes;
pub(crate) use flusher::Flusher;
pub(crate) use folder::Folder;
pub(crate) use history::{History, Reader};
pub(crate) use identity::Identity;
pub(crate) use record::{
    Item, Note, decode_record, encode_delete, encode_handover, encode_note, encode_put, end_record,
    stored_value,
};
pub(crate) use recovery::recover;
pub(crate) use redo::{BACKLOG_BYTES, RedoLog};

use crate::api::{Error, Status};
use crate::base::Lsn;
use crate::shard::Epoch;
use crate::store::Timestamp;

/// An ordered stream of self-contained commit records, as the workers see it.
pub(crate) trait Log: Send + Sync {
    /// Adds one record. It is not written before the next call of [`Log::request_flush`].
    /// `committed` is the timestamp of the versions that it adds, if it adds any.
    fn append(&self, record: &[u8], committed: Option<Timestamp>) -> Result<Lsn, Error>;

    /// The same for a record that is provisional until the epoch is ruled on, unless that is 0.
    fn append_in(
        &self,
        record: &[u8],
        committed: Option<Timestamp>,
        _: Epoch,
    ) -> Result<Lsn, Error> {
        self.append(record, committed)
    }

    /// The last record up to which every commit may be acknowledged.
    fn settled(&self) -> Lsn;

    /// The same, but for the provisional ones.
    fn durable_up_to(&self) -> Lsn {
        self.settled()
    }

    /// What has stopped the log, if anything has. The settled position is final from then on.
    fn failure(&self) -> Option<&Failure>;

    /// Calls for one more flush, which writes whatever was appended.
    fn request_flush(&self);

    /// Whether so much waits to be written that new commits should hold back.
    fn is_backlogged(&self) -> bool;

    /// Fills in what the status says about the log.
    fn report(&self, status: &mut Status);

    /// What this server may do now, if the log is replicated. Another server may then have taken
    /// over unnoticed, so even an answer that rests on settled records has to wait for a flush.
    fn duty(&self) -> Option<Duty> {
        None
    }
}

/// What a replica's store may be used for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Duty {
    /// Every kind of transaction.
    Leading,
    /// Reading snapshots, which hold only settled commits.
    Following,
    /// Nothing, while it is rolled back or replaced.
    Changing,
}
