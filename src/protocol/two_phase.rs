//! Strict two-phase locking (Eswaran, Gray, Lorie and Traiger, 1976; see Cahill, sections 2.2.1
//! and 2.5.2).
//!
//! A transaction locks what it touches and keeps every lock to its end. Whoever needs a
//! conflicting lock waits, so transactions are serialized in the order of their commits and there
//! is nothing to validate.
//!
//! | held \ wanted       | read the key | scan over it | write it |
//! | ------------------- | ------------ | ------------ | -------- |
//! | shared key lock     | go on        | go on        | wait     |
//! | shared range lock   | go on        | go on        | wait     |
//! | exclusive key lock  | wait         | wait         | wait     |
//!
//! A range lock covers absent keys too, which stops phantoms. The price is deadlock:
//!
//! ```text
//! A: read x   write x: waits for B
//! B: read x                          write x: would wait for A, so it aborts
//! ```
//!
//! The worker finds the cycle as its last member starts to wait. Reading `for_update` takes the
//! exclusive lock at once and so avoids this one.
//!
//! Repeatable read locks the rows of a scan but not its range. The levels below it take no read
//! locks, and read from the store's versions instead.

use super::common::lock::{Lock, Locks, Mode};
use super::common::ranges::{RangeSet, RangeTable};
use super::common::snapshot::View;
use crate::api::{Error, Filter, Isolation, Settings};
use crate::base::{Blob, KeyRange};
use crate::store::Timestamp;
use crate::txn::{Cx, Protocol, Rec, Step, Stop};

pub(crate) struct TwoPhase {
    range_locks: RangeTable<()>,
}

#[derive(Default)]
pub(crate) struct Held {
    keys: Locks<TwoPhase>,
    ranges: RangeSet,
}

impl Held {
    /// Takes a shared lock, then reads the newest version.
    fn read(
        &mut self,
        cx: &mut Cx<TwoPhase>,
        record: &Rec<TwoPhase>,
    ) -> Step<Option<Blob>, TwoPhase> {
        let in_own_range = self.ranges.covers(record.key());
        self.keys.acquire_among(&cx.txn.handle, record, Mode::Shared, in_own_range, |_| Ok(()))?;
        cx.value(record, Timestamp::MAX)
    }
}

impl Protocol for TwoPhase {
    const NAME: &'static str = "2pl";
    const SUMMARY: &'static str = "strict two-phase locking";
    const ABORT_RULES: &'static [&'static str] = &["write-conflict"];
    const SPANS_SHARDS: bool = true;

    type State = Held;
    type Shared = ();
    type Stamps = ();
    type Marks = Lock<()>;

    fn new(_: &Settings) -> Result<Self, Error> {
        Ok(Self { range_locks: RangeTable::new() })
    }

    fn tracked_keys(held: &Self::State) -> usize {
        held.keys.len() + held.ranges.len()
    }

    fn grant(&self, requested: Isolation) -> Isolation {
        if requested == Isolation::ReadUncommitted { Isolation::ReadCommitted } else { requested }
    }

    fn read(&self, cx: &mut Cx<Self>, held: &mut Held, key: &[u8]) -> Step<Option<Blob>, Self> {
        if let Some(view) = View::if_weak(cx) {
            return view.read(cx, key);
        }
        let record = cx.record(key);
        held.read(cx, &record)
    }

    /// A scan locks its window and then looks for writers under each row's latch. A writer looks
    /// for scans under the same latch, so one of the two always sees the other.
    fn claim(&self, cx: &mut Cx<Self>, held: &mut Held, record: &Rec<Self>) -> Step<(), Self> {
        let (me, key) = (&cx.txn.handle, record.key());
        let in_own_range = held.ranges.covers(key);
        let locked =
            held.keys.acquire_among(me, record, Mode::Exclusive, in_own_range, |blockers| {
                let decided =
                    self.range_locks.others_covering(me, key, |txn| blockers.push(txn.clone()));
                if decided || !blockers.is_empty() { Ok(()) } else { Err(Stop::Yield) }
            });
        View::if_weak(cx).unwrap_or(View::Newest).check_unchanged(cx, record)?;
        locked
    }

    fn open_range(&self, cx: &mut Cx<Self>, held: &mut Held, window: &KeyRange, _: bool) {
        if let Some(view) = View::if_weak(cx) {
            view.time(cx);
        } else if cx.txn.handle.isolation == Isolation::Serializable {
            self.range_locks.open(&mut held.ranges, &cx.txn.handle, window);
        }
    }

    fn read_row(
        &self,
        cx: &mut Cx<Self>,
        held: &mut Held,
        record: &Rec<Self>,
    ) -> Step<Option<Blob>, Self> {
        if let Some(view) = View::if_weak(cx) {
            return view.read_row(cx, record);
        }
        // The range lock is enough, unless the scan needs a place in the row's queue.
        let has_range_lock = cx.txn.handle.isolation == Isolation::Serializable;
        if has_range_lock && !record.with(|key| key.marks.has_writer()) {
            return cx.value(record, Timestamp::MAX);
        }
        held.read(cx, record)
    }

    fn close_range(
        &self,
        cx: &mut Cx<Self>,
        held: &mut Held,
        observed: &KeyRange,
        _: Option<&Filter>,
    ) {
        self.range_locks.close(&mut held.ranges, &cx.txn.handle, observed);
    }

    fn finish(&self, cx: &mut Cx<Self>, held: &mut Held, _committed: bool) -> Step<(), Self> {
        self.range_locks.release(&mut held.ranges);
        held.keys.release(cx)
    }

    #[cfg(test)]
    fn is_clean(&self) -> bool {
        self.range_locks.is_empty()
    }
}
