//! Finding anti-dependencies: the cases where one transaction reads what another overwrites.
//!
//! ```text
//! reader ──rw──▶ overwriter       the reader must come first in the serial order
//! ```
//!
//! Certifiers such as SSN and SSI differ in which patterns of these edges they refuse. This module finds
//! the edges, and promises that *of two transactions with an edge between them, the one with the
//! later commit timestamp learns of it*, after the earlier one's outcome is known.
//!
//! | the read is      | the overwriter is later, and sees | the reader is later, and sees      |
//! | ---------------- | --------------------------------- | ---------------------------------- |
//! | of a key         | the reader's mark, or its stamp   | the newer version, at its commit   |
//! | of a range       | the range, or its stamp           | a notice that the overwriter left  |
//!
//! A reader that comes to a key after it was staged waits for the commit and sees the version.
//! A scan may get a notice for a key of its open window that it then does not reach, or reads only
//! after the commit. That race adds a needless edge and loses none.
//!
//! When a reader commits, its marks give way to a *stamp*: its place in the commit order, of which
//! each key keeps only the latest. A stamp must outlive even the record or the range that carries
//! it, so it is folded into a *floor* that applies to all absent keys or all ranges. That happens
//! once it is older than every snapshot, when it can hardly matter any more.

mod commit;
mod edges;
mod range_stamps;
mod readers;

use edges::Skipped;
pub(crate) use edges::{Edge, Overwrite, Shared, Successors};
use range_stamps::{GENERATION_BYTES, RangeStamps};
use readers::Readers;

use super::lock::{Lock, Locks};
use super::ranges::{RangeSet, RangeTable};
use super::{PerWorker, per_worker};
use crate::api::Settings;
use crate::base::sync::{AtomicU64, SeqCst};
use crate::base::{Blob, KeyRange};
use crate::store::{Timestamp, Version};
use crate::txn::{self, Cx, Protocol, Rec, Step, Stop, TxnRef};

/// A protocol built on this module. Its stamps hold the read stamp of the key's newest version.
pub(crate) trait Certifier:
    Protocol<Shared = Shared, Marks = Marks<Self::Extra>, Stamps: AsMut<Timestamp>>
{
    /// What else its open transactions leave on a key.
    type Extra: txn::Marks;
    /// Whether a read has an edge to every version that it skips, or only to the next.
    const EVERY_NEWER_VERSION: bool;

    /// The note of a commit at this time that has no successor. The store does not keep it.
    fn usual_note(committed: Timestamp) -> Timestamp {
        committed
    }
}

/// The stamps of a certifier that keeps nothing else on a key.
#[derive(Default)]
pub(crate) struct ReadStamp(pub Timestamp);

impl AsMut<Timestamp> for ReadStamp {
    fn as_mut(&mut self) -> &mut Timestamp {
        &mut self.0
    }
}

#[derive(Default)]
pub(crate) struct Marks<Extra = ()> {
    pub lock: Lock<Shared>,
    readers: Readers,
    pub extra: Extra,
}

impl<Extra> Marks<Extra> {
    pub(crate) fn readers(&self) -> &Readers {
        &self.readers
    }
}

impl<Extra: txn::Marks> txn::Marks for Marks<Extra> {
    fn is_empty(&self) -> bool {
        self.lock.is_empty() && self.readers.is_empty() && self.extra.is_empty()
    }
}

impl<Extra> AsMut<Lock<Shared>> for Marks<Extra> {
    fn as_mut(&mut self) -> &mut Lock<Shared> {
        &mut self.lock
    }
}

/// What one transaction has touched, and the edges known so far.
pub(crate) struct Footprint<P: Protocol> {
    pub locks: Locks<P>,
    /// Each marked key with the commit time of the version read.
    reads: Vec<(Rec<P>, Timestamp)>,
    /// How many of them its commit has looked at again.
    revisited: usize,
    ranges: RangeSet,
    /// It has seen a key absent, so it may depend on a delete whose record is gone.
    saw_absence: bool,
    /// The commit time of the newest version that it has read.
    newest_read: Timestamp,
    /// The committed overwriters of what it has read.
    pub successors: Successors,
    /// Open transactions that were given a notice of this one's writes, each with a key.
    notified: Vec<(TxnRef<Shared>, Blob)>,
    /// The latest stamp among the readers that had committed by the time of the notices.
    pub unmarked_readers: Edge,
}

impl<P: Protocol> Default for Footprint<P> {
    fn default() -> Self {
        Self {
            locks: Locks::default(),
            reads: Vec::new(),
            revisited: 0,
            ranges: RangeSet::default(),
            saw_absence: false,
            newest_read: Timestamp::NEVER,
            successors: Successors::default(),
            notified: Vec::new(),
            unmarked_readers: Edge::default(),
        }
    }
}

impl<P: Certifier> Footprint<P> {
    pub(crate) fn len(&self) -> usize {
        self.locks.len() + self.reads.len() + self.ranges.len()
    }

    /// Reads a settled record, and says whether the version read has been overwritten.
    fn observe(&mut self, cx: &mut Cx<P>, record: &Rec<P>, time: Timestamp) -> (Version, bool) {
        let mut skipped = Skipped::default();
        let version = cx.version_after(record, time, |newer, note| skipped.offer(newer, note));
        let overwritten = skipped.add_to::<P>(&mut self.successors, record.key());
        self.newest_read = self.newest_read.max(version.committed);
        self.saw_absence |= version.committed == Timestamp::NEVER;
        (version, overwritten)
    }

    /// Reads a key as of `time` and marks it, unless `is_covered` notes the read in its stamps.
    pub(crate) fn read(
        &mut self,
        cx: &mut Cx<P>,
        record: Rec<P>,
        time: Timestamp,
        is_covered: impl FnOnce(&mut P::Stamps, &Version) -> bool,
    ) -> Step<Option<Blob>, P> {
        let (version, marked) = record.with(|latched| {
            if let Some(committer) = latched.committer {
                return Err(Stop::wait_for_commit(committer, record.key()));
            }
            let (version, overwritten) = self.observe(cx, &record, time);
            let marks = !overwritten
                && !is_covered(latched.stamps, &version)
                && latched.marks.readers.insert(&cx.txn.handle);
            Ok((version, marks))
        })?;
        if marked {
            self.reads.push((record, version.committed));
        }
        Ok(version.value)
    }

    pub(crate) fn has_scanned(&self, key: &[u8]) -> bool {
        self.ranges.covers(key)
    }

    /// Keys that it has read and that others have overwritten, each with the time of a commit that
    /// did. Of those that had been overwritten before the read, it knows at most two.
    pub(crate) fn overwritten(&self) -> impl Iterator<Item = (&[u8], Timestamp)> {
        let known = self.successors.first.iter().chain(&self.successors.lowest);
        let marked = self.reads.iter().filter_map(|(record, read)| {
            let newest = record.versions().newest_time();
            (newest > *read).then(|| (record.key(), newest))
        });
        known.map(|overwrite| (&*overwrite.key, overwrite.committed)).chain(marked)
    }

    /// Reads a row as of `time`. The open window stands in for a mark.
    pub(crate) fn read_row(
        &mut self,
        cx: &mut Cx<P>,
        record: &Rec<P>,
        time: Timestamp,
    ) -> Step<Option<Blob>, P> {
        record.settle()?;
        Ok(self.observe(cx, record, time).0.value)
    }
}

/// The reads that no record carries.
pub(crate) struct Tracker {
    /// The ranges of open transactions.
    ranges: RangeTable<Shared>,
    range_stamps: PerWorker<RangeStamps>,
    generation_bytes: usize,
    /// At or after every stamp that has left `range_stamps`. It is raised under their lock.
    range_floor: AtomicU64,
    /// At or after the stamp and the delete of every record that has been removed.
    absence_floor: AtomicU64,
}

impl Tracker {
    pub(crate) fn new(settings: &Settings) -> Self {
        Self {
            ranges: RangeTable::new(),
            range_stamps: per_worker(settings),
            generation_bytes: settings.kept_bytes(2 * GENERATION_BYTES) / 2,
            range_floor: AtomicU64::new(0),
            absence_floor: AtomicU64::new(0),
        }
    }

    pub(crate) fn open_range<P: Certifier>(
        &self,
        cx: &Cx<P>,
        footprint: &mut Footprint<P>,
        window: &KeyRange,
    ) {
        footprint.saw_absence = true;
        self.ranges.open(&mut footprint.ranges, &cx.txn.handle, window);
    }

    pub(crate) fn close_range<P: Certifier>(
        &self,
        cx: &Cx<P>,
        footprint: &mut Footprint<P>,
        observed: &KeyRange,
    ) {
        self.ranges.close(&mut footprint.ranges, &cx.txn.handle, observed);
    }

    /// The first open transaction that has scanned `key` and that `accept` agrees to.
    pub(crate) fn scanner_of(
        &self,
        key: &[u8],
        accept: impl Fn(&TxnRef<Shared>) -> bool,
    ) -> Option<TxnRef<Shared>> {
        let mut found = None;
        self.ranges.covering(key, |scanner| {
            if found.is_none() && accept(&scanner.txn) {
                found = Some(scanner.txn.clone());
            }
        });
        found
    }

    /// At or after the commit of everything that the transaction has read, absences included.
    pub(crate) fn read_up_to<P: Certifier>(&self, footprint: &Footprint<P>) -> Timestamp {
        let floor = if footprint.saw_absence { self.absence_floor.load(SeqCst) } else { 0 };
        footprint.newest_read.max(Timestamp(floor))
    }

    /// See [`Protocol::forget`].
    pub(crate) fn forget<P: Certifier>(&self, record: &Rec<P>, horizon: Timestamp) -> bool {
        let stamp = record.with(|key| *key.stamps.as_mut()).max(record.versions().newest_time());
        if stamp <= horizon {
            self.absence_floor.fetch_max(stamp.0, SeqCst);
        }
        stamp <= horizon
    }

    /// See [`Protocol::collect`].
    pub(crate) fn collect(&self, worker: usize, horizon: Timestamp) -> bool {
        let mut stamps = self.range_stamps[worker].lock();
        self.raise_range_floor(stamps.expire(horizon));
        stamps.is_empty()
    }

    /// Takes it that every key, present or absent, may have been read at this time.
    pub(crate) fn assume_reads_at(&self, time: Timestamp) {
        self.absence_floor.fetch_max(time.0, SeqCst);
        self.raise_range_floor(time);
    }

    fn raise_range_floor(&self, dropped: Timestamp) {
        if dropped > Timestamp::NEVER {
            self.range_floor.fetch_max(dropped.0, SeqCst);
        }
    }

    /// At or after the stamp of every scan of `key` that has left the table.
    pub(crate) fn range_stamp(&self, key: &[u8]) -> Timestamp {
        let kept = self.range_stamps.iter().map(|stamps| stamps.lock().at(key)).max();
        // The floor comes last, so that a stamp that is dropped meanwhile is not missed.
        kept.unwrap_or_default().max(Timestamp(self.range_floor.load(SeqCst)))
    }

    #[cfg(test)]
    pub(crate) fn is_clean(&self) -> bool {
        self.ranges.is_empty() && self.range_stamps.iter().all(|stamps| stamps.lock().is_empty())
    }
}
