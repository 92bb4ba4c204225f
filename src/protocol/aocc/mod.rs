//! Adaptive optimistic concurrency control, from Guo, Cai, Wang, Qian and Zhou, "Adaptive
//! Optimistic Concurrency Control for Heterogeneous Workloads", VLDB 2019, sections 4 and 5.
//!
//! A transaction reads and writes without waiting for anyone. At its commit it locks the keys that
//! it wrote, takes a timestamp, and aborts if anything it read has changed. There are two ways to
//! find out, and their costs have nothing in common:
//!
//! | validation    | looks at                                  | cost grows with      |
//! | ------------- | ----------------------------------------- | -------------------- |
//! | local (LRV)   | each row read (1), or the scan again (2)  | the rows read        |
//! | global (GWV)  | the writes of overlapping transactions    | the write traffic    |
//!
//! AOCC chooses for each query. With 50 overlapping writers of 4 keys each, a scan of 10 rows is
//! cheaper to run again, and one of 10,000 rows is cheaper to check against those 200 writes.
//!
//! The rows of a scan cannot show a phantom. So LRV1 also checks the versions of the index's leaves
//! that the scan passed, as Silo does (section 4.2).
//!
//! # Differences from the paper
//!
//! - A scan keeps its predicate even beside a read set. An insert into one of its leaves then does
//!   not abort it, but has it checked in one of the other ways.
//! - An interactive transaction can outlive the ring of write sets. It then validates locally,
//!   which the store's versions allow even if it kept no rows.
//! - It can also meet far more writers than the estimate says, so the choice is made again at the
//!   commit, from their true number.
//! - The serial order is that of the timestamps, so a transaction that is known to only read takes
//!   a snapshot and validates nothing.

mod cost;
mod ring;

use std::str::FromStr;

use super::common::snapshot::View;
use super::common::validation::{Predicate, Reads, Rows};
use crate::api::{Error, Filter, Isolation, Setting, Settings};
use crate::base::{Blob, KeyRange};
use crate::store::{LeafVersion, Timestamp};
use crate::txn::{Cx, Protocol, Rec, Step};
use cost::{Costs, Local, Query, Tracking};
use ring::{Image, Ring};

const VALIDATION: Setting = Setting::new::<Mode>(
    "aocc-validation",
    "adaptive",
    "How validation is chosen: adaptive (for each query), per-transaction, local or global",
);

const LOCAL_KEYS: usize = 0;
const LOCAL_SCANS: usize = 1;
const GLOBAL: usize = 2;
const RING_OUTLIVED: usize = 3;
const LOCAL_LEAVES: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Mode {
    Adaptive,
    /// Section 4.4: local until the transaction's first scan, and global from there on.
    PerTransaction,
    Local,
    Global,
}

impl FromStr for Mode {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "adaptive" => Ok(Self::Adaptive),
            "per-transaction" => Ok(Self::PerTransaction),
            "local" => Ok(Self::Local),
            "global" => Ok(Self::Global),
            _ => Err("expected adaptive, per-transaction, local or global"),
        }
    }
}

pub(crate) struct Aocc {
    mode: Mode,
    costs: Costs,
    ring: Ring,
}

#[derive(Default)]
pub(crate) struct State {
    reads: Reads<Aocc>,
    scan: Scan,
    /// How many rows its predicates have been given.
    kept_rows: usize,
    /// Its write set, on the way to the ring.
    images: Vec<Image>,
    /// Its timestamp, once its write set is in the ring.
    validating: Option<Timestamp>,
    /// How far along the ring the last predicate has been checked.
    checked: Timestamp,
}

/// The scan that is under way.
#[derive(Default)]
struct Scan {
    as_of: Timestamp,
    /// From before its first window was listed.
    listed: LeafVersion,
    /// The records passed in all its windows.
    examined: usize,
    /// The records passed in the open window.
    in_window: usize,
    /// Those records, until the scan is too long to keep them.
    rows: Vec<Rec<Aocc>>,
}

impl Aocc {
    fn choose(&self, state: &State, query: Query) -> Tracking {
        match (self.mode, query) {
            (Mode::Adaptive, _) => self.costs.choose(query),
            (Mode::Local, Query::Key) => Tracking::ReadSet,
            (Mode::Local, Query::Scan { .. }) => Tracking::PredicateWithRows,
            (Mode::PerTransaction, Query::Key) if state.reads.predicates.0.is_empty() => {
                Tracking::ReadSet
            }
            (Mode::PerTransaction | Mode::Global, _) => Tracking::Predicate,
        }
    }

    fn keeps_rows(&self, cx: &Cx<Self>, state: &State, rows: usize) -> bool {
        let scan = Query::Scan { rows, predictable: cx.txn.is_autocommit };
        !cx.txn.only_reads && self.choose(state, scan) != Tracking::Predicate
    }

    /// The time for a read. The snapshot only keeps versions and write sets from being collected.
    fn now(cx: &mut Cx<Self>) -> Timestamp {
        cx.snapshot();
        cx.core.common.timeline.latest()
    }

    fn validate_predicate(
        &self,
        cx: &mut Cx<Self>,
        predicate: &mut Predicate<Self>,
        checked: &mut Timestamp,
        timestamp: Timestamp,
    ) -> Step<usize, Self> {
        let (rows, writers) = (predicate.examined, timestamp.0 - predicate.as_of.0);
        let has_rows = predicate.rows.is_some();
        let is_cheap = |local| {
            has_rows && (self.mode == Mode::Local || self.costs.is_cheaper(local, rows))
                || self.mode == Mode::Adaptive && self.costs.is_cheaper_than(local, rows, writers)
        };
        let how = if is_cheap(Local::ReadSet) && predicate.validate_by_leaves(cx, timestamp)? {
            return Ok(LOCAL_LEAVES);
        } else if is_cheap(Local::Rescan) {
            LOCAL_SCANS
        } else if self.mode != Mode::Local
            && self.ring.validate(cx, predicate, checked, timestamp)?.is_ok()
        {
            return Ok(GLOBAL);
        } else {
            RING_OUTLIVED
        };
        predicate.validate(cx, timestamp).map(|()| how)
    }
}

impl Protocol for Aocc {
    const NAME: &'static str = "aocc";
    const SUMMARY: &'static str = "adaptive optimistic concurrency control";
    const SETTINGS: &'static [Setting] = &[VALIDATION, cost::REFRESH];
    const COUNTERS: &'static [&'static str] = &[
        "local-key-validations",
        "local-scan-validations",
        "global-validations",
        "ring-outlived",
        "local-leaf-validations",
    ];
    const ABORT_RULES: &'static [&'static str] = &["stale-read"];

    type State = State;
    type Shared = ();
    type Stamps = ();
    type Marks = ();

    fn new(settings: &Settings) -> Result<Self, Error> {
        Ok(Self {
            mode: settings.get(&VALIDATION)?,
            costs: Costs::new(settings)?,
            ring: Ring::new(settings),
        })
    }

    fn tracked_keys(state: &Self::State) -> usize {
        state.reads.len() + state.kept_rows
    }

    fn grant(&self, _: Isolation) -> Isolation {
        Isolation::Serializable
    }

    fn read(&self, cx: &mut Cx<Self>, state: &mut State, key: &[u8]) -> Step<Option<Blob>, Self> {
        if cx.txn.only_reads {
            return View::Snapshot.read(cx, key);
        }
        if self.choose(state, Query::Key) == Tracking::ReadSet {
            cx.snapshot();
            let record = cx.record(key);
            return state.reads.keys.read(cx, record, Timestamp::MAX);
        }
        let as_of = Self::now(cx);
        let value = cx.value_of(key, as_of)?;
        state.reads.predicates.add(Predicate::new(KeyRange::only(key), None, as_of));
        Ok(value)
    }

    fn open_range(&self, cx: &mut Cx<Self>, state: &mut State, _: &KeyRange, continues: bool) {
        if !continues {
            let as_of = if cx.txn.only_reads { cx.snapshot() } else { Self::now(cx) };
            state.scan = Scan { as_of, listed: cx.core.store.ordered.version(), ..Scan::default() };
        }
    }

    fn read_row(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        record: &Rec<Self>,
    ) -> Step<Option<Blob>, Self> {
        record.settle()?;
        let version = cx.version(record, state.scan.as_of);
        state.scan.examined += 1;
        state.scan.in_window += 1;
        if self.keeps_rows(cx, state, state.scan.examined) {
            state.scan.rows.push(record.clone());
        }
        Ok(version.value)
    }

    fn close_range(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        observed: &KeyRange,
        filter: Option<&Filter>,
    ) {
        let mut records = std::mem::take(&mut state.scan.rows);
        let examined = std::mem::take(&mut state.scan.in_window);
        if cx.txn.only_reads || observed.is_empty() {
            return;
        }
        let mut new = Predicate::new(observed.clone(), filter, state.scan.as_of);
        new.examined = examined;
        if records.len() == examined {
            // A full page ends before the last row that was read.
            records.pop_if(|last| !observed.contains(last.key()));
            new.rows = Some(Rows::new(records, state.scan.listed));
        }
        // It may have joined an earlier predicate, and be too long only now.
        let joined = state.reads.predicates.add(new).examined;
        if self.keeps_rows(cx, state, joined) {
            state.kept_rows += examined;
        } else if let Some(predicate) = state.reads.predicates.0.last_mut() {
            predicate.rows = None;
        }
    }

    fn staged(
        &self,
        _: &mut Cx<Self>,
        state: &mut State,
        record: &Rec<Self>,
        after: Option<&Blob>,
    ) {
        let (key, before) = (record.key().into(), record.versions().newest().value);
        state.images.push(Image { key, before, after: after.cloned() });
    }

    /// Algorithm 2, from line 5: staging has locked the write set.
    fn validate(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        timestamp: Timestamp,
    ) -> Step<Timestamp, Self> {
        if state.validating.replace(timestamp).is_none() {
            let writes = cx.txn.writes.len();
            if writes > 0 {
                self.ring.publish(&cx.txn.handle, timestamp, std::mem::take(&mut state.images));
            }
            let overlapping =
                state.reads.predicates.0.first().map(|first| timestamp.0 - first.as_of.0);
            self.costs.observe(cx.local.worker, cx.local.now, overlapping, writes);
            cx.count(LOCAL_KEYS, state.reads.keys.len());
        }
        state.reads.keys.validate(cx, timestamp)?;
        while let Some(predicate) = state.reads.predicates.0.last_mut() {
            let how = self.validate_predicate(cx, predicate, &mut state.checked, timestamp)?;
            state.checked = Timestamp::NEVER;
            cx.count(how, 1);
            state.reads.predicates.0.pop();
        }
        Ok(Timestamp::MAX)
    }

    fn finish(&self, cx: &mut Cx<Self>, state: &mut State, committed: bool) -> Step<(), Self> {
        if let Some(timestamp) =
            state.validating.filter(|_| !committed && !cx.txn.writes.is_empty())
        {
            self.ring.retract(&cx.txn.handle, timestamp);
        }
        Ok(())
    }

    fn collect(&self, worker: usize, horizon: Timestamp) -> bool {
        self.ring.collect(worker, horizon)
    }

    #[cfg(test)]
    fn is_clean(&self) -> bool {
        self.ring.is_empty()
    }
}
