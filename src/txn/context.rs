//! Everything that a running transaction can reach.

use super::charge::TRACKED_KEY_BYTES;
use super::key_state::KeyState;
use super::{Core, Protocol, Rec, Step, Stop, Txn, TxnId, TxnRef, Usage};
use crate::api::{Account, Error};
use crate::base::{Blob, Moment};
use crate::rules::Rules;
use crate::shard::{Letter, View};
use crate::store::{Collector, Note, Snapshots, Timestamp, Version, record_bytes, version_bytes};

/// How many keys a transaction may touch before others get their turn. Tests make it so few
/// that their short requests yield too.
pub(crate) const TURN_KEYS: usize = if cfg!(test) { 2 } else { 256 };
/// Finding a key takes about as long as this many steps on keys that are at hand.
const STEPS_PER_KEY: usize = if cfg!(test) { 4 } else { 16 };
/// Copying this many bytes takes about as long as one such step.
const BYTES_PER_STEP: usize = 256;

/// What the transactions of one worker share.
pub(crate) struct Local<P: Protocol> {
    pub worker: usize,
    /// The time at the start of this batch.
    pub now: Moment,
    /// How many more steps the running transaction may take before it yields.
    budget: usize,
    pub collector: Collector<KeyState<P>>,
    /// Transactions to wake, on any worker.
    pub woken: Vec<TxnId>,
    /// Clients whose transactions are to make room in memory, on every worker.
    pub greedy: Vec<Account>,
    /// A commit was appended to the log in this batch.
    pub logged: bool,
    /// The changes in memory that the other workers do not know of yet.
    pub usage: Usage,
    /// What its transactions have to say to other shards.
    pub letters: Vec<Letter>,
    /// When it last sent or took a wound, which is the sign of a deadlock across shards.
    pub last_wound: Option<Moment>,
    pub view: View,
    pub(super) rules: Rules,
    pub(super) snapshots: Snapshots,
    pub(super) log_record: Vec<u8>,
}

impl<P: Protocol> Local<P> {
    pub(crate) fn new(worker: usize) -> Self {
        Self {
            worker,
            now: Moment::default(),
            budget: 0,
            collector: Collector::new(),
            woken: Vec::new(),
            greedy: Vec::new(),
            logged: false,
            usage: Usage::default(),
            letters: Vec::new(),
            last_wound: None,
            view: View::default(),
            rules: Rules::default(),
            snapshots: Snapshots::new(worker),
            log_record: Vec::new(),
        }
    }

    pub(crate) fn start_turn(&mut self) {
        self.budget = TURN_KEYS * STEPS_PER_KEY;
    }

    /// How many more keys the running transaction may touch before it yields.
    pub(crate) fn keys_left(&self) -> usize {
        self.budget / STEPS_PER_KEY
    }

    fn spend(&mut self, steps: usize) -> bool {
        self.budget.checked_sub(steps).map(|left| self.budget = left).is_some()
    }

    /// Returns false if the turn is over.
    pub(super) fn spend_little(&mut self) -> bool {
        self.spend(1)
    }

    pub(super) fn spend_on_bytes(&mut self, bytes: usize) {
        self.budget = self.budget.saturating_sub(bytes / BYTES_PER_STEP);
    }
}

/// A transaction while its worker runs it.
pub(crate) struct Cx<'a, P: Protocol> {
    pub core: &'a Core<P>,
    pub local: &'a mut Local<P>,
    pub txn: &'a mut Txn<P>,
}

impl<P: Protocol> Cx<'_, P> {
    /// The transaction's snapshot, which the first call takes.
    pub(crate) fn snapshot(&mut self) -> Timestamp {
        let timeline = &self.core.common.timeline;
        let taken = *self.txn.snapshot.get_or_insert_with(|| self.local.snapshots.open(timeline));
        self.txn.span.as_ref().and_then(|span| span.reads_at).unwrap_or(taken)
    }

    /// The key's record, made if need be, so that even an absent key can be marked.
    pub(crate) fn record(&mut self, key: &[u8]) -> Rec<P> {
        let found = self.core.store.find(key);
        // An absent key's record stays for whoever holds it, which matters if the key is long.
        let is_dear = |record: &Rec<P>| {
            key.len() > TRACKED_KEY_BYTES && record.versions().newest_bytes().is_none()
        };
        if found.as_ref().is_none_or(is_dear) {
            // A record has room for a version, even while it has none.
            self.txn.charge.extra_bytes +=
                (record_bytes(key) + version_bytes(None)).cast_unsigned();
        }
        found.unwrap_or_else(|| {
            self.txn.created_bytes += key.len();
            self.core.store.create(key, &mut self.local.collector)
        })
    }

    /// Reads a settled record as of `time`. Protocols read through here, so that no reply runs ahead
    /// of the log.
    pub(crate) fn version(&mut self, record: &Rec<P>, time: Timestamp) -> Version {
        self.version_after(record, time, |_, _| {})
    }

    /// The same, and `skipped` sees the newer versions, newest first.
    pub(crate) fn version_after(
        &mut self,
        record: &Rec<P>,
        time: Timestamp,
        skipped: impl FnMut(&Version, Note),
    ) -> Version {
        let version = record.versions().as_of(time, skipped);
        self.rest_on(record);
        version
    }

    /// Holds the transaction's outcome back until the record's versions are durable.
    pub(crate) fn rest_on(&mut self, record: &Rec<P>) {
        match record.logged() {
            (lsn, true) => self.txn.rest_on_doubtful(lsn),
            (lsn, false) => self.txn.rests_on = self.txn.rests_on.max(lsn),
        }
    }

    /// Notes that the transaction is being given a value that `writer` has not committed.
    pub(crate) fn saw_uncommitted(&mut self, key: &[u8], writer: &TxnRef<P::Shared>) {
        self.txn.uncommitted.get_or_insert_with(|| Box::new((key.into(), writer.clone())));
    }

    /// Aborts `victim` over a conflict with this transaction. False if it is too late for that.
    pub(crate) fn doom(
        &mut self,
        victim: &TxnRef<P::Shared>,
        rule: &'static str,
        key: &[u8],
        why: &str,
    ) -> bool {
        let doomed = victim.doom(|| Error::aborted(rule, key, self.txn.handle.label.clone(), why));
        self.local.woken.extend(doomed.then_some(victim.id));
        doomed
    }

    pub(crate) fn check_not_doomed(&self) -> Result<(), Error> {
        self.txn.handle.doomed().map_or(Ok(()), Err)
    }

    /// Adds to one of the protocol's [`COUNTERS`](Protocol::COUNTERS).
    pub(crate) fn count(&self, counter: usize, amount: usize) {
        self.core.common.stats[self.local.worker].protocol[counter].add(amount as i64);
    }

    /// The record's value as of `time`, with no conflict detection.
    pub(crate) fn value(&mut self, record: &Rec<P>, time: Timestamp) -> Step<Option<Blob>, P> {
        record.settle()?;
        if let Some(failure) = self.core.common.failure() {
            let survives = |at| at <= time && !failure.has_lost(at);
            return Ok(record.versions().find(&mut |version, _| survives(version.committed)).value);
        }
        Ok(self.version(record, time).value)
    }

    /// The key's value as of `time`, with no conflict detection.
    pub(crate) fn value_of(&mut self, key: &[u8], time: Timestamp) -> Step<Option<Blob>, P> {
        self.core.store.find(key).map_or(Ok(None), |record| self.value(&record, time))
    }

    /// Counts one key's worth of work.
    pub(crate) fn spend(&mut self) -> Step<(), P> {
        self.local.spend(STEPS_PER_KEY).then_some(()).ok_or(Stop::Yield)
    }

    /// Counts a step on a key that the transaction already holds.
    pub(crate) fn spend_little(&mut self) -> Step<(), P> {
        self.local.spend_little().then_some(()).ok_or(Stop::Yield)
    }
}
