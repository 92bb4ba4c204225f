//! Completing a transaction's edges as it commits, in parallel with other commits.
//!
//! This is the parallel commit of Wang et al. (section 4.2), with parking in place of spinning. Theirs
//! takes no latch. This one holds none across keys, but takes each key's own for a moment. Doing
//! without would gain little: with no lock on any record, which is safe for a single worker, the engine
//! runs SmallBank less than 4% faster.
//!
//! A transaction waits only for those with an earlier timestamp, so the waits cannot form a cycle.

use super::edges::{Notices, Skipped};
use super::{Certifier, Edge, Footprint, Readers, Shared, Tracker};
use crate::base::sync::SeqCst;
use crate::store::Timestamp;
use crate::txn::{Cx, Handle, Phase, Step, Stop, TxnRef};

impl<P: Certifier> Footprint<P> {
    /// Tells `reader`, which has no mark on `key`, that this transaction is overwriting it.
    pub(crate) fn notify(&mut self, cx: &Cx<P>, reader: &TxnRef<Shared>, key: &[u8]) {
        let me = &cx.txn.handle;
        if reader.is(me) {
            return;
        }
        reader.shared.overtake();
        let mut notices = reader.shared.notices.lock();
        match reader.phase() {
            Phase::Aborted => {}
            Phase::Committed => self.unmarked_readers.raise(reader.shared.stamp(), key),
            _ if notices.undecided.iter().any(|(writer, _)| writer.is(me)) => {}
            Phase::Active | Phase::Committing => {
                notices.condense();
                notices.undecided.push((me.clone(), key.into()));
                self.notified.push((reader.clone(), key.into()));
            }
        }
    }

    /// Adds to `successors` the writers that have left a notice and have committed by now.
    pub(crate) fn heed_notices(&mut self, cx: &Cx<P>) {
        if cx.txn.handle.shared.is_overtaken() {
            let mut notices = cx.txn.handle.shared.notices.lock();
            notices.condense();
            self.successors.merge(&notices.committed);
        }
    }

    /// Waits for a reader of what the transaction overwrites, if one has voted.
    pub(crate) fn await_voters(&self, cx: &Cx<P>) -> Step<(), P> {
        let check = |reader: &TxnRef<Shared>, key: &[u8]| match reader.has_voted() {
            true => Err(Stop::wait_for(reader, key).endless()),
            false => Ok(()),
        };
        self.notified.iter().try_for_each(|(reader, key)| check(reader, key))?;
        cx.txn.writes.keys().try_for_each(|record| {
            record.with(|key| key.marks.readers.iter().try_for_each(|it| check(it, record.key())))
        })
    }

    /// Completes `successors` with every overwriter that commits before `timestamp`.
    pub(crate) fn find_successors(&mut self, cx: &mut Cx<P>, timestamp: Timestamp) -> Step<(), P> {
        for (record, read) in &self.reads[self.revisited..] {
            cx.spend_little()?;
            record.settle_before(&cx.txn.handle, timestamp)?;
            if record.versions().newest_time() > *read {
                let mut skipped = Skipped::default();
                record.versions().as_of(*read, |newer, note| {
                    if newer.committed <= timestamp {
                        skipped.offer(newer, note);
                    }
                });
                skipped.add_to::<P>(&mut self.successors, record.key());
            }
            self.revisited += 1;
        }
        // A writer overtakes before it leaves a notice, and does both before it takes its timestamp.
        if !cx.txn.handle.shared.is_overtaken() {
            return Ok(());
        }
        let mut notices = cx.txn.handle.shared.notices.lock();
        if let Some((writer, key)) =
            notices.undecided.iter().find(|(writer, _)| writer.is_committing_by(timestamp))
        {
            return Err(Stop::wait_for(writer, key));
        }
        notices.condense();
        self.successors.merge(&notices.committed);
        Ok(())
    }
}

impl Tracker {
    /// Leaves a notice with each scanner of a staged key. Doing so before the timestamp is taken
    /// means that a scanner with a later timestamp is sure to find it.
    pub(crate) fn notify_scanners<P: Certifier>(
        &self,
        cx: &Cx<P>,
        footprint: &mut Footprint<P>,
        key: &[u8],
        may_concern: impl Fn(&Handle<Shared>) -> bool,
    ) {
        self.ranges.covering(key, |scanner| {
            if may_concern(&scanner.txn) {
                footprint.notify(cx, &scanner.txn, key);
            }
        });
    }

    /// The latest stamp among the transactions that read what this one overwrites and committed
    /// before `timestamp`. A reader that is still open counts, as later than all, if `counts` says so.
    pub(crate) fn find_readers<P: Certifier>(
        &self,
        cx: &Cx<P>,
        footprint: &Footprint<P>,
        timestamp: Timestamp,
        counts: impl Fn(&Handle<Shared>) -> bool,
    ) -> Step<Edge, P> {
        let mut latest = footprint.unmarked_readers.clone();
        let consider = |latest: &mut Edge, reader: &TxnRef<Shared>, key: &[u8]| {
            match reader.phase() {
                _ if reader.is(&cx.txn.handle) => {}
                // The listing in the paper waits while the reader is in flight; it must be this.
                Phase::Committing if reader.timestamp() < timestamp => {
                    return Err(Stop::wait_for(reader, key));
                }
                Phase::Committed => latest.raise(reader.shared.stamp(), key),
                Phase::Active | Phase::Committing if counts(reader) => {
                    latest.raise(Timestamp::MAX, key)
                }
                Phase::Active | Phase::Committing | Phase::Aborted => {}
            }
            Ok(())
        };
        for (reader, key) in &footprint.notified {
            consider(&mut latest, reader, key)?;
        }
        for record in cx.txn.writes.keys() {
            let key = record.key();
            latest.raise(self.range_stamp(key), key);
            record.with(|latched| {
                latest.raise(*latched.stamps.as_mut(), key);
                latched
                    .marks
                    .readers
                    .iter()
                    .try_for_each(|reader| consider(&mut latest, reader, key))
            })?;
            if record.versions().newest_time() == Timestamp::NEVER {
                latest.raise(Timestamp(self.absence_floor.load(SeqCst)), key);
            }
        }
        Ok(latest)
    }

    /// Turns the marks of a committed transaction into stamps, and drops those of an aborted one.
    pub(crate) fn finish<P: Certifier>(
        &self,
        cx: &mut Cx<P>,
        footprint: &mut Footprint<P>,
        committed: bool,
    ) -> Step<(), P> {
        let stamp = if committed { cx.txn.handle.shared.stamp() } else { Timestamp::NEVER };
        while let Some((record, _)) = footprint.reads.pop() {
            let me = &cx.txn.handle;
            record.with(|key| {
                // The mark is gone if the version has been overwritten, and needs no stamp.
                if key.marks.readers.remove(me) {
                    let latest = key.stamps.as_mut();
                    *latest = stamp.max(*latest);
                }
            });
            cx.spend_little()?;
        }
        // In this order, so that a writer that misses a range sees its stamp.
        for range in footprint.ranges.iter().filter(|_| committed) {
            let mut stamps = self.range_stamps[cx.local.worker].lock();
            self.raise_range_floor(stamps.add(range, stamp, self.generation_bytes));
        }
        self.ranges.release(&mut footprint.ranges);
        footprint.locks.release(cx)?;
        if cx.txn.handle.shared.is_overtaken() {
            *cx.txn.handle.shared.notices.lock() = Notices::default();
        }
        if !committed {
            return Ok(());
        }
        // The keys are still staged, so nobody has read the new versions yet.
        cx.each_write(|_, record, _| {
            record.with(|key| {
                key.marks.readers = Readers::default();
                *key.stamps = P::Stamps::default();
            });
            Ok(())
        })
    }
}
