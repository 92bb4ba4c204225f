//! Summaries of a transaction's edges, and what its rivals can see of it.

use crate::Blob;
use crate::store::Timestamp;
use crate::sync::{AtomicU64, Mutex, SeqCst};
use crate::txn::{Phase, TxnRef};

/// The predecessor with the latest stamp, reached through `key`.
#[derive(Clone, Default)]
pub(crate) struct Edge {
    pub stamp: Timestamp,
    pub key: Blob,
}

impl Edge {
    pub(crate) fn raise(&mut self, stamp: Timestamp, key: &[u8]) {
        if stamp > self.stamp {
            *self = Self { stamp, key: key.into() };
        }
    }
}

/// A committed transaction that overwrote `key` after this one read it.
#[derive(Clone)]
pub(crate) struct Overwrite {
    pub key: Blob,
    pub committed: Timestamp,
    /// The note on its versions.
    pub note: Timestamp,
}

/// The committed overwriters of a transaction's reads, reduced to the one that matters.
#[derive(Clone, Default)]
pub(crate) struct Successors {
    /// The one with the earliest note.
    pub lowest: Option<Overwrite>,
}

impl Successors {
    pub(super) fn add(&mut self, key: &[u8], committed: Timestamp, note: Timestamp) {
        if self.lowest.as_ref().is_none_or(|lowest| note < lowest.note) {
            self.lowest = Some(Overwrite { key: key.into(), committed, note });
        }
    }

    pub(super) fn merge(&mut self, other: &Self) {
        if let Some(overwrite) = &other.lowest {
            self.add(&overwrite.key, overwrite.committed, overwrite.note);
        }
    }
}

#[derive(Default)]
pub(crate) struct Shared {
    stamp: AtomicU64,
    note: AtomicU64,
    pub(super) notices: Mutex<Notices>,
}

impl Shared {
    /// Publishes the result of a validation. It counts once the transaction has committed.
    pub(crate) fn publish(&self, stamp: Timestamp, note: Timestamp) {
        self.stamp.store(stamp.0, SeqCst);
        self.note.store(note.0, SeqCst);
    }

    /// The stamp that the transaction leaves on what it has read.
    pub(crate) fn stamp(&self) -> Timestamp {
        Timestamp(self.stamp.load(SeqCst))
    }

    pub(super) fn note(&self) -> Timestamp {
        Timestamp(self.note.load(SeqCst))
    }
}

/// Word from writers of keys that the transaction has read and will not visit again.
#[derive(Default)]
pub(super) struct Notices {
    /// From writers that were still committing when last looked at, each with a key.
    pub undecided: Vec<(TxnRef<Shared>, Blob)>,
    pub committed: Successors,
}

impl Notices {
    /// Folds in the writers that have ended, so that the list never outgrows the commits in flight.
    pub(super) fn condense(&mut self) {
        self.undecided.retain(|(writer, key)| match writer.phase() {
            Phase::Active | Phase::Committing => true,
            Phase::Committed => {
                self.committed.add(key, writer.timestamp(), writer.shared.note());
                false
            }
            Phase::Aborted => false,
        });
    }
}
