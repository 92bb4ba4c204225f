//! Snapshot isolation and read committed, on which several protocols build.
//!
//! Under snapshot isolation (Berenson et al., 1995) reads come from one snapshot, and a
//! transaction may not overwrite a version that it could not see. Here a writer locks the key, so
//! the *first updater wins*: a second one waits, and aborts if the first commits.
//!
//! The snapshot is taken at the first read, after any lock that the same request needs (Cahill,
//! section 4.5). A transaction that starts by claiming its keys therefore queues for a hot key
//! instead of aborting on it.

use super::lock::{Lock, Locks, Mode};
use crate::api::{Error, Isolation};
use crate::base::Blob;
use crate::store::Timestamp;
use crate::txn::{Cx, Protocol, Rec, Step};

pub(crate) const WRITE_CONFLICT: &str = "write-conflict";

/// The three levels that such a protocol runs. Snapshot isolation allows write skew on single
/// keys, which repeatable read forbids, so that level is raised to serializable.
pub(crate) fn grant(requested: Isolation) -> Isolation {
    match requested {
        Isolation::Serializable | Isolation::RepeatableRead => Isolation::Serializable,
        Isolation::Snapshot => Isolation::Snapshot,
        Isolation::ReadCommitted | Isolation::ReadUncommitted => Isolation::ReadCommitted,
    }
}

/// Which committed version a transaction reads.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum View {
    Snapshot,
    Newest,
}

impl View {
    /// The view of a transaction that runs below serializable, or `None` for one that does not.
    pub(crate) fn if_weak<P: Protocol>(cx: &Cx<P>) -> Option<Self> {
        match cx.txn.handle.isolation {
            Isolation::Serializable | Isolation::RepeatableRead => None,
            Isolation::Snapshot => Some(Self::Snapshot),
            Isolation::ReadCommitted | Isolation::ReadUncommitted => Some(Self::Newest),
        }
    }

    /// The time to read as of. It must be asked for before the records are looked up.
    pub(crate) fn time<P: Protocol>(self, cx: &mut Cx<P>) -> Timestamp {
        match self {
            Self::Snapshot => cx.snapshot(),
            Self::Newest => Timestamp::MAX,
        }
    }

    /// Reads a key with no tracking.
    pub(crate) fn read<P: Protocol>(self, cx: &mut Cx<P>, key: &[u8]) -> Step<Option<Blob>, P> {
        let time = self.time(cx);
        cx.value_of(key, time)
    }

    /// Reads a row with no tracking.
    pub(crate) fn read_row<P: Protocol>(
        self,
        cx: &mut Cx<P>,
        record: &Rec<P>,
    ) -> Step<Option<Blob>, P> {
        let time = self.time(cx);
        cx.value(record, time)
    }

    /// Locks the key for writing.
    pub(crate) fn claim<P: Protocol<Marks: AsMut<Lock<P::Shared>>>>(
        self,
        cx: &Cx<P>,
        locks: &mut Locks<P>,
        record: &Rec<P>,
    ) -> Step<(), P> {
        let locked = locks.acquire(&cx.txn.handle, record, Mode::Exclusive);
        // A transaction that has already lost need not wait to be told.
        self.check_unchanged(cx, record)?;
        locked
    }

    /// Refuses to overwrite a version that is newer than the snapshot.
    pub(crate) fn check_unchanged<P: Protocol>(
        self,
        cx: &Cx<P>,
        record: &Rec<P>,
    ) -> Result<(), Error> {
        check_unchanged_since(cx, record, cx.txn.snapshot.filter(|_| self == Self::Snapshot))
    }
}

/// The rule that the first updater wins, for a transaction that has taken its `snapshot`.
pub(crate) fn check_unchanged_since<P: Protocol>(
    cx: &Cx<P>,
    record: &Rec<P>,
    snapshot: Option<Timestamp>,
) -> Result<(), Error> {
    let Some(snapshot) = snapshot else { return Ok(()) };
    let committed = record.versions().newest_time();
    if committed <= snapshot {
        return Ok(());
    }
    let why = "the other transaction wrote it after this one's snapshot was taken";
    Err(Error::aborted(WRITE_CONFLICT, record.key(), cx.core.common.labels.of(committed), why))
}
