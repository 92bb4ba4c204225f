//! The Serial Safety Net over two plain schedulers.
//!
//! The [net](super::common::safety_net) keeps two numbers for each transaction, and aborts one that
//! may have to come both before and after another. It does not choose what a read returns.
//!
//! `ssn` runs over snapshot isolation. `rc-ssn` runs over read committed: it reads the newest
//! version and may overwrite any, which suits write-heavy loads but makes long readers abort.

mod read_only;

use super::common::antidependency::{self, Certifier};
use super::common::safety_net::{self, EXCLUSION_WINDOW, SafetyNet, Stamps, Trail};
use super::common::snapshot::{self, View};
use crate::api::{Error, Filter, Isolation, Setting, Settings};
use crate::base::{Blob, KeyRange};
use crate::store::Timestamp;
use crate::txn::{Cx, Protocol, Rec, Step};
use read_only::{LONG_READS, Protected, SAFE_SNAPSHOTS};

pub(super) type OverSnapshots = Ssn<true>;
pub(super) type OverReadCommitted = Ssn<false>;

pub(crate) struct Ssn<const SNAPSHOTS: bool> {
    net: SafetyNet,
    protected: Protected,
}

#[derive(Default)]
pub(crate) struct State<const SNAPSHOTS: bool> {
    trail: Trail<Ssn<SNAPSHOTS>>,
    /// How many keys and rows it has read, if it is read-only.
    reads: usize,
}

impl<const SNAPSHOTS: bool> Certifier for Ssn<SNAPSHOTS> {
    type Extra = ();
    const EVERY_NEWER_VERSION: bool = false;
}

impl<const SNAPSHOTS: bool> Ssn<SNAPSHOTS> {
    const BASE: View = if SNAPSHOTS { View::Snapshot } else { View::Newest };

    /// The view of a transaction whose reads need no tracking, or `None` if they do.
    fn untracked(&self, cx: &mut Cx<Self>) -> Option<View> {
        View::if_weak(cx).or_else(|| {
            (cx.txn.handle.read_only && self.protected == Protected::All).then(|| {
                if cx.txn.snapshot.is_none() {
                    self.net.safe_snapshots.protect(cx);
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
                self.net.safe_snapshots.protect(cx);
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
        &[SAFE_SNAPSHOTS, safety_net::AFTER_READS, safety_net::STALE_AFTER];
    const ABORT_RULES: &'static [&'static str] = &[EXCLUSION_WINDOW, "write-conflict"];

    type State = State<SNAPSHOTS>;
    type Shared = antidependency::Shared;
    type Stamps = Stamps;
    type Marks = antidependency::Marks;

    fn new(settings: &Settings) -> Result<Self, Error> {
        Ok(Self { net: SafetyNet::new(settings)?, protected: settings.get(&SAFE_SNAPSHOTS)? })
    }

    fn tracked_keys(state: &Self::State) -> usize {
        state.trail.footprint.len()
    }

    fn grant(&self, requested: Isolation) -> Isolation {
        snapshot::grant(requested)
    }

    fn is_commit_ordered(&self) -> bool {
        false
    }

    fn take_safe_snapshot(&self, cx: &mut Cx<Self>) -> bool {
        self.net.safe_snapshots.protect(cx);
        true
    }

    fn read(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        key: &[u8],
    ) -> Step<Option<Blob>, Self> {
        if let Some(view) = self.untracked(cx) {
            return view.read(cx, key);
        }
        let (time, record) = (Self::read_time(cx), cx.record(key));
        self.protect_reader(cx, state);
        let value = self.net.read(cx, &mut state.trail, record, time)?;
        self.net.test_reads(cx, &state.trail)?;
        Ok(value)
    }

    fn claim(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        record: &Rec<Self>,
    ) -> Step<(), Self> {
        View::if_weak(cx).unwrap_or(Self::BASE).claim(cx, &mut state.trail.footprint.locks, record)
    }

    fn write(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        record: &Rec<Self>,
        _: Option<&Blob>,
    ) -> Step<(), Self> {
        Ok(self.net.test_write(cx, &state.trail, record)?)
    }

    fn open_range(&self, cx: &mut Cx<Self>, state: &mut Self::State, window: &KeyRange, _: bool) {
        if let Some(view) = self.untracked(cx) {
            view.time(cx);
        } else {
            Self::read_time(cx);
            self.net.tracker.open_range(cx, &mut state.trail.footprint, window);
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
        let value = state.trail.footprint.read_row(cx, record, time)?;
        self.net.test_reads(cx, &state.trail)?;
        Ok(value)
    }

    fn close_range(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        observed: &KeyRange,
        _: Option<&Filter>,
    ) {
        self.net.tracker.close_range(cx, &mut state.trail.footprint, observed);
    }

    fn staged(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        record: &Rec<Self>,
        _: Option<&Blob>,
    ) {
        self.net.staged(cx, &mut state.trail, record, |_| true);
    }

    fn validate(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        cstamp: Timestamp,
    ) -> Step<Timestamp, Self> {
        let protects = self.protected == Protected::Long;
        self.net.validate(cx, &mut state.trail, cstamp, |reader| protects && reader.read_only)
    }

    fn finish(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        committed: bool,
    ) -> Step<(), Self> {
        self.net.finish(cx, &mut state.trail, committed)
    }

    fn forget(&self, record: &Rec<Self>, horizon: Timestamp) -> bool {
        self.net.tracker.forget(record, horizon)
    }

    fn collect(&self, worker: usize, horizon: Timestamp) -> bool {
        self.net.tracker.collect(worker, horizon)
    }

    #[cfg(test)]
    fn is_clean(&self) -> bool {
        self.net.is_clean()
    }
}
