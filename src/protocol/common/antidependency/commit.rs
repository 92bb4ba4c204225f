//! Completing a transaction's edges as it commits, in parallel with other commits.
//!
//! This is the latch-free commit of Wang et al. (section 4.2), with parking in place of spinning.
//! A transaction waits only for those with an earlier timestamp, so the waits cannot form a cycle.

use super::edges::{Notices, Skipped};
use super::{Certifier, Edge, Footprint, Shared, Tracker};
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

    /// Completes `successors` with every overwriter that commits before `timestamp`.
    pub(crate) fn find_successors(&mut self, cx: &Cx<P>, timestamp: Timestamp) -> Step<(), P> {
        let me = &cx.txn.handle;
        for (record, read) in &self.reads {
            record.settle_before(me, timestamp)?;
            let mut skipped = Skipped::default();
            record.versions().as_of(*read, |newer| {
                if newer.committed <= timestamp {
                    skipped.offer(newer);
                }
            });
            skipped.add_to::<P>(&mut self.successors, record.key());
        }
        let mut notices = me.shared.notices.lock();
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
    /// Leaves a notice with each scanner of the staged keys. Doing so before the timestamp is taken
    /// means that a scanner with a later timestamp is sure to find it.
    pub(crate) fn notify_scanners<P: Certifier>(&self, cx: &Cx<P>, footprint: &mut Footprint<P>) {
        for key in cx.txn.writes.keys().map(|record| record.key()) {
            self.ranges.covering(key, |scanner| footprint.notify(cx, &scanner.txn, key));
        }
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
        let range_floor = Timestamp(self.range_floor.load(SeqCst));
        for record in cx.txn.writes.keys() {
            let key = record.key();
            record.with(|latched| {
                latest.raise(range_floor.max(*latched.stamps.as_mut()), key);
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
        cx: &Cx<P>,
        footprint: &mut Footprint<P>,
        committed: bool,
    ) {
        let me = &cx.txn.handle;
        let stamp = if committed { me.shared.stamp() } else { Timestamp::NEVER };
        for (record, _) in footprint.reads.drain(..) {
            record.with(|key| {
                // The mark is gone if the version has been overwritten, and needs no stamp.
                if let Some(position) = key.marks.readers.iter().position(|reader| reader.is(me)) {
                    key.marks.readers.swap_remove(position);
                    let latest = key.stamps.as_mut();
                    *latest = stamp.max(*latest);
                }
            });
        }
        if committed {
            // The keys are still staged, so nobody has read the new versions yet.
            for record in cx.txn.writes.keys() {
                record.with(|key| {
                    key.marks.readers.clear();
                    *key.stamps = P::Stamps::default();
                });
            }
        }
        if committed && !footprint.ranges.is_empty() {
            let ranges = std::mem::take(&mut footprint.ranges);
            self.retired[cx.local.worker].lock().push_back((stamp, ranges));
        }
        self.ranges.release(&mut footprint.ranges);
        footprint.locks.release(me);
        *me.shared.notices.lock() = Notices::default();
    }
}
