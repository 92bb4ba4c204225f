//! What a transaction asks of its concurrency-control protocol.

use std::time::Duration;

use super::{Cx, Delta, Handle, Marks, Rec, Step};
use crate::api::{Error, Filter, Isolation, KeyClass, Setting, Settings};
use crate::base::{Blob, KeyRange, Moment};
use crate::rules::Table;
use crate::store::Timestamp;

/// The rules by which a transaction can be aborted under any protocol.
pub(crate) const ENGINE_ABORT_RULES: &[&str] = &[
    "abandoned",
    "deadlock",
    "duplicate",
    "epoch-rolled-back",
    "leader-changed",
    "operator",
    "range-moved",
    "rule-change",
    "shard-lost",
    "snapshot-moved",
    "snapshot-too-old",
    "wait-timeout",
    "wounded",
];

/// How a key is treated now.
pub(crate) struct Classed {
    pub class: KeyClass,
    /// Why, in words for an operator.
    pub reason: &'static str,
}

/// A concurrency-control protocol.
///
/// The hooks run on the transaction's worker and must not block. One that cannot go on returns a
/// [`Stop`](super::Stop), and is called again with the same arguments later.
///
/// ```text
/// get       lock_for_read, read
/// claim     claim_for_update, read
/// put       claim, write
/// add       claim, read, write; or defer_add
/// scan      lock_for_scan, and for each window: open_range, read_row ..., close_range
/// commit    prepare, may_stage, staged, validate
/// always    finish
/// ```
///
/// A transaction's reads of its own writes never reach the protocol.
pub(crate) trait Protocol: Sized + Send + Sync + 'static {
    /// The value of the `--protocol` flag.
    const NAME: &'static str;
    /// One line for `--help`.
    const SUMMARY: &'static str;
    const SETTINGS: &'static [Setting] = &[];
    /// The rules by which it aborts transactions, beyond those of the engine.
    const ABORT_RULES: &'static [&'static str];
    /// The names of what it counts with [`Cx::count`], by index.
    const COUNTERS: &'static [&'static str] = &[];
    /// Whether the older of two transactions goes first: its aborts carry a retry token, lock
    /// queues are in order of [age](super::Age), and a deadlock costs its youngest member. Each of
    /// its waits must then be for one transaction.
    const AGES: bool = false;
    /// Whether its transactions can have parts on several shards. From the end of `validate` until
    /// `finish`, no transaction that conflicts with such a part may take a timestamp.
    const SPANS_SHARDS: bool = false;
    /// Whether two writers of a key may first meet when they stage it. If so, the parts of a transaction
    /// vote in order where deadlocks are likely.
    const WRITERS_MEET_AT_COMMIT: bool = false;

    /// Per transaction, seen only by its worker.
    type State: Default + Send;
    /// Per transaction, seen by its rivals too.
    type Shared: Default + Send + Sync;
    /// Per key, for as long as the key exists. Every byte here is paid for by every key.
    type Stamps: Default + Send;
    /// Per key, while open transactions use it.
    type Marks: Marks;

    fn new(settings: &Settings) -> Result<Self, Error>;

    /// Takes over new values of its [live](Setting::is_live) settings.
    fn reconfigure(&self, _settings: &Settings) -> Result<(), Error> {
        Ok(())
    }

    /// How the key is treated now, if the protocol has classes.
    fn class_of(&self, _rules: &Table, _key: &[u8], _now: Moment) -> Option<Classed> {
        None
    }

    /// The number of keys, rows and ranges that the transaction keeps track of, which it is charged
    /// for. It is asked after every turn.
    fn tracked_keys(state: &Self::State) -> usize;

    /// How many keys and rows the transaction has read, for a protocol whose long transactions
    /// [age](Protocol::AGES) faster.
    fn keys_read(_state: &Self::State) -> usize {
        0
    }

    /// The level to run at, never weaker than the one requested.
    fn grant(&self, requested: Isolation) -> Isolation;

    /// Whether the order of the commit timestamps is always a serial order. Then every snapshot is
    /// a state that a transaction which only reads may see, with no tracking.
    fn is_commit_ordered(&self) -> bool {
        true
    }

    /// For a protocol that is not commit-ordered: takes the transaction's snapshot, and sees to it
    /// that no later commit makes it a state which no serial order has. False if it does not.
    fn take_safe_snapshot(&self, _cx: &mut Cx<Self>) -> bool {
        false
    }

    /// Whether a call that reads these keys should offer them all to `lock_for_read` first.
    fn may_lock_reads(
        &self,
        _cx: &mut Cx<Self>,
        _state: &mut Self::State,
        _keys: &[Blob],
    ) -> Step<bool, Self> {
        Ok(false)
    }

    /// Called for the keys of a call in key order, before any of them is read. `among` is the number
    /// of them.
    fn lock_for_read(
        &self,
        _cx: &mut Cx<Self>,
        _state: &mut Self::State,
        _key: &[u8],
        _among: usize,
    ) -> Step<(), Self> {
        Ok(())
    }

    /// Called before the first window of a scan.
    fn lock_for_scan(
        &self,
        _cx: &mut Cx<Self>,
        _state: &mut Self::State,
        _range: &KeyRange,
    ) -> Step<(), Self> {
        Ok(())
    }

    /// The value of `key`, which may be absent.
    fn read(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        key: &[u8],
    ) -> Step<Option<Blob>, Self>;

    /// Takes the right to write the key. Called before each write.
    fn claim(
        &self,
        _cx: &mut Cx<Self>,
        _state: &mut Self::State,
        _record: &Rec<Self>,
    ) -> Step<(), Self> {
        Ok(())
    }

    /// Claims a key for a read `for_update`, which no write need follow.
    fn claim_for_update(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        record: &Rec<Self>,
    ) -> Step<(), Self> {
        self.claim(cx, state, record)
    }

    /// The claimed key is about to get `value` in the write set.
    fn write(
        &self,
        _cx: &mut Cx<Self>,
        _state: &mut Self::State,
        _record: &Rec<Self>,
        _value: Option<&Blob>,
    ) -> Step<(), Self> {
        Ok(())
    }

    /// Whether an add to `key` reads nothing, and is applied to the latest value at commit.
    fn defers_adds(&self, _cx: &mut Cx<Self>, _key: &[u8]) -> bool {
        false
    }

    /// The transaction's deferred adds to the key are about to become `delta`.
    fn defer_add(
        &self,
        _cx: &mut Cx<Self>,
        _state: &mut Self::State,
        _record: &Rec<Self>,
        _delta: &mut Delta,
    ) -> Step<(), Self> {
        Ok(())
    }

    /// The least and the most that adds which can no longer be refused may change a key by.
    fn reserved(_marks: &Self::Marks) -> Option<(i128, i128)> {
        None
    }

    /// The transaction is about to drop its writes and deferred adds, and commit only its reads.
    /// If it has deferred an add, it may have been refused over the key's latest value.
    fn drop_writes(&self, _cx: &mut Cx<Self>, _state: &mut Self::State) {}

    /// Whether the transaction has made others abort by what it holds, where they could not wait.
    fn is_in_the_way(_state: &Self::State) -> bool {
        false
    }

    /// If the transaction holds locks that its client did not ask for: how long the client may be
    /// silent before `check_idle` is asked.
    fn idle_patience(_state: &Self::State) -> Option<Duration> {
        None
    }

    /// Aborts an idle transaction if others are waiting for such locks.
    fn check_idle(_state: &Self::State, _txn: &Handle<Self::Shared>) -> Result<(), Error> {
        Ok(())
    }

    /// A scan is about to list the records in `window`. `close_range` follows in the same turn.
    /// `continues` is false for the scan's first window.
    fn open_range(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        window: &KeyRange,
        continues: bool,
    );

    /// The value of a record in the open window.
    fn read_row(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        record: &Rec<Self>,
    ) -> Step<Option<Blob>, Self>;

    /// The scan's result rests on `observed`, a leading part of the window that may be empty.
    fn close_range(
        &self,
        cx: &mut Cx<Self>,
        state: &mut Self::State,
        observed: &KeyRange,
        filter: Option<&Filter>,
    );

    /// The first step of a commit, and the last that may wait for a transaction that is not
    /// committing.
    fn prepare(&self, _cx: &mut Cx<Self>, _state: &mut Self::State) -> Step<(), Self> {
        Ok(())
    }

    /// Called under the latch that has just staged `key`. On false the commit lets go of all its
    /// keys and goes back to `prepare`, where it can wait for whatever was in the way.
    fn may_stage(
        &self,
        _cx: &mut Cx<Self>,
        _state: &mut Self::State,
        _key: &[u8],
        _marks: &Self::Marks,
    ) -> bool {
        true
    }

    /// Called for each written key once all are staged, so that new readers of them wait. The
    /// timestamp is not taken yet.
    fn staged(
        &self,
        _cx: &mut Cx<Self>,
        _state: &mut Self::State,
        _record: &Rec<Self>,
        _value: Option<&Blob>,
    ) {
    }

    /// Called between `staged` and the timestamp, in a cluster of several shards. It waits for those
    /// readers of the staged keys that [have voted](Handle::has_voted), unless other hooks have.
    fn await_voters(&self, _cx: &mut Cx<Self>, _state: &mut Self::State) -> Step<(), Self> {
        Ok(())
    }

    /// The parts of the transaction have agreed on their timestamp. Returns the note in place of that
    /// of `validate`. `is_move` says that keys come or go, of whose past the protocol knows nothing.
    fn agreed(&self, _cx: &mut Cx<Self>, _timestamp: Timestamp, _is_move: bool) -> Timestamp {
        Timestamp::MAX
    }

    /// [`Cx::snapshot`] has become later for a transaction that only reads. It repeats its reads next.
    fn snapshot_moved(&self, _state: &mut Self::State) {}

    /// Decides the commit, and returns the note to store with its versions. It may wait only for
    /// commits with an earlier timestamp.
    fn validate(
        &self,
        _cx: &mut Cx<Self>,
        _state: &mut Self::State,
        _timestamp: Timestamp,
    ) -> Step<Timestamp, Self> {
        Ok(Timestamp::MAX)
    }

    /// Removes the transaction's marks. After a commit its versions are there and still staged. It
    /// may yield, but neither fail nor wait.
    fn finish(
        &self,
        _cx: &mut Cx<Self>,
        _state: &mut Self::State,
        _committed: bool,
    ) -> Step<(), Self> {
        Ok(())
    }

    /// Whether the record of a key without a value may go, and its stamps with it. Nobody else
    /// holds the record. No snapshot is, or will be, older than `horizon`.
    fn forget(&self, _record: &Rec<Self>, _horizon: Timestamp) -> bool {
        true
    }

    /// Drops what finished transactions of `worker` left behind, as far as `horizon` allows.
    /// Returns whether nothing is left.
    fn collect(&self, _worker: usize, _horizon: Timestamp) -> bool {
        true
    }

    /// Whether the protocol holds nothing about any transaction, apart from marks on keys.
    #[cfg(test)]
    fn is_clean(&self) -> bool;
}
