//! Summaries of a transaction's edges, and what its rivals can see of it.

use std::fmt::Display;

use super::Certifier;
use crate::api::Error;
use crate::base::Blob;
use crate::base::sync::{AtomicBool, AtomicU64, Mutex, SeqCst};
use crate::store::{Note, Timestamp, Version};
use crate::txn::{Cx, Phase, Protocol, TxnRef};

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

impl Overwrite {
    /// The error for a transaction that aborts over this edge.
    pub(crate) fn refuse<P: Protocol>(
        &self,
        cx: &Cx<P>,
        rule: &'static str,
        why: impl Display,
    ) -> Error {
        Error::aborted(rule, &self.key, cx.core.common.labels.of(self.committed), why)
    }
}

/// The committed overwriters of a transaction's reads, reduced to the two that matter. Few
/// transactions have any, so they are boxed.
#[derive(Clone, Default)]
pub(crate) struct Successors {
    /// The one that committed first.
    pub first: Option<Box<Overwrite>>,
    /// The one with the earliest note.
    pub lowest: Option<Box<Overwrite>>,
}

impl Successors {
    pub(super) fn add(&mut self, key: &[u8], committed: Timestamp, note: Timestamp) {
        let overwrite = || Some(Overwrite { key: key.into(), committed, note }.into());
        if self.first.as_ref().is_none_or(|first| committed < first.committed) {
            self.first = overwrite();
        }
        if self.lowest.as_ref().is_none_or(|lowest| note < lowest.note) {
            self.lowest = overwrite();
        }
    }

    pub(super) fn merge(&mut self, other: &Self) {
        for overwrite in other.first.iter().chain(&other.lowest) {
            self.add(&overwrite.key, overwrite.committed, overwrite.note);
        }
    }
}

/// Gathers the versions of one key that a read skips, which are offered newest first.
#[derive(Default)]
pub(super) struct Skipped {
    /// The commit time and note of the one that overwrote the version read.
    next: Option<(Timestamp, Note)>,
    /// Those of the one with the earliest note, if any has one.
    lowest: Option<(Timestamp, Note)>,
}

impl Skipped {
    pub(super) fn offer(&mut self, newer: &Version, note: Note) {
        self.next = Some((newer.committed, note));
        if note.is_some() && self.lowest.is_none_or(|(_, lowest)| note < lowest) {
            self.lowest = self.next;
        }
    }

    /// Returns whether there were any.
    pub(super) fn add_to<P: Certifier>(self, successors: &mut Successors, key: &[u8]) -> bool {
        for (committed, note) in
            self.next.into_iter().chain(self.lowest.filter(|_| P::EVERY_NEWER_VERSION))
        {
            successors.add(key, committed, note.unwrap_or(P::usual_note(committed)));
        }
        self.next.is_some()
    }
}

#[derive(Default)]
pub(crate) struct Shared {
    stamp: AtomicU64,
    note: AtomicU64,
    is_overtaken: AtomicBool,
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

    /// Says that a commit, which has no timestamp yet, means to overwrite something it has read.
    pub(crate) fn overtake(&self) {
        self.is_overtaken.store(true, SeqCst);
    }

    pub(crate) fn is_overtaken(&self) -> bool {
        self.is_overtaken.load(SeqCst)
    }

    pub(crate) fn note(&self) -> Timestamp {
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
