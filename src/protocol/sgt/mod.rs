//! Serialization graph testing and its mixed form, from Waudby, "High Performance Concurrency
//! Control and Commit Protocols in OLTP Databases", PhD thesis, Newcastle University, chapter 4.
//!
//! SGT keeps the graph of conflicts itself. Each access adds an edge from every predecessor in the
//! key's [`History`], and a transaction aborts only if its edge closes a cycle. A commit waits
//! until no edge leads into it, after which it can be on no cycle and leaves the graph.
//!
//! ```text
//! A: read x ················· read y   commit         A ──rw──▶ B
//! B:          write x   commit: waits ········ done   no cycle, so nobody aborts
//! ```
//!
//! `sgt` runs everything as serializable. `msgt` adds only the edges that the levels of the two
//! transactions make obligatory (section 4.4.3):
//!
//! | edge                | counts if                                     |
//! | ------------------- | --------------------------------------------- |
//! | write, then write   | always                                        |
//! | write, then read    | the reader is at least read committed         |
//! | read, then write    | the reader is at least repeatable read        |
//! | scan, then write    | the scanner is serializable                   |
//!
//! The last row is ours, since the thesis has no scans; a repeatable-read scan counts as a read of
//! each row. A key has one uncommitted writer at a time, and waiting for it is an edge as well.
//!
//! Under the [`early`] commit rule a weak transaction does not wait for stricter readers.

mod early;
mod graph;

use std::str::FromStr;

use super::common::history::{Accesses, Conflict, Historian, History, Trace};
use super::common::lock::{Locks, Mode};
use super::common::ranges::RangeTable;
use super::common::safe_snapshot::SafeSnapshots;
use crate::api::{Error, Filter, Isolation, Setting, Settings};
use crate::base::{Blob, KeyRange};
use crate::store::Timestamp;
use crate::txn::{Cx, Protocol, Rec, Step, Stop, TxnRef};
use early::Lingering;
use graph::{Edge, Node};

pub(super) type Plain = Sgt<false>;
pub(super) type Mixed = Sgt<true>;

const SEARCH: Setting = Setting::new::<Search>(
    "msgt-search",
    "relevant",
    "Who aborts for a cycle: whoever closes it (restricted), or the strict reader behind a weak writer (relevant)",
);
const EARLY_COMMIT: Setting = Setting::new::<bool>(
    "msgt-early-commit",
    "true",
    "Whether a weak transaction commits without waiting for stricter readers",
);

const OVERTAKEN: &str = "overtaken";

const CYCLE_CHECKS: usize = 0;
const CASCADES: usize = 1;
const COMMIT_WAITS: usize = 2;
const EARLY_COMMITS: usize = 3;

#[derive(Clone, Copy, PartialEq, Eq)]
enum Search {
    Restricted,
    Relevant,
}

impl FromStr for Search {
    type Err = &'static str;

    fn from_str(name: &str) -> Result<Self, Self::Err> {
        match name {
            "restricted" => Ok(Self::Restricted),
            "relevant" => Ok(Self::Relevant),
            _ => Err("expected restricted or relevant"),
        }
    }
}

pub(crate) struct Sgt<const MIXED: bool> {
    scans: RangeTable<Node>,
    lingering: Lingering<MIXED>,
    safe_snapshots: SafeSnapshots,
    search: Search,
    early_commit: bool,
}

#[derive(Default)]
pub(crate) struct State<const MIXED: bool> {
    accesses: Accesses<Sgt<MIXED>>,
    locks: Locks<Sgt<MIXED>>,
    /// Its edges have been replaced by shortcuts, which no longer tell reads from writes.
    has_prepared: bool,
    /// The edges into it, as of its last write.
    edges: usize,
    /// It may have read a commit that is later than one which has overtaken it.
    has_read_late: bool,
}

impl<const MIXED: bool> Historian for Sgt<MIXED> {
    type Name = TxnRef<Node>;

    fn name(txn: &TxnRef<Node>) -> TxnRef<Node> {
        txn.clone()
    }

    fn look_up(&self, txn: &TxnRef<Node>) -> Option<TxnRef<Node>> {
        Some(txn.clone())
    }
}

/// Whether a cycle with such an edge is an anomaly at `level`.
fn is_relevant(conflict: Conflict, level: Isolation) -> bool {
    match conflict {
        Conflict::WriteWrite => true,
        Conflict::WriteRead => level != Isolation::ReadUncommitted,
        Conflict::ReadWrite => matches!(level, Isolation::Serializable | Isolation::RepeatableRead),
        Conflict::Predicate => level == Isolation::Serializable,
    }
}

impl<const MIXED: bool> Sgt<MIXED> {
    /// Algorithm 7. Edges that are not obligatory never get here: their reads leave no trace.
    fn add_edge(
        &self,
        cx: &mut Cx<Self>,
        from: TxnRef<Node>,
        conflict: Conflict,
        key: &[u8],
    ) -> Result<(), Error> {
        let (me, edge) = (cx.txn.handle.clone(), Edge { from, conflict, key: key.into() });
        if !me.shared.add(&edge) {
            return Ok(());
        }
        cx.count(CYCLE_CHECKS, 1);
        if !graph::closes_cycle(&edge, &me) {
            return Ok(());
        }
        let why = "each of the transactions has to come before the other";
        // The *relevant* search: a cycle that only the reader's level forbids costs the reader.
        let blames_reader = self.search == Search::Relevant && !is_relevant(conflict, me.isolation);
        if blames_reader && cx.doom(&edge.from, "cycle", key, why) {
            return Ok(());
        }
        Err(Error::aborted("cycle", key, edge.from.label.clone(), why))
    }

    fn is_overtaken(cx: &Cx<Self>) -> bool {
        MIXED && cx.txn.handle.shared.overtaken_at() < Timestamp::MAX
    }

    fn read_record(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State<MIXED>,
        record: &Rec<Self>,
        is_row: bool,
    ) -> Step<Option<Blob>, Self> {
        let trace = match cx.txn.handle.isolation {
            Isolation::ReadUncommitted => Trace::Nothing,
            Isolation::ReadCommitted => Trace::Value,
            _ if !is_row => Trace::Key,
            Isolation::RepeatableRead => Trace::Row,
            _ => Trace::Value,
        };
        let seen = state.accesses.read(cx, record, trace)?;
        if !seen.is_committed && cx.txn.is_one_call_read() {
            let why = "a one-call read does not wait for its writer";
            return Err(Error::aborted("uncommitted-read", record.key(), None, why).into());
        }
        state.has_read_late |= !seen.is_committed || Self::is_overtaken(cx);
        if let Some(writer) = seen.writer.filter(|_| trace != Trace::Nothing) {
            self.add_edge(cx, writer, Conflict::WriteRead, record.key())?;
        }
        Ok(seen.value)
    }
}

impl<const MIXED: bool> Protocol for Sgt<MIXED> {
    const NAME: &'static str = if MIXED { "msgt" } else { "sgt" };
    const SUMMARY: &'static str = if MIXED {
        "serialization graph testing with mixed isolation levels"
    } else {
        "serialization graph testing"
    };
    const SETTINGS: &'static [Setting] = if MIXED { &[SEARCH, EARLY_COMMIT] } else { &[] };
    const COUNTERS: &'static [&'static str] =
        &["cycle-checks", "cascades", "commit-waits", "early-commits"];
    const ABORT_RULES: &'static [&'static str] =
        &["cycle", "cascade", "intermediate-read", "uncommitted-read", OVERTAKEN];

    type State = State<MIXED>;
    type Shared = Node;
    type Stamps = ();
    type Marks = History<Node>;

    fn new(settings: &Settings) -> Result<Self, Error> {
        Ok(Self {
            scans: RangeTable::new(),
            lingering: Lingering::new(settings),
            safe_snapshots: SafeSnapshots::new(settings),
            search: settings.get(&SEARCH)?,
            early_commit: MIXED && settings.get::<bool>(&EARLY_COMMIT)?,
        })
    }

    fn tracked_keys(state: &Self::State) -> usize {
        state.accesses.len() + state.edges
    }

    fn grant(&self, requested: Isolation) -> Isolation {
        if MIXED && requested != Isolation::Snapshot { requested } else { Isolation::Serializable }
    }

    fn is_commit_ordered(&self) -> bool {
        !self.early_commit
    }

    fn take_safe_snapshot(&self, cx: &mut Cx<Self>) -> bool {
        self.safe_snapshots.protect(cx);
        true
    }

    fn read(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        key: &[u8],
    ) -> Step<Option<Blob>, Self> {
        let record = cx.record(key);
        self.read_record(cx, state, &record, false)
    }

    fn claim(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        record: &Rec<Self>,
    ) -> Step<(), Self> {
        let locked = state.locks.acquire(&cx.txn.handle, record, Mode::Exclusive);
        if let Err(Stop::Wait(wait)) = &locked {
            for writer in &wait.blockers {
                self.add_edge(cx, writer.clone(), Conflict::WriteWrite, record.key())?;
            }
        }
        locked
    }

    fn write(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        record: &Rec<Self>,
        value: Option<&Blob>,
    ) -> Step<(), Self> {
        for (predecessor, conflict) in state.accesses.write(cx, &self.scans, record, value)? {
            self.add_edge(cx, predecessor, conflict, record.key())?;
            state.edges = cx.txn.handle.shared.in_degree();
        }
        Ok(())
    }

    fn open_range(&self, cx: &mut Cx<Self>, state: &mut Self::State, window: &KeyRange, _: bool) {
        if is_relevant(Conflict::Predicate, cx.txn.handle.isolation) {
            self.scans.open(&mut state.accesses.ranges, &cx.txn.handle, window);
        }
    }

    fn read_row(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        record: &Rec<Self>,
    ) -> Step<Option<Blob>, Self> {
        self.read_record(cx, state, record, true)
    }

    fn close_range(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        observed: &KeyRange,
        _: Option<&Filter>,
    ) {
        state.has_read_late |= Self::is_overtaken(cx);
        self.scans.close(&mut state.accesses.ranges, &cx.txn.handle, observed);
    }

    fn drop_writes(&self, cx: &mut Cx<Self>, state: &mut Self::State) {
        state.accesses.withdraw(cx, CASCADES);
        if !state.has_prepared {
            let node = &cx.txn.handle.shared;
            let mut edges = node.incoming();
            edges.retain(|edge| edge.conflict == Conflict::WriteRead);
            node.set_incoming(edges);
        }
    }

    /// Waits until no edge leads in from an open transaction, or under the early commit rule no
    /// relevant one.
    fn prepare(&self, cx: &mut Cx<Self>, state: &mut Self::State) -> Step<(), Self> {
        // It has withdrawn since, and waits for nothing more without its writes.
        if state.has_prepared {
            return Ok(());
        }
        let me = cx.txn.handle.clone();
        let incoming = me.shared.incoming();
        let may_be_early =
            self.early_commit && !incoming.is_empty() && self.lingering.has_room(cx.local.worker);
        let holds_back = |edge: &&Edge| {
            edge.from.is_open() && (!may_be_early || is_relevant(edge.conflict, me.isolation))
        };
        let awaited: Vec<&Edge> = incoming.iter().filter(holds_back).collect();
        // Only now, so that a writer that has just aborted is not taken for one that committed.
        state.accesses.unconfirmed(cx)?;
        if let Some(first) = awaited.first() {
            cx.count(COMMIT_WAITS, 1);
            let blockers = awaited.iter().map(|edge| edge.from.clone()).collect();
            return Err(Stop::wait_for_all(blockers, &first.key));
        }
        let mut ancestors = graph::open_ancestors(incoming);
        if !may_be_early {
            let why =
                "this transaction stayed open while too many that must come after it committed";
            ancestors.retain(|edge| !cx.doom(&edge.from, OVERTAKEN, &edge.key, why));
        }
        for edge in ancestors.iter().filter(|_| !cx.txn.writes.is_empty()) {
            edge.from.shared.overtake(Timestamp(cx.core.common.timeline.latest().0 + 1));
        }
        // Edges straight from the open ancestors keep paths through committed nodes short.
        me.shared.set_incoming(ancestors);
        state.has_prepared = true;
        Ok(())
    }

    /// A safe snapshot comes after the commits that it contains, and before all others. So a
    /// transaction cannot both come before one of the former and be, or have read, one of the latter.
    fn validate(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        _: Timestamp,
    ) -> Step<Timestamp, Self> {
        if Self::is_overtaken(cx)
            && (state.has_read_late || !cx.txn.writes.is_empty())
            && cx.txn.handle.shared.overtaken_at() <= self.safe_snapshots.latest()
        {
            let why = "this transaction missed a commit that a one-call read has seen";
            return Err(Error::aborted_without_key(OVERTAKEN, why).into());
        }
        Ok(Timestamp::MAX)
    }

    fn finish(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        committed: bool,
    ) -> Step<(), Self> {
        state.locks.release(cx)?;
        if committed && cx.txn.handle.shared.in_degree() > 0 {
            cx.count(EARLY_COMMITS, 1);
            self.lingering.add(cx, std::mem::take(&mut state.accesses));
            return Ok(());
        }
        cx.txn.handle.shared.set_incoming(Vec::new());
        state.accesses.finish(cx, &self.scans, CASCADES)
    }

    fn collect(&self, worker: usize, _: Timestamp) -> bool {
        self.lingering.collect(worker, &self.scans)
    }

    #[cfg(test)]
    fn is_clean(&self) -> bool {
        self.scans.is_empty() && self.lingering.is_empty()
    }
}
