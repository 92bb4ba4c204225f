//! What all workers share.

use crossbeam_utils::CachePadded;

use super::Labels;
use super::key_state::KeyState;
use crate::account::Accounts;
use crate::clock::Clock;
use crate::key_range::KeyRange;
use crate::log::{Chunk, Log, Source};
use crate::memory::Memory;
use crate::protocol::Protocol;
use crate::receipts::{Digest, Receipt, Receipts};
use crate::rules::{self, RuleBook};
use crate::stats::WorkerStats;
use crate::store::{Store, Timeline};
use crate::sync::{Arc, AtomicUsize};
use crate::views::Contention;
use crate::worker::{Inbox, Message, Seat};
use crate::{Blob, Entry, Limits};

/// What all workers share, whichever the protocol.
pub(crate) struct Common {
    pub limits: Limits,
    pub clock: Arc<dyn Clock>,
    pub timeline: Timeline,
    /// `None` when durability is off.
    pub log: Option<Arc<dyn Log>>,
    pub rules: RuleBook,
    pub receipts: Receipts,
    pub memory: Memory,
    pub accounts: Accounts,
    pub labels: Labels,
    pub contention: Contention,
    pub open_transactions: CachePadded<AtomicUsize>,
    pub inboxes: Box<[CachePadded<Inbox>]>,
    pub seats: Box<[CachePadded<Seat>]>,
    pub stats: Box<[CachePadded<WorkerStats>]>,
}

impl Common {
    /// A worker that has stopped has no transaction left that the message could concern.
    pub(crate) fn broadcast(&self, message: impl Fn() -> Message) {
        self.inboxes.iter().for_each(|inbox| drop(inbox.send(message())));
    }
}

/// What all workers share under protocol `P`.
pub(crate) struct Core<P: Protocol> {
    pub common: Arc<Common>,
    pub protocol: P,
    pub store: Store<KeyState<P>>,
}

impl<P: Protocol> Source for Core<P> {
    fn receipts(&self, after: Option<Digest>) -> Vec<Receipt> {
        self.common.receipts.after(after)
    }

    fn chunk(&self, range: &KeyRange) -> Chunk {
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
            let value = record.versions().newest().value;
            entries.extend(value.map(|value| Entry { key: record.key().into(), value }));
        }
        Chunk { entries, rest: range.after(&covered, false) }
    }
}
