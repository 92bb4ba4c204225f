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
//! version that overwrote `v`. [`antidependency`](super::antidependency) keeps both, for absent keys
//! and ranges as well.

mod read_mostly;

use super::antidependency::{Certifier, Edge, Footprint, Shared, Tracker};
use super::safe_snapshot::SafeSnapshots;
use crate::api::{Error, Settings};
use crate::base::{Blob, Quoted};
use crate::store::Timestamp;
use crate::txn::{Cx, Handle, Protocol, Rec, Step};
use read_mostly::ReadMostly;
pub(crate) use read_mostly::{AFTER_READS, STALE_AFTER};

pub(crate) const EXCLUSION_WINDOW: &str = "exclusion-window";

pub(crate) struct SafetyNet {
    pub tracker: Tracker,
    pub safe_snapshots: SafeSnapshots,
    read_mostly: ReadMostly,
}

/// What the net knows of one transaction.
pub(crate) struct Trail<P: Protocol> {
    pub footprint: Footprint<P>,
    reader: read_mostly::Reader,
}

impl<P: Protocol> Default for Trail<P> {
    fn default() -> Self {
        Self { footprint: Footprint::default(), reader: read_mostly::Reader::default() }
    }
}

/// About the key's newest version.
#[derive(Default)]
pub(crate) struct Stamps {
    pub pstamp: Timestamp,
    /// The read-mostly slots whose occupants have read it.
    untracked_readers: u64,
}

impl AsMut<Timestamp> for Stamps {
    fn as_mut(&mut self) -> &mut Timestamp {
        &mut self.pstamp
    }
}

impl SafetyNet {
    pub(crate) fn new(settings: &Settings) -> Result<Self, Error> {
        Ok(Self {
            tracker: Tracker::new(settings),
            safe_snapshots: SafeSnapshots::new(settings),
            read_mostly: ReadMostly::new(settings)?,
        })
    }

    /// `ssn_read` in Algorithm 1, up to its early test, which is [`SafetyNet::test_reads`].
    pub(crate) fn read<P: Certifier<Stamps = Stamps>>(
        &self,
        cx: &mut Cx<P>,
        trail: &mut Trail<P>,
        record: Rec<P>,
        time: Timestamp,
    ) -> Step<Option<Blob>, P> {
        let began = cx.snapshot();
        self.read_mostly.count_read(&mut trail.reader, &cx.txn.handle);
        trail.footprint.read(cx, record, time, |stamps, version| {
            let bit = self.read_mostly.bit(&trail.reader, version, began);
            bit.inspect(|bit| stamps.untracked_readers |= bit).is_some()
        })
    }

    /// Aborts a transaction early if its reads alone have closed its window.
    pub(crate) fn test_reads<P: Certifier>(
        &self,
        cx: &Cx<P>,
        trail: &Trail<P>,
    ) -> Result<(), Error> {
        self.test_window(cx, &trail.footprint, None)
    }

    /// `ssn_write` in Algorithm 1.
    pub(crate) fn test_write<P: Certifier<Stamps = Stamps>>(
        &self,
        cx: &Cx<P>,
        trail: &Trail<P>,
        record: &Rec<P>,
    ) -> Result<(), Error> {
        if trail.footprint.successors.lowest.is_none() {
            return Ok(());
        }
        let stamp = record.with(|key| key.stamps.pstamp).max(record.versions().newest_time());
        self.test_window(cx, &trail.footprint, Some(Edge { stamp, key: record.key().into() }))
    }

    /// The exclusion window test (Definition 1). `overwritten` is the latest predecessor met
    /// through this transaction's writes, if it writes. A test before the commit is an early abort.
    fn test_window<P: Certifier>(
        &self,
        cx: &Cx<P>,
        footprint: &Footprint<P>,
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
        Err(successor.refuse(cx, EXCLUSION_WINDOW, why))
    }

    /// See [`Protocol::staged`]. Only the scanners that it `may_concern` get a notice.
    pub(crate) fn staged<P: Certifier<Stamps = Stamps>>(
        &self,
        cx: &Cx<P>,
        trail: &mut Trail<P>,
        record: &Rec<P>,
        may_concern: impl Fn(&Handle<Shared>) -> bool,
    ) {
        self.tracker.notify_scanners(cx, &mut trail.footprint, record.key(), may_concern);
        self.read_mostly.notify(cx, &mut trail.reader, &mut trail.footprint, record);
    }

    /// Algorithm 3. Returns `sstamp`. An open reader for which `is_protected` holds counts as
    /// committed, with the stamp that it has published.
    pub(crate) fn validate<P: Certifier>(
        &self,
        cx: &mut Cx<P>,
        trail: &mut Trail<P>,
        cstamp: Timestamp,
        is_protected: impl Fn(&Handle<Shared>) -> bool,
    ) -> Step<Timestamp, P> {
        let (footprint, writes) = (&mut trail.footprint, !cx.txn.writes.is_empty());
        footprint.find_successors(cx, cstamp)?;
        let mut sstamp = cstamp;
        // Without a successor the window is empty, whatever the predecessors are.
        if let Some(successor) = &footprint.successors.lowest {
            sstamp = sstamp.min(successor.note);
            let would_doom =
                |open: &Handle<Shared>| is_protected(open) && sstamp <= open.shared.stamp();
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

    /// See [`Protocol::finish`].
    pub(crate) fn finish<P: Certifier>(
        &self,
        cx: &mut Cx<P>,
        trail: &mut Trail<P>,
        committed: bool,
    ) -> Step<(), P> {
        self.read_mostly.finish(&mut trail.reader, committed.then(|| cx.txn.handle.shared.stamp()));
        self.tracker.finish(cx, &mut trail.footprint, committed)
    }

    #[cfg(test)]
    pub(crate) fn is_clean(&self) -> bool {
        self.tracker.is_clean() && self.read_mostly.is_clean()
    }
}
