//! O|R|P|E, from Lessner, Laux and Connolly, "O|R|P|E: A Data Semantics Driven Concurrency
//! Control Mechanism with Run-time Adaptation", sections II, III and VI.
//!
//! No one scheme suits every key, so each key has a class, given by its [`Rule`](crate::Rule), and
//! one transaction may use all four:
//!
//! | class           | a read                          | an add                         | who wins           |
//! | --------------- | ------------------------------- | ------------------------------ | ------------------ |
//! | **O**ptimistic  | a snapshot, validated at commit | reads and writes               | first committer    |
//! | **R**econcile   | as O                            | is applied at commit           | all within bounds  |
//! | **P**essimistic | locks, then the latest value    | locks, reads and writes        | first reader       |
//! | **E**scrow      | as O                            | is reserved at once ([`escrow`]) | all that were granted |
//!
//! A key without a class is O, except that its adds are reconciled. An O key that keeps causing
//! aborts becomes P for as long as it is hot ([`adaptation`]).
//!
//! The serial order is that of the commit timestamps. *Every* read is validated at commit, a
//! locked one too, so locks only spare aborts and a key may change its class at any moment without
//! losing an update. Validation also refuses schedule (1) of the paper, in which a P read sees a
//! commit that an earlier O read missed.
//!
//! # Differences from the paper
//!
//! - It ignores reads of R and E keys. Here that takes an `unchecked` read.
//! - There only the transactions that update a key can lose it. Here so can those that read it,
//!   but a key that nobody updates stays in O: locking it would make its readers deadlock.
//! - Reads may follow writes, writes may be blind, and a scan is validated like O reads. It locks
//!   none of its rows, whatever their class.

mod adaptation;

use std::collections::BTreeMap;

use super::common::classes::{BY_RULE, declared_class, is_counter};
use super::common::escrow::{self, Escrow, Reserved};
use super::common::lock::{Lock, Locks, Mode};
use super::common::validation::{Predicate, Reads, overtaken};
use crate::api::{Error, Filter, Isolation, KeyClass, Setting, Settings};
use crate::base::{Blob, KeyRange, Moment};
use crate::rules::Table;
use crate::store::Timestamp;
use crate::txn::{self, Classed, Cx, Delta, Patience, Protocol, Rec, Step, Stop};
use adaptation::{Adaptation, Move, Sample};

const LOCKED: &str = "locked";

const TO_PESSIMISTIC: usize = 0;
const TO_OPTIMISTIC: usize = 1;
const RECONCILED: usize = 2;
const RESERVED: usize = 3;

pub(crate) struct Orpe {
    adaptation: Adaptation,
}

#[derive(Default)]
pub(crate) struct Marks {
    lock: Lock<()>,
    reserved: Reserved,
}

impl txn::Marks for Marks {
    fn is_empty(&self) -> bool {
        self.lock.is_empty() && self.reserved.is_empty()
    }
}

impl AsMut<Lock<()>> for Marks {
    fn as_mut(&mut self) -> &mut Lock<()> {
        &mut self.lock
    }
}

impl AsMut<Reserved> for Marks {
    fn as_mut(&mut self) -> &mut Reserved {
        &mut self.reserved
    }
}

#[derive(Default)]
pub(crate) struct State {
    reads: Reads<Orpe>,
    /// The snapshot of the O reads. It is taken by the first of them, after any earlier wait.
    view: Option<Timestamp>,
    locks: Locks<Orpe>,
    /// The keys that it has asked to lock, each with the time at which it got the lock.
    locked: BTreeMap<Rec<Orpe>, Option<Moment>>,
    escrow: Escrow<Orpe>,
    first_read: Option<Moment>,
    /// An add meets the latest value, so even a refusal of it is not as of the snapshot.
    has_deferred: bool,
}

impl State {
    fn view(&mut self, cx: &mut Cx<Orpe>) -> Timestamp {
        cx.snapshot();
        self.first_read.get_or_insert(cx.local.now);
        *self.view.get_or_insert_with(|| cx.core.common.timeline.latest())
    }

    fn lock(&mut self, cx: &Cx<Orpe>, record: &Rec<Orpe>) -> Step<(), Orpe> {
        let since = self.locked.entry(record.clone()).or_default();
        if since.is_none() {
            let acquired = self.locks.acquire(&cx.txn.handle, record, Mode::Exclusive);
            // Rule 3, 4a: it read the key without the lock, so the holder's commit would doom it.
            if let Err(Stop::Wait(wait)) = &acquired
                && self.reads.keys.contains(record.key())
            {
                let why =
                    "this transaction read it without a lock, and the other has locked it since";
                return Err(Error::aborted(
                    LOCKED,
                    record.key(),
                    wait.blockers[0].label.clone(),
                    why,
                )
                .into());
            }
            acquired?;
            *since = Some(cx.local.now);
        }
        Ok(())
    }
}

fn queue_length(record: &Rec<Orpe>) -> usize {
    record.with(|key| key.marks.lock.queue_length())
}

impl Orpe {
    fn class(&self, rules: &Table, key: &[u8], now: Moment) -> KeyClass {
        match rules.find(key).and_then(|rule| rule.class) {
            None | Some(KeyClass::Optimistic) if self.adaptation.is_locked(key, now) => {
                KeyClass::Pessimistic
            }
            declared => declared.unwrap_or(KeyClass::Optimistic),
        }
    }

    /// Locks the key if it is in class P, or the transaction is already queued for it.
    fn lock_if_pessimistic(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        record: &Rec<Self>,
    ) -> Step<bool, Self> {
        let (key, now) = (record.key(), cx.local.now);
        let is_queued = state.locked.contains_key(key);
        if !is_queued && self.class(&cx.rules().current, key, now) != KeyClass::Pessimistic {
            return Ok(false);
        }
        let is_declared = declared_class(cx, key) == Some(KeyClass::Pessimistic);
        if !is_queued
            && !is_declared
            && self.adaptation.hits_barrier(key, now, || queue_length(record))
        {
            cx.count(TO_OPTIMISTIC, 1);
            return Ok(false);
        }
        self.lock_within_barrier(cx, state, record).map(|()| true)
    }

    /// Locks the key. Unless its rule makes it class P, the wait ends at β.
    fn lock_within_barrier(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        record: &Rec<Self>,
    ) -> Step<(), Self> {
        let (mut locked, barrier) = (state.lock(cx, record), self.adaptation.barrier());
        if let Err(Stop::Wait(wait)) = &mut locked
            && !barrier.is_zero()
            && declared_class(cx, record.key()) != Some(KeyClass::Pessimistic)
        {
            wait.patience = Patience::AtMost(barrier);
        }
        locked
    }

    /// Gives the adaptation a sample, unless the key's class is fixed.
    fn observe(
        &self,
        cx: &mut Cx<Self>,
        state: &State,
        record: &Rec<Self>,
        lost: bool,
        is_written: bool,
    ) {
        let (key, now) = (record.key(), cx.local.now);
        let declared = declared_class(cx, key);
        if declared.is_some_and(|class| class != KeyClass::Optimistic) {
            return;
        }
        let sample = || {
            let since = state.locked.get(key).copied().flatten().or(state.first_read);
            let is_update = is_written && state.reads.keys.contains(key);
            Sample {
                lost,
                is_update,
                queued: queue_length(record),
                service: now.since(since.unwrap_or(now)),
            }
        };
        match self.adaptation.observe(key, now, lost, sample) {
            Some(Move::ToPessimistic) => cx.count(TO_PESSIMISTIC, 1),
            Some(Move::ToOptimistic) => cx.count(TO_OPTIMISTIC, 1),
            None => {}
        }
    }

    /// Counts a lost conflict against its key. A lock helps only a transaction that reads the key
    /// by name, so the conflicts of scans do not count.
    fn blame<T>(&self, cx: &mut Cx<Self>, state: &State, step: Step<T, Self>) -> Step<T, Self> {
        if let Err(Stop::Fail(error)) = &step
            && let Some(record) =
                error.conflict().and_then(|conflict| cx.core.store.find(&conflict.key))
        {
            let is_written = cx.txn.writes.contains_key(record.key());
            self.observe(cx, state, &record, true, is_written);
        }
        step
    }
}

impl Protocol for Orpe {
    const NAME: &'static str = "orpe";
    const SUMMARY: &'static str = "O|R|P|E: optimistic, reconciled, pessimistic or escrow, by key";
    const SETTINGS: &'static [Setting] =
        &[adaptation::TARGET, adaptation::HYSTERESIS, adaptation::BARRIER];
    const COUNTERS: &'static [&'static str] =
        &["moves-to-pessimistic", "moves-to-optimistic", "reconciled-adds", "reserved-adds"];
    const ABORT_RULES: &'static [&'static str] = &["stale-read", LOCKED, escrow::RESERVED];

    type State = State;
    type Shared = ();
    type Stamps = ();
    type Marks = Marks;

    fn new(settings: &Settings) -> Result<Self, Error> {
        Ok(Self { adaptation: Adaptation::new(settings)? })
    }

    fn reconfigure(&self, settings: &Settings) -> Result<(), Error> {
        self.adaptation.configure(settings)
    }

    fn class_of(&self, rules: &Table, key: &[u8], _: Moment) -> Option<Classed> {
        let class = self.class(rules, key, Moment::default());
        let reason = match class {
            _ if rules.find(key).is_some_and(|rule| rule.class == Some(class)) => BY_RULE,
            KeyClass::Pessimistic => "too few of the transactions that use it would commit",
            _ => "a lock would not help enough",
        };
        Some(Classed { class, reason })
    }

    fn tracked_keys(state: &Self::State) -> usize {
        state.reads.len() + state.locked.len()
    }

    fn grant(&self, _: Isolation) -> Isolation {
        Isolation::Serializable
    }

    fn read(&self, cx: &mut Cx<Self>, state: &mut State, key: &[u8]) -> Step<Option<Blob>, Self> {
        // A snapshot is a place in the serial order, so a transaction that only reads needs no more.
        if cx.txn.only_reads {
            let view = state.view(cx);
            return cx.value_of(key, view);
        }
        let record = cx.record(key);
        // A key that was first read without the lock is read the same way again.
        let was_optimistic = state.reads.keys.contains(key) && !state.locked.contains_key(key);
        let time = if !was_optimistic && self.lock_if_pessimistic(cx, state, &record)? {
            cx.snapshot();
            Timestamp::MAX
        } else {
            state.view(cx)
        };
        let read = state.reads.keys.read(cx, record.clone(), time).and_then(|value| {
            // A writer that has missed a commit cannot pass validation, so it need not go on,
            // unless the adaptation has yet to learn whether it goes on to write this key.
            if cx.txn.written_keys() > 0
                && let newest = record.versions().newest_time()
                && newest > time
                && !self.adaptation.awaits_update(key, cx.local.now)
            {
                return Err(overtaken(cx, &record, newest).into());
            }
            Ok(value)
        });
        self.blame(cx, state, read)
    }

    fn claim(&self, cx: &mut Cx<Self>, state: &mut State, record: &Rec<Self>) -> Step<(), Self> {
        self.lock_if_pessimistic(cx, state, record).map(drop)
    }

    fn claim_for_update(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        record: &Rec<Self>,
    ) -> Step<(), Self> {
        state.lock(cx, record)
    }

    fn defers_adds(&self, cx: &mut Cx<Self>, key: &[u8]) -> bool {
        let declared = declared_class(cx, key);
        declared.is_none() || is_counter(declared)
    }

    fn defer_add(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        record: &Rec<Self>,
        delta: &mut Delta,
    ) -> Step<(), Self> {
        state.has_deferred = true;
        state.escrow.reserve(cx, record, delta)?;
        cx.count(if delta.is_reserved { RESERVED } else { RECONCILED }, 1);
        Ok(())
    }

    fn reserved(marks: &Marks) -> Option<(i128, i128)> {
        marks.reserved.span()
    }

    fn open_range(&self, cx: &mut Cx<Self>, state: &mut State, _: &KeyRange, _: bool) {
        state.view(cx);
    }

    fn read_row(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        record: &Rec<Self>,
    ) -> Step<Option<Blob>, Self> {
        let view = state.view(cx);
        cx.value(record, view)
    }

    fn close_range(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        observed: &KeyRange,
        filter: Option<&Filter>,
    ) {
        if !cx.txn.only_reads && !observed.is_empty() {
            // What the transaction has added to a row changes whether it passes the filter.
            let filter = filter.filter(|_| cx.txn.deltas.is_empty());
            let as_of = state.view(cx);
            state.reads.predicates.add(Predicate::new(observed.clone(), filter, as_of));
        }
    }

    /// A write respects a lock that someone holds. An add to a key that its rule makes class R or E
    /// does not wait, since nothing but a bound may fail it.
    fn prepare(&self, cx: &mut Cx<Self>, state: &mut State) -> Step<(), Self> {
        cx.each_write(|cx, record, _| {
            let key = record.key();
            let delta = cx.txn.deltas.get(key).copied();
            let waits = !delta.is_some_and(|delta| delta.is_reserved)
                && (state.locked.contains_key(key) || queue_length(record) > 0)
                && (delta.is_none() || declared_class(cx, key) != Some(KeyClass::Reconcile));
            if waits { self.lock_within_barrier(cx, state, record) } else { Ok(()) }
        })
    }

    fn is_in_the_way(state: &State) -> bool {
        state.escrow.is_contested()
    }

    fn validate(
        &self,
        cx: &mut Cx<Self>,
        state: &mut State,
        timestamp: Timestamp,
    ) -> Step<Timestamp, Self> {
        if cx.txn.writes.is_empty() && state.locked.is_empty() && !state.has_deferred {
            return Ok(Timestamp::MAX);
        }
        let reads = state.reads.keys.validate(cx, timestamp);
        self.blame(cx, state, reads)?;
        state.reads.predicates.validate(cx, timestamp)?;
        state.escrow.check_writes(cx)?;
        Ok(Timestamp::MAX)
    }

    fn finish(&self, cx: &mut Cx<Self>, state: &mut State, committed: bool) -> Step<(), Self> {
        state.escrow.release(cx)?;
        state.locks.release(cx)?;
        if !committed {
            return Ok(());
        }
        cx.each_write(|cx, record, _| {
            self.observe(cx, state, record, false, true);
            state.locked.remove(record.key());
            Ok(())
        })?;
        state.locked.keys().for_each(|record| self.observe(cx, state, record, false, false));
        Ok(())
    }

    #[cfg(test)]
    fn is_clean(&self) -> bool {
        true
    }
}
