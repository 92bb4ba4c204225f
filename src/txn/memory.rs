//! What the engine holds in memory, counted against [`Limits::memory_bytes`](crate::Limits).
//!
//! | part             | is                                           | beyond its share                   |
//! | ---------------- | -------------------------------------------- | ---------------------------------- |
//! | data             | the keys with their newest values            | writes that grow it are refused    |
//! | transactions     | their writes, and the tracking of their reads | the greediest client's are refused |
//! | history          | old versions and deleted keys                | the oldest snapshots are aborted   |
//! | pages            | scan results that their clients have not taken | pages end after one row          |
//! | idempotency keys | those within the window                      | commits with a key are refused     |
//!
//! Data, transactions and idempotency keys share the limit. The others come on top of it, and so
//! does a reserve for transactions and their keys, so that a full store can be read and emptied.
//!
//! What a protocol keeps about finished transactions has a bound of its own, of at most a sixteenth
//! of the limit.
//!
//! The sizes are estimates from the lengths of keys and values. Unlike the allocator's figures they
//! fall the moment that a key is deleted, and are the same in every run.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicIsize, AtomicUsize, Ordering::Relaxed};

use crossbeam_utils::CachePadded;

use crate::api::{Error, Status, memory_share, size};

/// How far a worker's count may run ahead of what the others see.
const UNPUBLISHED_BYTES: usize = 256 * 1024;

/// Amounts of memory, or changes to them.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Usage {
    pub data: isize,
    /// Every record and version: the data and its history.
    pub stored: isize,
    pub transactions: isize,
}

pub(crate) struct Memory {
    limit: isize,
    /// The fields of [`Usage`], in order.
    totals: CachePadded<[AtomicIsize; 3]>,
    /// See [`Memory::take_most_stored`].
    most_stored: AtomicIsize,
    /// What the idempotency keys take.
    receipts: Arc<AtomicIsize>,
    /// Some transaction has what it deletes set off against what it holds.
    pub is_credit_taken: AtomicBool,
    /// The writes of the large commits that are under way.
    pub committing_bytes: AtomicUsize,
}

impl Memory {
    pub(crate) fn new(limit: usize, data: isize, receipts: Arc<AtomicIsize>) -> Self {
        let totals = CachePadded::new([data, data, 0].map(AtomicIsize::new));
        Self {
            limit: limit.try_into().unwrap_or(isize::MAX),
            totals,
            most_stored: AtomicIsize::new(0),
            receipts,
            is_credit_taken: AtomicBool::new(false),
            committing_bytes: AtomicUsize::new(0),
        }
    }

    /// Adds a worker's `changes` to the totals.
    pub(crate) fn publish(&self, changes: &mut Usage) {
        let Usage { data, stored, transactions } = std::mem::take(changes);
        for (total, change) in self.totals.iter().zip([data, stored, transactions]) {
            if change != 0 {
                total.fetch_add(change, Relaxed);
            }
        }
        if stored < 0 {
            let before = self.totals[1].load(Relaxed) - stored;
            if before > self.most_stored.load(Relaxed) {
                self.most_stored.fetch_max(before, Relaxed);
            }
        }
    }

    /// The highest level from which the stored bytes have fallen since the last call.
    pub(crate) fn take_most_stored(&self) -> isize {
        self.most_stored.swap(0, Relaxed)
    }

    /// The totals as a worker with these unpublished `changes` sees them.
    pub(crate) fn usage(&self, changes: &mut Usage) -> Usage {
        if (changes.data + changes.transactions).unsigned_abs() > UNPUBLISHED_BYTES {
            self.publish(changes);
        }
        let [data, stored, transactions] = self.totals.each_ref().map(|total| total.load(Relaxed));
        Usage {
            data: data + changes.data,
            stored: stored + changes.stored,
            transactions: transactions + changes.transactions,
        }
    }

    /// By how much the data and the transactions are over the limit. Work that does not grow the
    /// data may also use the reserve.
    pub(crate) fn excess(&self, usage: Usage, grows_data: bool) -> isize {
        let used = usage.data + usage.transactions + self.receipts.load(Relaxed);
        let excess = used.saturating_sub(self.limit);
        if grows_data { excess } else { excess.min(usage.transactions - self.limit / 4) }
    }

    /// Records made for open transactions are stored too, but are charged to those.
    pub(crate) fn has_too_much_history(&self, usage: Usage) -> bool {
        let history = usage.stored - usage.data - usage.transactions;
        history > memory_share(self.limit.cast_unsigned()).cast_signed()
    }

    pub(crate) fn refusal(&self, usage: Usage) -> Error {
        let [limit, data, transactions] =
            [self.limit, usage.data, usage.transactions].map(|bytes| bytes.max(0).cast_unsigned());
        Error::exhausted(format!(
            "the memory limit of {} is reached, with {data} bytes of data, {transactions} in open \
             transactions and {} in idempotency keys; delete keys, use smaller transactions or \
             raise max-memory",
            size(limit),
            self.receipts.load(Relaxed)
        ))
    }

    pub(crate) fn report(&self, status: &mut Status) {
        let usage = self.usage(&mut Usage::default());
        let bytes = |bytes: isize| bytes.max(0) as u64;
        status.data_bytes = bytes(usage.data);
        status.history_bytes = bytes(usage.stored - usage.data);
        status.transaction_bytes = bytes(usage.transactions);
    }
}
