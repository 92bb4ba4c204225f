//! The Serial Safety Net, from Wang, Johnson, Fekete and Pandis, "Efficiently making (almost) any
//! concurrency control mechanism serializable", VLDB Journal 26, 2017.
//!
//! SSN lets a weak scheme run the transactions and refuses the commits that might close a cycle of
//! dependencies. It needs no graph, only two numbers for each transaction T:
//!
//! - `pstamp`, η(T): the latest commit among T's *predecessors*, which must come before T. They
//!   wrote what T read or overwrote, or read what T overwrote.
//! - `sstamp`, π(T): the earliest commit among T's *successors*, which must come after T although
//!   they committed first. They overwrote what T read, or are successors of those that did.
//!
//! If `sstamp <= pstamp`, a predecessor committed inside T's *exclusion window* and may also be a
//! successor. T then aborts. Write skew is the smallest case:
//!
//! ```text
//! A: read x, y   write x   commit at 5            y gets the stamp 5: A read it
//! B: read x, y   write y              commit      A overwrote x, so sstamp = 5
//!                                                 B overwrites y, so pstamp = 5: abort
//! ```
//!
//! A retry of B starts after A's commit, so it cannot meet the same successor (*safe retry*).
//!
//! The paper's `v.pstamp` is the read stamp on the record, and its `v.sstamp` is the note on the
//! version that overwrote `v`. [`antidependency`] keeps both, for absent keys and ranges as well.

use super::common::antidependency::{self, Certifier, Edge, Footprint, Tracker};
use super::common::snapshot::{self, View};
use super::{Protocol, Settings};
use crate::blob::Quoted;
use crate::key_range::KeyRange;
use crate::store::Timestamp;
use crate::txn::{Cx, Rec, Step};
use crate::{Blob, Error, Filter, Isolation};

pub(crate) struct Ssn {
    tracker: Tracker,
}

#[derive(Default)]
pub(crate) struct Stamps {
    pstamp: Timestamp,
}

impl AsMut<Timestamp> for Stamps {
    fn as_mut(&mut self) -> &mut Timestamp {
        &mut self.pstamp
    }
}

impl Certifier for Ssn {}

impl Ssn {
    /// The view of a transaction whose reads are not tracked, or `None` if they are.
    fn untracked(cx: &Cx<Self>) -> Option<View> {
        View::if_weak(cx.txn.handle.isolation)
    }

    /// The exclusion window test (Definition 1). `overwritten` is the latest predecessor met
    /// through this transaction's writes.
    fn test_window(
        &self,
        cx: &Cx<Self>,
        footprint: &Footprint<Self>,
        overwritten: &Edge,
    ) -> Result<(), Error> {
        let Some(successor) = &footprint.successors.lowest else { return Ok(()) };
        let sstamp = successor.note;
        let pstamp = overwritten.stamp.max(self.tracker.read_up_to(footprint));
        if pstamp < sstamp {
            return Ok(());
        }
        let but = if overwritten.stamp >= sstamp {
            format!("its write of {} may also order it after", Quoted(&overwritten.key))
        } else {
            "its other reads may also order it after".into()
        };
        let why = format!(
            "this transaction missed the other's write, which orders it before the other, but {but}"
        );
        let label = cx.core.common.labels.of(successor.committed);
        Err(Error::aborted("exclusion-window", &successor.key, label, why))
    }
}

impl Protocol for Ssn {
    const NAME: &'static str = "ssn";
    const SUMMARY: &'static str = "the Serial Safety Net over snapshot isolation";

    type State = Footprint<Self>;
    type Shared = antidependency::Shared;
    type Stamps = Stamps;
    type Marks = antidependency::Marks;

    fn new(settings: &Settings) -> Result<Self, Error> {
        Ok(Self { tracker: Tracker::new(settings) })
    }

    fn grant(&self, requested: Isolation) -> Isolation {
        snapshot::grant(requested)
    }

    fn read(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        key: &[u8],
    ) -> Step<Option<Blob>, Self> {
        if let Some(view) = Self::untracked(cx) {
            let time = view.time(cx);
            return cx.value_of(key, time);
        }
        let time = cx.snapshot();
        let value = state.read(cx, key, time)?;
        self.test_window(cx, state, &Edge::default())?;
        Ok(value)
    }

    fn claim(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        record: &Rec<Self>,
    ) -> Step<(), Self> {
        Self::untracked(cx).unwrap_or(View::Snapshot).claim(cx, &mut state.locks, record)
    }

    fn write(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        record: &Rec<Self>,
        _: Option<&Blob>,
    ) -> Step<(), Self> {
        if state.successors.lowest.is_some() {
            let stamp = record.with(|key| key.stamps.pstamp).max(record.versions().newest_time());
            self.test_window(cx, state, &Edge { stamp, key: record.key().into() })?;
        }
        Ok(())
    }

    fn open_range(&self, cx: &mut Cx<Self>, state: &mut Self::State, window: &KeyRange) {
        match Self::untracked(cx) {
            Some(view) => _ = view.time(cx),
            None => {
                cx.snapshot();
                self.tracker.open_range(cx, state, window);
            }
        }
    }

    fn read_row(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        record: &Rec<Self>,
    ) -> Step<Option<Blob>, Self> {
        if let Some(view) = Self::untracked(cx) {
            let time = view.time(cx);
            return cx.value(record, time);
        }
        let time = cx.snapshot();
        let value = state.read_row(cx, record, time)?;
        self.test_window(cx, state, &Edge::default())?;
        Ok(value)
    }

    fn close_range(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        observed: &KeyRange,
        _: Option<&Filter>,
    ) {
        self.tracker.close_range(cx, state, observed);
    }

    fn staged(&self, cx: &mut Cx<Self>, state: &mut Self::State) {
        self.tracker.notify_scanners(cx, state);
    }

    /// Algorithm 3.
    fn validate(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        cstamp: Timestamp,
    ) -> Step<Timestamp, Self> {
        state.find_successors(cx, cstamp)?;
        let mut sstamp = cstamp;
        // Without a successor the window is empty, whatever the predecessors are.
        if let Some(successor) = &state.successors.lowest {
            sstamp = sstamp.min(successor.note);
            let mut overwritten = self.tracker.find_readers(cx, state, cstamp)?;
            for record in cx.txn.writes.keys() {
                overwritten.raise(record.versions().newest_time(), record.key());
            }
            self.test_window(cx, state, &overwritten)?;
        }
        cx.txn.handle.shared.publish(cstamp, sstamp);
        Ok(sstamp)
    }

    fn finish(&self, cx: &mut Cx<Self>, state: &mut Self::State, committed: bool) {
        self.tracker.finish(cx, state, committed);
    }

    fn forget(&self, record: &Rec<Self>, horizon: Timestamp) -> bool {
        self.tracker.forget(record, horizon)
    }

    fn collect(&self, worker: usize, horizon: Timestamp) -> bool {
        self.tracker.collect(worker, horizon)
    }

    #[cfg(test)]
    fn is_clean(&self) -> bool {
        self.tracker.is_clean()
    }
}
