//! The many-core Wait-Hit protocol, from Waudby, "High Performance Concurrency Control and Commit
//! Protocols in OLTP Databases", PhD thesis, Newcastle University, sections 3.3 to 3.5.
//!
//! Reads and writes never wait. A transaction only notes its predecessors in the [`History`] of
//! each key, in two sets, and settles with them when it commits:
//!
//! - *upon read*: it read their uncommitted values, so it **waits** for them to commit.
//! - *upon write*: they read or wrote what it then wrote. It **hits** those that are still open,
//!   which aborts them.
//!
//! Every predecessor has then committed or never will, so the commit order is a serial order, and
//! no graph is needed. A hit may be needless:
//!
//! ```text
//! A: read x ····················· hit: aborts, though "A, then B" would have been serial
//! B:          write x   commit
//! ```
//!
//! Two writers can wait for each other. Nothing detects that; instead a writer's patience runs out
//! (section 3.5.2). A transaction without writes has nobody waiting for it, so it may wait longer.
//!
//! Predecessors are looked up in the [`termination`] lists, which epochs keep short.
//!
//! # Across shards (section 3.6)
//!
//! Each part waits and hits on its own shard, and then votes. A part hits *proactively*, at the write,
//! so that its vote needs no round of hits before it.
//!
//! # Differences from the thesis
//!
//! - Being hit and entering the commit are each one compare-and-swap on the transaction's phase.
//!   In Algorithms 2 and 4 a hit can land between the last check and the commit.
//! - The wait comes before the hits. The other way round, a transaction that reads and then
//!   overwrites an uncommitted value hits the writer that it depends on, and both abort. For the
//!   same reason a proactive hit spares such a writer.
//! - A predecessor that has answered `VERIFIED` cannot be hit, since its home may already have
//!   committed it. The writer waits for the decision.

mod termination;

use std::collections::BTreeMap;
use std::time::Duration;

use super::common::history::{Accesses, Historian, History, Predecessors, Trace};
use super::common::ranges::RangeTable;
use crate::api::{Error, Filter, Fraction, Isolation, Setting, Settings, Time};
use crate::base::{Blob, KeyRange, Moment};
use crate::shard::Guard;
use crate::store::Timestamp;
use crate::txn::{Cx, Phase, Protocol, Rec, Step, Stop, TxnRef};
use termination::{Enrolment, Epoch, TerminationLists, Ticket};

const FIRST_WAIT: Setting = Setting::new::<Time>(
    "wait-hit-wait",
    "10ms",
    "A writer's first wait for uncommitted values that it read; 0s never waits",
);
const INCREASE: Setting = Setting::new::<Time>(
    "wait-hit-increase",
    "5ms",
    "Added to the wait after one in which a predecessor committed",
);
const DECREASE: Setting = Setting::new::<Fraction>(
    "wait-hit-decrease",
    "0.5",
    "Multiplies the wait after one in which none did",
);
const WATERMARK: Setting = Setting::new::<Time>(
    "wait-hit-watermark",
    "1ms",
    "The writer aborts once its wait is shorter than this",
);

const HITS: usize = 0;
const CASCADES: usize = 1;
const WAITS: usize = 2;

pub(crate) struct WaitHit {
    scans: RangeTable<Enrolment>,
    lists: TerminationLists,
    first_wait: Duration,
    increase: Duration,
    decrease: f64,
    watermark: Duration,
}

#[derive(Default)]
pub(crate) struct State {
    /// It includes the predecessors upon read.
    accesses: Accesses<WaitHit>,
    upon_write: BTreeMap<Ticket, Blob>,
    /// Set by its first access.
    began: Option<Epoch>,
    cycle: Option<WaitCycle>,
}

/// One round of Algorithm 6.
#[derive(Clone, Copy)]
struct WaitCycle {
    /// When the first round began.
    began: Moment,
    delta: Duration,
    ends: Moment,
    /// The number of predecessors upon read when it began.
    awaited: usize,
}

impl Historian for WaitHit {
    type Name = Ticket;

    fn name(txn: &TxnRef<Enrolment>) -> Ticket {
        *txn.shared.get().expect("a transaction enrols before its first access")
    }

    fn look_up(&self, ticket: &Ticket) -> Option<TxnRef<Enrolment>> {
        self.lists.look_up(*ticket)
    }
}

impl State {
    fn follow(&mut self, predecessors: Predecessors<Enrolment>, key: &[u8]) {
        let open = predecessors.into_iter().filter(|(txn, _)| txn.is_open());
        self.upon_write.extend(open.map(|(txn, _)| (WaitHit::name(&txn), key.into())));
    }
}

impl WaitHit {
    fn enrol(&self, cx: &Cx<Self>, state: &mut State) {
        state.began.get_or_insert_with(|| self.lists.enrol(&cx.txn.handle));
    }

    /// The wait phase. The wait grows by a step after progress and shrinks by a factor without.
    fn wait(&self, cx: &mut Cx<Self>, state: &mut State) -> Step<(), Self> {
        let awaited = state.accesses.unconfirmed(cx)?;
        let Some((writer, record)) = awaited.first() else { return Ok(()) };
        if cx.txn.writes.is_empty() || writer.phase() != Phase::Active {
            return Err(Stop::wait_for(writer, record.key()));
        }
        writer.note_awaited();
        let now = cx.local.now;
        let delta = match state.cycle {
            None => self.first_wait,
            Some(cycle) if awaited.len() < cycle.awaited => {
                cycle.delta.saturating_add(self.increase)
            }
            Some(cycle) if now < cycle.ends => return Err(Stop::Sleep(cycle.ends.since(now))),
            Some(cycle) => cycle.delta.mul_f64(self.decrease),
        };
        let began = state.cycle.map_or(now, |cycle| cycle.began);
        if delta < self.watermark || now.since(began) >= cx.core.common.limits.wait {
            let why = "this transaction read an uncommitted value of the other, which did not commit in time";
            return Err(Error::aborted(
                "uncommitted-read",
                record.key(),
                writer.label.clone(),
                why,
            )
            .into());
        }
        cx.count(WAITS, 1);
        state.cycle =
            Some(WaitCycle { began, delta, ends: now.after(delta), awaited: awaited.len() });
        Err(if writer.wake_at_end(&cx.txn.handle, None) { Stop::Sleep(delta) } else { Stop::Yield })
    }
}

impl Protocol for WaitHit {
    const NAME: &'static str = "wait-hit";
    const SUMMARY: &'static str = "wait for what was read, hit who was overwritten";
    const SETTINGS: &'static [Setting] = &[FIRST_WAIT, INCREASE, DECREASE, WATERMARK];
    const COUNTERS: &'static [&'static str] = &["hits", "cascades", "wait-cycles"];
    const ABORT_RULES: &'static [&'static str] =
        &["hit", "cascade", "intermediate-read", "uncommitted-read"];
    const SPANS_SHARDS: bool = true;

    type State = State;
    type Shared = Enrolment;
    type Stamps = ();
    type Marks = History<Enrolment>;

    fn new(settings: &Settings) -> Result<Self, Error> {
        Ok(Self {
            scans: RangeTable::new(),
            lists: TerminationLists::new(settings),
            first_wait: settings.get::<Time>(&FIRST_WAIT)?.0,
            increase: settings.get::<Time>(&INCREASE)?.0,
            decrease: settings.get::<Fraction>(&DECREASE)?.0,
            watermark: settings.get::<Time>(&WATERMARK)?.0.max(Duration::from_micros(1)),
        })
    }

    fn tracked_keys(state: &Self::State) -> usize {
        state.accesses.len() + state.upon_write.len()
    }

    fn grant(&self, _: Isolation) -> Isolation {
        Isolation::Serializable
    }

    fn read(&self, cx: &mut Cx<Self>, state: &mut State, key: &[u8]) -> Step<Option<Blob>, Self> {
        self.enrol(cx, state);
        let record = cx.record(key);
        Ok(state.accesses.read(cx, &record, Trace::Key)?.value)
    }

    fn claim_for_update(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        record: &Rec<Self>,
    ) -> Step<(), Self> {
        self.enrol(cx, state);
        state.follow(Accesses::probe(cx, &self.scans, record)?, record.key());
        Ok(())
    }

    fn write(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        record: &Rec<Self>,
        value: Option<&Blob>,
    ) -> Step<(), Self> {
        self.enrol(cx, state);
        let predecessors = state.accesses.write(cx, &self.scans, record, value)?;
        if cx.txn.handle.rank.get().is_some() {
            for (txn, _) in &predecessors {
                if !state.accesses.sources().any(|source| *source == Self::name(txn)) {
                    let why = "this transaction used the key before the other, which spans shards, wrote it";
                    let hit = cx.doom(txn, "hit", record.key(), why);
                    cx.count(HITS, hit.into());
                }
            }
        }
        state.follow(predecessors, record.key());
        Ok(())
    }

    fn open_range(&self, cx: &mut Cx<Self>, state: &mut State, window: &KeyRange, _: bool) {
        self.enrol(cx, state);
        self.scans.open(&mut state.accesses.ranges, &cx.txn.handle, window);
    }

    fn read_row(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        record: &Rec<Self>,
    ) -> Step<Option<Blob>, Self> {
        Ok(state.accesses.read(cx, record, Trace::Value)?.value)
    }

    fn close_range(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        observed: &KeyRange,
        _: Option<&Filter>,
    ) {
        self.scans.close(&mut state.accesses.ranges, &cx.txn.handle, observed);
    }

    fn drop_writes(&self, cx: &mut Cx<Self>, state: &mut State) {
        state.accesses.withdraw(cx, CASCADES);
        state.upon_write.clear();
    }

    /// Algorithm 4. The engine makes the last hit check, as it enters the commit.
    fn prepare(&self, cx: &mut Cx<Self>, state: &mut State) -> Step<(), Self> {
        self.wait(cx, state)?;
        cx.check_not_doomed()?;
        while let Some((ticket, key)) = state.upon_write.pop_first() {
            let Some(predecessor) = self.lists.look_up(ticket) else { continue };
            let why = "this transaction used the key before the other wrote it, and the other reached its commit first";
            let hit = cx.doom(&predecessor, "hit", &key, why);
            cx.count(HITS, hit.into());
            if predecessor.has_voted() && cx.shard().has(Guard::VotesStand) {
                let wait = Stop::wait_for(&predecessor, &key);
                state.upon_write.insert(ticket, key);
                return Err(wait);
            }
            // One that is entering its commit must get the earlier timestamp.
            if predecessor.phase() == Phase::Committing {
                predecessor.timestamp();
            }
        }
        Ok(())
    }

    fn finish(&self, cx: &mut Cx<Self>, state: &mut State, _: bool) -> Step<(), Self> {
        state.accesses.finish(cx, &self.scans, CASCADES)?;
        if let Some(began) = state.began {
            self.lists.terminate(Self::name(&cx.txn.handle), began);
        }
        Ok(())
    }

    fn collect(&self, worker: usize, _: Timestamp) -> bool {
        self.lists.collect(worker)
    }

    #[cfg(test)]
    fn is_clean(&self) -> bool {
        self.scans.is_empty() && self.lists.is_empty()
    }
}
