//! The default protocol: one judge, and scheduling that adapts.
//!
//! The [Serial Safety Net](super::common::safety_net) decides which transactions commit. Everything
//! else only *schedules*: it chooses which committed version a read gets, and who waits for whom,
//! so that the net seldom has to refuse anyone.
//!
//! | a transaction that        | is scheduled like this                             | see           |
//! | ------------------------- | -------------------------------------------------- | ------------- |
//! | reads or scans            | it has a snapshot that moves forward while it can  | [`moving`]    |
//! | reads a key that is hot   | it queues for the key's lock first                 | [`heat`]      |
//! | has lost several attempts | it locks all that it reads, and goes first         | [`locking`]   |
//! | writes                    | it needs no lock, but its commit respects one      | [`yielding`]  |
//! | adds                      | the add is applied at commit, and may be reserved  | [`escrow`]    |
//! | is declared read-only     | it takes its place in the serial order at once     | [`read_only`] |
//! | spans shards              | it commits only if nothing that it read has changed | [`spanning`] |
//!
//! Two transfers out of one account, before and after the key has become hot:
//!
//! ```text
//! cold   A: read x=9   write x=8, commit
//!        B: read x=9                       write x=7, commit: the net aborts it
//! hot    A: lock, read x=9   write x=8, commit
//!        B: lock ·······························  read x=8   write x=6, commit
//! ```
//!
//! # Why scheduling cannot break serializability
//!
//! The net certifies any scheduler that is at least read committed (Wang et al., section 3.3). It
//! needs to know which version each read got and which each write replaced, and nothing else:
//!
//! 1. Every serializable read gets a committed version and is told to the net, locked or not.
//! 2. Every write, a deferred add too, replaces the newest version while the key is staged.
//! 3. Nothing that the net decides depends on a lock, a key's heat or a transaction's age.
//!
//! So a key may turn hot or cold at any moment, and a token may be forged. A wrong decision costs
//! a wait or an abort, and never a wrong commit. Only the levels below serializable, which the net
//! does not judge, rely on locks: there a writer locks its key, as under `ssn`.

mod blame;
mod early;
mod heat;
mod hot_keys;
mod locking;
mod moving;
mod read_only;
mod spanning;
mod yielding;

use std::time::Duration;

use super::common::antidependency::{self, Certifier, Shared};
use super::common::classes::{BY_RULE, declared_class, is_counter};
use super::common::escrow::{self, Escrow, Reserved};
use super::common::safety_net::{self, EXCLUSION_WINDOW, SafetyNet, Stamps, Trail};
use super::common::snapshot::{self, View};
use crate::api::{Error, Filter, Isolation, KeyClass, Setting, Settings};
use crate::base::{Blob, KeyRange, Moment};
use crate::rules::Table;
use crate::store::Timestamp;
use crate::txn::{Classed, Cx, Delta, Handle, Protocol, Rec, Step, Stop};
use early::EarlyCommits;
use heat::Thermometer;
use locking::Unasked;
use yielding::{AgedScans, HoldUps};

const KEYS_TURNED_HOT: usize = 0;
const HOT_LOCKS: usize = 1;
const AGED_ATTEMPTS: usize = 2;
const COMMITS_HELD_UP: usize = 3;
const RECONCILED: usize = 4;
const RESERVED: usize = 5;

type Marks = antidependency::Marks<Reserved>;

pub(crate) struct Adaptive {
    net: SafetyNet,
    heat: Thermometer,
    aged_scans: AgedScans,
    early: EarlyCommits,
}

#[derive(Default)]
pub(crate) struct State {
    trail: Trail<Adaptive>,
    /// The time that all its reads are as of, once it has made one.
    view: Option<Timestamp>,
    /// How many keys and rows it has read.
    reads: u32,
    /// It has taken a lock because its client asked for one.
    has_claimed: bool,
    /// The judge has let it commit.
    has_passed: bool,
    unasked: Unasked,
    hold_ups: HoldUps,
    escrow: Escrow<Adaptive>,
    /// Some key that it has staged has reservations. None can be added while it is staged.
    meets_reservations: bool,
}

impl Certifier for Adaptive {
    type Extra = Reserved;
    const EVERY_NEWER_VERSION: bool = false;
}

impl AsMut<Reserved> for Marks {
    fn as_mut(&mut self) -> &mut Reserved {
        &mut self.extra
    }
}

fn is_serializable(txn: &Handle<Shared>) -> bool {
    txn.isolation == Isolation::Serializable
}

fn is_read_committed(cx: &Cx<Adaptive>) -> bool {
    cx.txn.handle.isolation == Isolation::ReadCommitted
}

impl Adaptive {
    /// Counts the read of `record`, and aborts a transaction whose reads so far rule out a commit.
    fn test_read(&self, cx: &Cx<Self>, state: &mut State, record: &Rec<Self>) -> Step<(), Self> {
        state.reads = state.reads.saturating_add(1);
        // Its adds were meant for a newer value, and on top of this one might break the key's rule.
        if cx.txn.deltas.contains_key(record.key()) {
            state.check_unchanged(cx, record)?;
        }
        if is_serializable(&cx.txn.handle) {
            self.net.test_reads(cx, &state.trail)?;
        }
        Ok(())
    }

    /// Decides the commit, and publishes the transaction's place in the serial order as its note.
    fn judge(&self, cx: &mut Cx<Self>, state: &mut State, now: Timestamp) -> Step<(), Self> {
        if is_serializable(&cx.txn.handle) && cx.txn.votes() {
            return Ok(self.check_no_back_edge(cx, state)?);
        }
        if is_serializable(&cx.txn.handle) {
            let verdict = self.net.validate(cx, &mut state.trail, now, |_| true);
            if matches!(verdict, Err(Stop::Fail(_))) {
                self.check_updates(cx, state)?;
            }
            let place = verdict?;
            if !cx.txn.writes.is_empty() {
                self.early.note(now, place);
            }
            return Ok(());
        }
        // Its reads constrain nobody, but a scanner that it has overtaken looks for its place.
        cx.txn.handle.shared.publish(Timestamp::NEVER, now);
        if !cx.txn.deltas.is_empty() {
            state.catch_up(cx);
            cx.txn.deltas.keys().try_for_each(|record| state.check_unchanged(cx, record))?;
        }
        Ok(())
    }
}

impl Protocol for Adaptive {
    const NAME: &'static str = "adaptive";
    const SUMMARY: &'static str = "the Serial Safety Net, with locks only where they spare aborts";
    const SETTINGS: &'static [Setting] = &[
        safety_net::AFTER_READS,
        safety_net::STALE_AFTER,
        #[cfg(test)]
        heat::FLAPPING,
    ];
    const ABORT_RULES: &'static [&'static str] = &[
        EXCLUSION_WINDOW,
        snapshot::WRITE_CONFLICT,
        locking::IDLE_HOLDER,
        escrow::RESERVED,
        spanning::BACK_EDGE,
    ];
    const COUNTERS: &'static [&'static str] = &[
        "keys-turned-hot",
        "hot-key-locks",
        "aged-attempts",
        "commits-held-up",
        "reconciled-adds",
        "reserved-adds",
    ];
    const AGES: bool = true;
    const SPANS_SHARDS: bool = true;
    const WRITERS_MEET_AT_COMMIT: bool = true;

    type State = State;
    type Shared = Shared;
    type Stamps = Stamps;
    type Marks = Marks;

    fn new(settings: &Settings) -> Result<Self, Error> {
        let (net, heat) = (SafetyNet::new(settings)?, Thermometer::new(settings)?);
        Ok(Self { net, heat, aged_scans: AgedScans::default(), early: EarlyCommits::new() })
    }

    fn class_of(&self, rules: &Table, key: &[u8], now: Moment) -> Option<Classed> {
        Some(match rules.find(key).and_then(|rule| rule.class) {
            None | Some(KeyClass::Optimistic) => self.heat.explain(key, now),
            Some(class) => Classed { class, reason: BY_RULE },
        })
    }

    fn tracked_keys(state: &State) -> usize {
        state.trail.footprint.len()
    }

    fn keys_read(state: &State) -> usize {
        state.reads as usize
    }

    fn grant(&self, requested: Isolation) -> Isolation {
        snapshot::grant(requested)
    }

    fn is_commit_ordered(&self) -> bool {
        false
    }

    fn may_lock_reads(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        keys: &[Blob],
    ) -> Step<bool, Self> {
        if cx.txn.only_reads {
            return Ok(false);
        }
        if locking::protects_reads(cx) {
            return Ok(true);
        }
        if self.heeds_heat(cx, state, keys.len()) && self.may_meet_heat(cx, state, keys) {
            return self.await_free_keys(cx, state, keys).map(|()| true);
        }
        Ok(!cx.rules().current.is_empty())
    }

    fn lock_for_read(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        key: &[u8],
        among: usize,
    ) -> Step<(), Self> {
        self.lock_if_worthwhile(cx, state, key, among)
    }

    fn lock_for_scan(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        range: &KeyRange,
    ) -> Step<(), Self> {
        self.lock_start_of_scan(cx, state, range)
    }

    fn read(&self, cx: &mut Cx<Self>, state: &mut State, key: &[u8]) -> Step<Option<Blob>, Self> {
        if is_read_committed(cx) {
            return View::Newest.read(cx, key);
        }
        if cx.txn.only_reads {
            return read_only::read(cx, state, key);
        }
        let record = cx.record(key);
        let value = if locking::protects_reads(cx) {
            state.lock_for_age(cx, &record)?;
            // A read-mostly bit could bring it a false notice, so all its reads are marked.
            let time = state.read_time(cx, &record)?;
            state.trail.footprint.read(cx, record.clone(), time, |_, _| false)?
        } else {
            let time = state.read_time(cx, &record)?;
            self.net.read(cx, &mut state.trail, record.clone(), time)?
        };
        self.test_read(cx, state, &record).map(|()| value)
    }

    fn claim(&self, cx: &mut Cx<Self>, state: &mut State, record: &Rec<Self>) -> Step<(), Self> {
        if !is_serializable(&cx.txn.handle) {
            return self.claim_for_update(cx, state, record);
        }
        // These classes ask for a lock as early as can be, and an add to them is about to read.
        match declared_class(cx, record.key()) {
            Some(KeyClass::Optimistic | KeyClass::Pessimistic) => {
                self.lock_if_worthwhile(cx, state, record.key(), 1)
            }
            _ => Ok(()),
        }
    }

    fn claim_for_update(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        record: &Rec<Self>,
    ) -> Step<(), Self> {
        state.has_claimed = true;
        state.lock(cx, record)?;
        if cx.txn.handle.isolation == Isolation::Snapshot {
            if cx.txn.handle.age.is_aged() {
                state.catch_up(cx);
            }
            let unchanged = state.check_unchanged(cx, record);
            unchanged.inspect_err(|_| self.count_loss(cx, record.key()))?;
        }
        Ok(())
    }

    /// Aborts early a transaction that is sure to fail.
    fn write(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        record: &Rec<Self>,
        _: Option<&Blob>,
    ) -> Step<(), Self> {
        if is_serializable(&cx.txn.handle) && !state.can_move(cx) {
            self.check_update(cx, state, record)?;
            self.net.test_write(cx, &state.trail, record)?;
        }
        Ok(())
    }

    fn defers_adds(&self, cx: &mut Cx<Self>, key: &[u8]) -> bool {
        let class = declared_class(cx, key);
        is_counter(class) || class.is_none() && is_serializable(&cx.txn.handle)
    }

    fn defer_add(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        record: &Rec<Self>,
        delta: &mut Delta,
    ) -> Step<(), Self> {
        state.escrow.reserve(cx, record, delta)?;
        cx.count(if delta.is_reserved { RESERVED } else { RECONCILED }, 1);
        Ok(())
    }

    fn reserved(marks: &Marks) -> Option<(i128, i128)> {
        marks.extra.span()
    }

    fn is_in_the_way(state: &State) -> bool {
        state.escrow.is_contested()
    }

    fn idle_patience(state: &State) -> Option<Duration> {
        state.idle_patience()
    }

    fn check_idle(state: &State, txn: &Handle<Shared>) -> Result<(), Error> {
        state.check_idle(txn)
    }

    fn open_range(&self, cx: &mut Cx<Self>, state: &mut State, window: &KeyRange, _: bool) {
        if !is_read_committed(cx) {
            if cx.txn.only_reads {
                read_only::place(cx, state);
            } else {
                state.view(cx);
            }
            self.net.tracker.open_range(cx, &mut state.trail.footprint, window);
        }
    }

    fn read_row(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        record: &Rec<Self>,
    ) -> Step<Option<Blob>, Self> {
        if is_read_committed(cx) {
            return View::Newest.read_row(cx, record);
        }
        if cx.txn.only_reads {
            return read_only::read_row(cx, state, record);
        }
        state.protect_row(cx, record)?;
        let time = state.read_time(cx, record)?;
        let value = state.trail.footprint.read_row(cx, record, time)?;
        self.test_read(cx, state, record).map(|()| value)
    }

    fn close_range(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        observed: &KeyRange,
        _: Option<&Filter>,
    ) {
        self.net.tracker.close_range(cx, &mut state.trail.footprint, observed);
    }

    fn prepare(&self, cx: &mut Cx<Self>, state: &mut State) -> Step<(), Self> {
        // A deferred add that fails has read the value that it failed on.
        if let Some((record, version)) =
            cx.txn.refused_over.clone().filter(|_| state.view.is_some() || cx.txn.votes())
        {
            state.trail.footprint.read(cx, record, version, |_, _| false)?;
        }
        if cx.txn.votes() && is_serializable(&cx.txn.handle) {
            self.check_no_back_edge(cx, state)?;
        }
        self.wait_for_holders(cx, state)
    }

    fn may_stage(&self, cx: &mut Cx<Self>, state: &mut State, key: &[u8], marks: &Marks) -> bool {
        let is_free = self.check_way(cx, state, key, marks);
        if is_free {
            moving::overtake_readers(cx, marks);
            state.meets_reservations |= marks.extra.span().is_some();
        }
        is_free
    }

    fn staged(&self, cx: &mut Cx<Self>, state: &mut State, record: &Rec<Self>, _: Option<&Blob>) {
        // `may_stage` found no such scan, so this one began later and will wait at the key.
        let since = state.hold_ups.since;
        self.net.staged(cx, &mut state.trail, record, |scanner| {
            !yielding::is_protected(scanner, since)
        });
    }

    fn await_voters(&self, cx: &mut Cx<Self>, state: &mut State) -> Step<(), Self> {
        state.trail.footprint.await_voters(cx)
    }

    fn agreed(&self, cx: &mut Cx<Self>, timestamp: Timestamp, is_move: bool) -> Timestamp {
        if is_move {
            self.net.tracker.assume_reads_at(timestamp);
        }
        let stamp = if is_serializable(&cx.txn.handle) { timestamp } else { Timestamp::NEVER };
        cx.txn.handle.shared.publish(stamp, timestamp);
        timestamp
    }

    fn snapshot_moved(&self, state: &mut State) {
        state.view = None;
    }

    fn validate(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        timestamp: Timestamp,
    ) -> Step<Timestamp, Self> {
        if cx.txn.only_reads {
            return Ok(timestamp);
        }
        if !state.has_passed {
            self.judge(cx, state, timestamp)?;
            state.has_passed = true;
        }
        if state.meets_reservations {
            state.escrow.check_writes(cx)?;
        }
        Ok(cx.txn.handle.shared.note())
    }

    fn finish(&self, cx: &mut Cx<Self>, state: &mut State, committed: bool) -> Step<(), Self> {
        self.take_samples(cx, state, committed);
        self.aged_scans.leave(&mut state.unasked.is_aged_scanner);
        state.escrow.release(cx)?;
        self.net.finish(cx, &mut state.trail, committed)
    }

    fn forget(&self, record: &Rec<Self>, horizon: Timestamp) -> bool {
        self.net.tracker.forget(record, self.early.foldable(horizon))
    }

    fn collect(&self, worker: usize, horizon: Timestamp) -> bool {
        self.early.collect(horizon) & self.net.tracker.collect(worker, self.early.foldable(horizon))
    }

    #[cfg(test)]
    fn is_clean(&self) -> bool {
        self.net.is_clean() && self.aged_scans.is_empty() && self.early.is_empty()
    }
}
