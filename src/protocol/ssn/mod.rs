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
//!
//! `ssn` runs over snapshot isolation. `rc-ssn` runs over read committed: it reads the newest
//! version and may overwrite any, which suits write-heavy loads but makes long readers abort.

mod read_mostly;
mod read_only;

use super::common::antidependency::{self, Certifier, Edge, Footprint, Tracker};
use super::common::safe_snapshot::SafeSnapshots;
use super::common::snapshot::{self, View};
use crate::api::{Error, Filter, Isolation, Setting, Settings};
use crate::base::{Blob, KeyRange, Quoted};
use crate::store::Timestamp;
use crate::txn::{Cx, Handle, Protocol, Rec, Step};
use read_mostly::ReadMostly;
use read_only::{LONG_READS, Protected, SAFE_SNAPSHOTS};

pub(super) type OverSnapshots = Ssn<true>;
pub(super) type OverReadCommitted = Ssn<false>;

pub(crate) struct Ssn<const SNAPSHOTS: bool> {
    tracker: Tracker,
    protected: Protected,
    safe_snapshots: SafeSnapshots,
    read_mostly: ReadMostly,
}

#[derive(Default)]
pub(crate) struct State<const SNAPSHOTS: bool> {
    footprint: Footprint<Ssn<SNAPSHOTS>>,
    reader: read_mostly::Reader,
    /// How many keys and rows it has read, if it is read-only.
    reads: usize,
}

/// About the key's newest version.
#[derive(Default)]
pub(crate) struct Stamps {
    pstamp: Timestamp,
    /// The read-mostly slots whose occupants have read it.
    untracked_readers: u64,
}

impl AsMut<Timestamp> for Stamps {
    fn as_mut(&mut self) -> &mut Timestamp {
        &mut self.pstamp
    }
}

impl<const SNAPSHOTS: bool> Certifier for Ssn<SNAPSHOTS> {
    const EVERY_NEWER_VERSION: bool = false;
}

impl<const SNAPSHOTS: bool> Ssn<SNAPSHOTS> {
    const BASE: View = if SNAPSHOTS { View::Snapshot } else { View::Newest };

    /// The exclusion window test (Definition 1). `overwritten` is the latest predecessor met
    /// through this transaction's writes, if it writes. A test before the commit is an early abort.
    fn test_window(
        &self,
        cx: &Cx<Self>,
        footprint: &Footprint<Self>,
        overwritten: Option<Edge>,
    ) -> Result<(), Error> {
        let Some(successor) = &footprint.successors.lowest else { return Ok(()) };
        let sstamp = successor.note;
        // `pstamp` is the latest of these three, and the window must close before each of them.
        let predecessor = match overwritten {
            _ if sstamp <= self.tracker.read_up_to(footprint) => "its other reads".into(),
            Some(edge) if sstamp <= edge.stamp => format!("its write of {}", Quoted(&edge.key)),
            Some(_) if sstamp <= self.safe_snapshots.latest() => "a read-only snapshot".into(),
            _ => return Ok(()),
        };
        let why = format!(
            "this transaction missed the other's write, which orders it before the other, \
             but {predecessor} may also order it after"
        );
        Err(successor.refuse(cx, "exclusion-window", why))
    }

    /// The view of a transaction whose reads need no tracking, or `None` if they do.
    fn untracked(&self, cx: &mut Cx<Self>) -> Option<View> {
        View::if_weak(cx).or_else(|| {
            (cx.txn.handle.read_only && self.protected == Protected::All).then(|| {
                if cx.txn.snapshot.is_none() {
                    self.safe_snapshots.protect(cx);
                }
                View::Snapshot
            })
        })
    }

    /// The time that a tracked read is as of. Over read committed the snapshot is taken all the
    /// same, to keep the versions that overwrite what is read.
    fn read_time(cx: &mut Cx<Self>) -> Timestamp {
        let snapshot = cx.snapshot();
        if cx.txn.only_reads { snapshot } else { Self::BASE.time(cx) }
    }

    /// Shows writers the snapshot of a read-only transaction, and guards it once that is long.
    fn protect_reader(&self, cx: &mut Cx<Self>, state: &mut State<SNAPSHOTS>) {
        if cx.txn.handle.read_only && self.protected == Protected::Long {
            if state.reads == 0 {
                let snapshot = cx.snapshot();
                cx.txn.handle.shared.publish(snapshot, Timestamp::MAX);
            }
            state.reads += 1;
            if state.reads == LONG_READS {
                self.safe_snapshots.protect(cx);
            }
        }
    }
}

impl<const SNAPSHOTS: bool> Protocol for Ssn<SNAPSHOTS> {
    const NAME: &'static str = if SNAPSHOTS { "ssn" } else { "rc-ssn" };
    const SUMMARY: &'static str = if SNAPSHOTS {
        "the Serial Safety Net over snapshot isolation"
    } else {
        "the Serial Safety Net over read committed"
    };
    const SETTINGS: &'static [Setting] =
        &[SAFE_SNAPSHOTS, read_mostly::AFTER_READS, read_mostly::STALE_AFTER];
    const ABORT_RULES: &'static [&'static str] = &["exclusion-window", "write-conflict"];

    type State = State<SNAPSHOTS>;
    type Shared = antidependency::Shared;
    type Stamps = Stamps;
    type Marks = antidependency::Marks;

    fn new(settings: &Settings) -> Result<Self, Error> {
        Ok(Self {
            tracker: Tracker::new(settings),
            protected: settings.get(&SAFE_SNAPSHOTS)?,
            safe_snapshots: SafeSnapshots::new(settings),
            read_mostly: ReadMostly::new(settings)?,
        })
    }

    fn tracked_keys(state: &Self::State) -> usize {
        state.footprint.len()
    }

    fn grant(&self, requested: Isolation) -> Isolation {
        snapshot::grant(requested)
    }

    fn is_commit_ordered(&self) -> bool {
        false
    }

    fn take_safe_snapshot(&self, cx: &mut Cx<Self>) {
        self.safe_snapshots.protect(cx);
    }

    /// `ssn_read` in Algorithm 1.
    fn read(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        key: &[u8],
    ) -> Step<Option<Blob>, Self> {
        if let Some(view) = self.untracked(cx) {
            return view.read(cx, key);
        }
        let (time, began) = (Self::read_time(cx), cx.snapshot());
        self.protect_reader(cx, state);
        self.read_mostly.count_read(&mut state.reader, &cx.txn.handle);
        let value = state.footprint.read(cx, key, time, |stamps, version| {
            let bit = self.read_mostly.bit(&state.reader, version, began);
            bit.inspect(|bit| stamps.untracked_readers |= bit).is_some()
        })?;
        self.test_window(cx, &state.footprint, None)?;
        Ok(value)
    }

    fn claim(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        record: &Rec<Self>,
    ) -> Step<(), Self> {
        View::if_weak(cx).unwrap_or(Self::BASE).claim(cx, &mut state.footprint.locks, record)
    }

    /// `ssn_write` in Algorithm 1.
    fn write(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        record: &Rec<Self>,
        _: Option<&Blob>,
    ) -> Step<(), Self> {
        if state.footprint.successors.lowest.is_some() {
            let stamp = record.with(|key| key.stamps.pstamp).max(record.versions().newest_time());
            self.test_window(cx, &state.footprint, Some(Edge { stamp, key: record.key().into() }))?;
        }
        Ok(())
    }

    fn open_range(&self, cx: &mut Cx<Self>, state: &mut Self::State, window: &KeyRange, _: bool) {
        if let Some(view) = self.untracked(cx) {
            view.time(cx);
        } else {
            Self::read_time(cx);
            self.tracker.open_range(cx, &mut state.footprint, window);
        }
    }

    fn read_row(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        record: &Rec<Self>,
    ) -> Step<Option<Blob>, Self> {
        if let Some(view) = self.untracked(cx) {
            return view.read_row(cx, record);
        }
        let time = Self::read_time(cx);
        self.protect_reader(cx, state);
        let value = state.footprint.read_row(cx, record, time)?;
        self.test_window(cx, &state.footprint, None)?;
        Ok(value)
    }

    fn close_range(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        observed: &KeyRange,
        _: Option<&Filter>,
    ) {
        self.tracker.close_range(cx, &mut state.footprint, observed);
    }

    fn staged(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        record: &Rec<Self>,
        _: Option<&Blob>,
    ) {
        self.tracker.notify_scanners(cx, &mut state.footprint, record.key());
        self.read_mostly.notify(cx, &mut state.reader, &mut state.footprint, record);
    }

    /// Algorithm 3.
    fn validate(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        cstamp: Timestamp,
    ) -> Step<Timestamp, Self> {
        let (footprint, writes) = (&mut state.footprint, !cx.txn.writes.is_empty());
        footprint.find_successors(cx, cstamp)?;
        let mut sstamp = cstamp;
        // Without a successor the window is empty, whatever the predecessors are.
        if let Some(successor) = &footprint.successors.lowest {
            sstamp = sstamp.min(successor.note);
            let would_doom = |open: &Handle<antidependency::Shared>| {
                open.read_only && self.protected == Protected::Long && sstamp <= open.shared.stamp()
            };
            let mut overwritten = self.tracker.find_readers(cx, footprint, cstamp, would_doom)?;
            for record in cx.txn.writes.keys() {
                overwritten.raise(record.versions().newest_time(), record.key());
            }
            self.test_window(cx, footprint, writes.then_some(overwritten))?;
        }
        // The read-only optimisation (section 5.2): a transaction that wrote nothing could have
        // committed right after the newest version that it read, so it leaves that earlier stamp.
        let stamp = if writes { cstamp } else { self.tracker.read_up_to(footprint) };
        cx.txn.handle.shared.publish(stamp, sstamp);
        Ok(sstamp)
    }

    fn finish(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        committed: bool,
    ) -> Step<(), Self> {
        self.read_mostly.finish(&mut state.reader, committed.then(|| cx.txn.handle.shared.stamp()));
        self.tracker.finish(cx, &mut state.footprint, committed)
    }

    fn forget(&self, record: &Rec<Self>, horizon: Timestamp) -> bool {
        self.tracker.forget(record, horizon)
    }

    fn collect(&self, worker: usize, horizon: Timestamp) -> bool {
        self.tracker.collect(worker, horizon)
    }

    #[cfg(test)]
    fn is_clean(&self) -> bool {
        self.tracker.is_clean() && self.read_mostly.is_clean()
    }
}
