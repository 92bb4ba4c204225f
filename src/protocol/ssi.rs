//! Serializable Snapshot Isolation, from Cahill, "Serializable Isolation for Snapshot Databases",
//! PhD thesis, University of Sydney, 2009, chapter 3.
//!
//! Every cycle that snapshot isolation allows contains a *dangerous structure*: two consecutive
//! anti-dependencies, where the transaction at the end commits before the other two (section 3.6).
//!
//! ```text
//! in ──rw──▶ pivot ──rw──▶ out        `in` and `out` may be the same transaction
//! ```
//!
//! SSI runs snapshot isolation and breaks each such structure, without checking that the rest of
//! a cycle exists. In write skew, A and B each read what the other writes. When A has committed,
//! B is a pivot whose `in` and `out` are both A, and it aborts.
//!
//! If `in` writes nothing, the structure is dangerous only if `out` committed before `in` took its
//! snapshot (Ports and Grittner, "Serializable Snapshot Isolation in PostgreSQL", 2012).
//!
//! The thesis keeps references to conflicting transactions, and lets a self-reference stand for
//! several. Two times say the same more simply: the *earliest* commit of any `out`, and the
//! *latest* of any `in`. [`antidependency`] keeps the rest:
//!
//! - A SIREAD lock is a mark on the key or an entry in the range table (section 3.5). Past the
//!   commit it lives on as a stamp: the commit time, or the snapshot time if nothing was written.
//! - A writer's own SIREAD lock on a key is no conflict, and goes when it commits (section 3.7.3).
//! - A pivot that commits leaves the time of its `out` as the note on its versions.
//!
//! # Aborting early (section 3.7.1)
//!
//! A transaction that writes looks for the structure at each read and write, so as not to work on
//! in vain. It learns of an `out` from a version that it skips, or from a notice that `out` leaves
//! as it commits. It then finds an `in` on the keys that it has written. The thesis has `in` tell the
//! pivot instead, which would take every read a look at the key's lock. Only the test at the commit
//! is complete, and serializability rests on that alone.

use std::str::FromStr;

use super::common::antidependency::{self, Certifier, Footprint, Overwrite, ReadStamp, Tracker};
use super::common::safe_snapshot::SafeSnapshots;
use super::common::snapshot::{self, View};
use crate::api::{Error, Filter, Isolation, Setting, Settings};
use crate::base::{Blob, KeyRange, Quoted};
use crate::store::Timestamp;
use crate::txn::{Cx, Handle, Phase, Protocol, Rec, Step, TxnRef};

const DANGEROUS_STRUCTURE: &str = "dangerous-structure";

/// On meeting an `out`, a transaction looks for an `in` on this many of its written keys at once.
const KEYS_AT_ONCE: usize = if cfg!(test) { 2 } else { 64 };

const VICTIM: Setting = Setting::new::<Victim>(
    "ssi-victim",
    "pivot",
    "Who aborts when a pivot and the reader before it are both open: pivot or younger",
);

/// Section 3.7.2.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Victim {
    /// Its retry starts after `out` has committed, so it cannot fail the same way.
    Pivot,
    /// The one with the later snapshot, which favours long transactions.
    Younger,
}

impl FromStr for Victim {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "pivot" => Ok(Self::Pivot),
            "younger" => Ok(Self::Younger),
            _ => Err("expected pivot or younger"),
        }
    }
}

pub(crate) struct Ssi {
    tracker: Tracker,
    safe_snapshots: SafeSnapshots,
    victim: Victim,
}

#[derive(Default)]
pub(crate) struct State {
    footprint: Footprint<Ssi>,
    /// The commit of the `out` for which it last looked for an `in`.
    out_committed: Timestamp,
    /// The written key on which it last did. It goes round them.
    looked_at: Option<Rec<Ssi>>,
}

/// What a transaction is doing when it looks for a dangerous structure.
#[derive(Clone, Copy)]
enum Access<'a> {
    Key,
    Row,
    Write(&'a Rec<Ssi>),
}

impl Certifier for Ssi {
    type Extra = ();
    const EVERY_NEWER_VERSION: bool = true;

    fn usual_note(_: Timestamp) -> Timestamp {
        Timestamp::MAX
    }
}

impl Ssi {
    /// Takes the snapshot, and shows its time to the pivots that will meet this reader.
    fn snapshot(cx: &mut Cx<Self>) -> Timestamp {
        cx.txn.snapshot.unwrap_or_else(|| {
            let snapshot = cx.snapshot();
            cx.txn.handle.shared.publish(snapshot, Timestamp::MAX);
            snapshot
        })
    }

    /// Refuses to be the `in` of a pivot that has committed.
    fn check_as_reader(
        cx: &Cx<Self>,
        footprint: &Footprint<Self>,
        writes: bool,
    ) -> Result<(), Error> {
        let Some(pivot) = &footprint.successors.lowest else { return Ok(()) };
        let out_committed = pivot.note;
        if out_committed == Timestamp::MAX || !(writes || Some(out_committed) <= cx.txn.snapshot) {
            return Ok(());
        }
        let why =
            "this transaction missed the other's write, and the other had missed an earlier commit";
        Err(pivot.refuse(cx, DANGEROUS_STRUCTURE, why))
    }

    /// Whether this pivot aborts on account of an `in` that is still open. If it does not, that
    /// one finds the note and aborts instead, should the structure stay dangerous.
    fn yields_to(
        &self,
        cx: &Cx<Self>,
        reader: &Handle<antidependency::Shared>,
        out: &Overwrite,
    ) -> bool {
        let its_snapshot = reader.shared.stamp();
        let is_dangerous = !reader.read_only || out.committed <= its_snapshot;
        is_dangerous && (self.victim == Victim::Pivot || Some(its_snapshot) <= cx.txn.snapshot)
    }

    /// Whether a key that this transaction writes has an `in` that makes it abort as a pivot.
    fn has_in(&self, cx: &Cx<Self>, record: &Rec<Self>, out: &Overwrite) -> bool {
        let is_in = |reader: &TxnRef<antidependency::Shared>| match reader.phase() {
            Phase::Active => !reader.is(&cx.txn.handle) && self.yields_to(cx, reader, out),
            Phase::Committed => out.committed <= reader.shared.stamp(),
            Phase::Committing | Phase::Aborted => false,
        };
        record.with(|key| out.committed <= key.stamps.0 || key.marks.readers().iter().any(is_in))
            || self.tracker.scanner_of(record.key(), is_in).is_some()
            || out.committed <= self.tracker.range_stamp(record.key())
    }

    /// Section 3.7.1: aborts if the transaction is known to be part of a structure.
    fn abort_early(&self, cx: &Cx<Self>, state: &mut State, access: Access) -> Result<(), Error> {
        let State { footprint, out_committed, looked_at } = state;
        let writes = &cx.txn.writes;
        if writes.is_empty() && !matches!(access, Access::Write(_)) {
            return Self::check_as_reader(cx, footprint, false);
        }
        footprint.heed_notices(cx);
        Self::check_as_reader(cx, footprint, true)?;
        let Some(out) = &footprint.successors.first else { return Ok(()) };
        let check = |record: &Rec<Self>| match self.has_in(cx, record, out) {
            true => Err(Self::refuse_pivot(cx, out, record.key())),
            false => Ok(()),
        };
        if let Access::Write(record) = access {
            check(record)?;
        }
        // An `in` may come to any written key later on. A look costs more than a row of a scan does.
        let is_new = std::mem::replace(out_committed, out.committed) != out.committed;
        let keys = if is_new { KEYS_AT_ONCE } else { usize::from(!matches!(access, Access::Row)) };
        for _ in 0..keys.min(writes.len()) {
            let later = looked_at.as_ref().and_then(|last| writes.first_after(last.key()));
            *looked_at = later.or(writes.keys().next()).cloned();
            looked_at.iter().try_for_each(check)?;
        }
        if is_new { self.check_safe_snapshots(cx, out) } else { Ok(()) }
    }

    /// A safe snapshot that contains `out` is an `in` of every writer.
    fn check_safe_snapshots(&self, cx: &Cx<Self>, out: &Overwrite) -> Result<(), Error> {
        if out.committed <= self.safe_snapshots.latest() {
            let why = "this transaction missed the other's write, which a read-only snapshot has";
            return Err(out.refuse(cx, DANGEROUS_STRUCTURE, why));
        }
        Ok(())
    }

    fn refuse_pivot(cx: &Cx<Self>, out: &Overwrite, written: &[u8]) -> Error {
        let written = Quoted(written);
        let why = format!(
            "this transaction missed the other's write, and a concurrent transaction missed its write of {written}"
        );
        out.refuse(cx, DANGEROUS_STRUCTURE, why)
    }
}

impl Protocol for Ssi {
    const NAME: &'static str = "ssi";
    const SUMMARY: &'static str = "Serializable Snapshot Isolation";
    const SETTINGS: &'static [Setting] = &[VICTIM];
    const ABORT_RULES: &'static [&'static str] = &[DANGEROUS_STRUCTURE, "write-conflict"];

    type State = State;
    type Shared = antidependency::Shared;
    type Stamps = ReadStamp;
    type Marks = antidependency::Marks;

    fn new(settings: &Settings) -> Result<Self, Error> {
        Ok(Self {
            tracker: Tracker::new(settings),
            safe_snapshots: SafeSnapshots::new(settings),
            victim: settings.get(&VICTIM)?,
        })
    }

    fn tracked_keys(state: &State) -> usize {
        state.footprint.len()
    }

    fn grant(&self, requested: Isolation) -> Isolation {
        snapshot::grant(requested)
    }

    fn is_commit_ordered(&self) -> bool {
        false
    }

    fn take_safe_snapshot(&self, cx: &mut Cx<Self>) -> bool {
        self.safe_snapshots.protect(cx);
        true
    }

    fn read(&self, cx: &mut Cx<Self>, state: &mut State, key: &[u8]) -> Step<Option<Blob>, Self> {
        if let Some(view) = View::if_weak(cx) {
            return view.read(cx, key);
        }
        let (snapshot, record) = (Self::snapshot(cx), cx.record(key));
        let value = state.footprint.read(cx, record, snapshot, |_, _| false)?;
        self.abort_early(cx, state, Access::Key)?;
        Ok(value)
    }

    fn claim(&self, cx: &mut Cx<Self>, state: &mut State, record: &Rec<Self>) -> Step<(), Self> {
        View::if_weak(cx).unwrap_or(View::Snapshot).claim(cx, &mut state.footprint.locks, record)
    }

    fn write(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        record: &Rec<Self>,
        _: Option<&Blob>,
    ) -> Step<(), Self> {
        Ok(self.abort_early(cx, state, Access::Write(record))?)
    }

    fn open_range(&self, cx: &mut Cx<Self>, state: &mut State, window: &KeyRange, _: bool) {
        if let Some(view) = View::if_weak(cx) {
            view.time(cx);
        } else {
            Self::snapshot(cx);
            self.tracker.open_range(cx, &mut state.footprint, window);
        }
    }

    fn read_row(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        record: &Rec<Self>,
    ) -> Step<Option<Blob>, Self> {
        if let Some(view) = View::if_weak(cx) {
            return view.read_row(cx, record);
        }
        let snapshot = Self::snapshot(cx);
        let value = state.footprint.read_row(cx, record, snapshot)?;
        self.abort_early(cx, state, Access::Row)?;
        Ok(value)
    }

    fn close_range(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        observed: &KeyRange,
        _: Option<&Filter>,
    ) {
        self.tracker.close_range(cx, &mut state.footprint, observed);
    }

    fn staged(&self, cx: &mut Cx<Self>, state: &mut State, record: &Rec<Self>, _: Option<&Blob>) {
        let footprint = &mut state.footprint;
        self.tracker.notify_scanners(cx, footprint, record.key(), |_| true);
        // A reader with a mark would find the version at its commit. This lets it abort before that.
        record.with(|key| {
            for reader in key.marks.readers().iter().filter(|reader| !reader.read_only) {
                footprint.notify(cx, reader, record.key());
            }
        });
    }

    fn validate(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        timestamp: Timestamp,
    ) -> Step<Timestamp, Self> {
        let (footprint, writes) = (&mut state.footprint, !cx.txn.writes.is_empty());
        footprint.find_successors(cx, timestamp)?;
        Self::check_as_reader(cx, footprint, writes)?;
        let out = footprint.successors.first.as_ref().filter(|out| out.committed < timestamp);
        if let Some(out) = out.filter(|_| writes) {
            let latest_in = self
                .tracker
                .find_readers(cx, footprint, timestamp, |open| self.yields_to(cx, open, out))?;
            if out.committed <= latest_in.stamp {
                return Err(Self::refuse_pivot(cx, out, &latest_in.key).into());
            }
            self.check_safe_snapshots(cx, out)?;
        }
        let stamp = if writes { timestamp } else { cx.txn.snapshot.unwrap_or_default() };
        let note = out.map_or(Timestamp::MAX, |out| out.committed);
        cx.txn.handle.shared.publish(stamp, note);
        Ok(note)
    }

    fn finish(&self, cx: &mut Cx<Self>, state: &mut State, committed: bool) -> Step<(), Self> {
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
        self.tracker.is_clean()
    }
}
