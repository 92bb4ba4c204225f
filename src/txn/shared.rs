//! What all workers share.

use crossbeam_utils::CachePadded;

use super::key_state::KeyState;
use super::{Labels, Memory, Protocol, Receipt, Receipts, WorkerStats};
use crate::api::{Accounts, Entry, Limits};
use crate::base::sync::Arc;
use crate::base::{Blob, Clock, KeyRange, Lsn};
use crate::log::{Chunk, Duty, Failure, Feed, Log, Note, Source};
use crate::rules::{self, RuleBook, Table};
use crate::shard::{Epoch, Sharding};
use crate::store::{Reach, Store, Timeline};

/// What all workers share, whichever the protocol.
pub(crate) struct Common {
    pub limits: Limits,
    pub clock: Arc<dyn Clock>,
    pub timeline: Timeline,
    /// `None` when durability is off.
    pub log: Option<Arc<dyn Log>>,
    /// What watches read. Commits append to it themselves only if there is no log.
    pub feed: Arc<Feed>,
    /// `None` on a single server.
    pub sharding: Option<Arc<Sharding>>,
    pub rules: RuleBook,
    pub receipts: Receipts,
    pub memory: Memory,
    pub accounts: Accounts,
    pub labels: Labels,
    /// One for each worker, and a last one for the [`Mirror`](super::Mirror).
    pub stats: Box<[CachePadded<WorkerStats>]>,
}

impl Common {
    /// What has stopped the log, if anything has. Readers then leave out the commits that it lost.
    pub(crate) fn failure(&self) -> Option<&Failure> {
        self.log.as_ref()?.failure()
    }

    /// `None` on a single server.
    pub(crate) fn duty(&self) -> Option<Duty> {
        self.log.as_ref()?.duty()
    }

    /// Whether transactions may run, as they always may on a single server.
    pub(crate) fn leads(&self) -> bool {
        self.duty().is_none_or(|duty| duty == Duty::Leading)
    }

    /// The last record whose commit may be acknowledged.
    pub(crate) fn settled(&self) -> Lsn {
        self.log.as_ref().map_or(Lsn(u64::MAX), |log| log.settled())
    }

    /// The epoch that an answer has to wait for if it rests on this record, which may be provisional.
    pub(crate) fn epoch_over(&self, lsn: Lsn) -> Epoch {
        let sharding = self.sharding.as_ref().filter(|_| lsn > self.settled());
        sharding.map_or(0, |sharding| sharding.ledger.lock().for_dependents())
    }

    /// If the log has stopped, the rules without the changes that it lost.
    pub(crate) fn surviving_rules(&self) -> Option<Arc<Table>> {
        let log = self.log.as_deref().filter(|log| log.failure().is_some())?;
        Some(self.rules.settled(log))
    }

    /// How far garbage may be collected now.
    pub(crate) fn reach(&self) -> Reach {
        // The settled position is final only if it is read after the failure.
        let is_final = self.failure().is_some();
        let (horizon, latest) = (self.timeline.horizon(), self.timeline.latest());
        Reach { horizon, latest, settled: self.settled(), is_final }
    }
}

/// What all workers share under protocol `P`.
pub(crate) struct Core<P: Protocol> {
    pub common: Arc<Common>,
    pub protocol: P,
    pub store: Store<KeyState<P>>,
}

impl<P: Protocol> Source for Core<P> {
    fn notes(&self, after: Option<&Note>) -> Vec<Note> {
        let after = after.map(|note| Receipt::from_note(note).digest);
        let (book, now) = (&self.common.receipts, self.common.clock.now());
        let receipts = book.after(after);
        // The segments that the checkpoint replaces take their ticks with them.
        let tick = (after.is_none() && !receipts.is_empty()).then(|| book.tick(now));
        let receipts = receipts.into_iter().map(|(digest, kept)| kept.receipt(digest));
        tick.into_iter().chain(receipts).map(Receipt::to_note).collect()
    }

    fn chunk_unchanged_since(&self, range: &KeyRange, last: Lsn) -> Chunk {
        let mut covered = self.store.ordered.window(range, false);
        let mut entries = Vec::new();
        if let Some(table) = range
            .start
            .is_empty()
            .then(|| self.common.rules.get().current)
            .filter(|table| !table.is_empty())
        {
            entries.push(Entry { key: rules::KEY.into(), value: Blob::new(&table.encode()) });
        }
        for record in self.store.ordered.records(&covered, false, usize::MAX) {
            // A commit is logged while its keys are staged, before its versions are there.
            if record.is_staged() {
                covered = covered.before(record.key(), false);
                break;
            }
            // A commit sets the position before it adds its version, so they are read the other way.
            let value = record.versions().newest().value.filter(|_| record.lsn() <= last);
            entries.extend(value.map(|value| Entry { key: record.key().into(), value }));
        }
        Chunk { entries, rest: range.after(&covered, false) }
    }
}

#[cfg(test)]
impl<P: Protocol> Core<P> {
    /// Describes whatever is left that only open transactions should need.
    pub(crate) fn leftovers(&self) -> Vec<String> {
        use super::Marks;
        use crate::store::Timestamp;

        let mut found = Vec::new();
        let records = self.store.ordered.records(&KeyRange::default(), false, usize::MAX);
        for record in &records {
            let mut versions = 0;
            record.versions().as_of(Timestamp::NEVER, |_, _| versions += 1);
            let key = Blob::new(record.key());
            if versions != 1 || record.versions().newest().value.is_none() {
                found.push(format!("garbage among the {versions} versions of {key:?}"));
            }
            if record.with(|key| key.committer.is_some() || !key.marks.is_empty()) {
                found.push(format!("marks on {key:?}"));
            }
        }
        let timeline = &self.common.timeline;
        let expires = |record: &&super::Rec<P>| {
            record.versions().newest().value.is_some_and(|v| v.expiry().is_some())
        };
        let others = [
            (self.store.expiries.len() != records.iter().filter(expires).count(), "wrong expiries"),
            (self.store.len() != records.len(), "records of absent keys"),
            (timeline.horizon() != timeline.latest(), "an open snapshot"),
            (!self.protocol.is_clean(), "state in the protocol"),
        ];
        found.extend(others.into_iter().filter(|(left, _)| *left).map(|(_, what)| what.into()));
        found
    }
}
