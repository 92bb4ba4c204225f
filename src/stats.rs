//! Counters, kept per worker and added up on request.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;

use crate::histogram::{Histogram, Timings};

/// What an engine is doing, and has done since it was opened.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Status {
    /// The time since the engine was opened.
    pub uptime: Duration,
    /// The keys that have a value.
    pub keys: u64,
    /// The transactions open now.
    pub open_transactions: u64,
    /// The transactions committed, read-only ones included.
    pub commits: u64,
    /// The attempts that lost a conflict, by the rule that fired.
    pub aborts: BTreeMap<&'static str, u64>,
    /// What the protocol counts, by name.
    pub protocol_counters: BTreeMap<&'static str, u64>,
    /// The transactions that outlasted the idle limit or their lifetime.
    pub expired: u64,
    /// The size of the log that a restart would read.
    pub log_bytes: u64,
    /// The group commits made.
    pub log_flushes: u64,
    /// The checkpoints completed.
    pub checkpoints: u64,
    /// The storage failure that has stopped all commits, if there was one.
    pub failure: Option<String>,
    /// The estimated memory of the keys with their newest values.
    pub data_bytes: u64,
    /// That of old versions, and of keys that have no value.
    pub history_bytes: u64,
    /// That of the open transactions.
    pub transaction_bytes: u64,
    /// The idempotency keys in memory, some of which may have expired.
    pub idempotency_keys: u64,
    /// The calls that no worker has looked at yet.
    pub queued_calls: u64,
    /// The size of the commits that wait for the next flush.
    pub log_queued_bytes: u64,
    /// The times from a transaction's begin until its commit is acknowledged.
    pub commit_latency: Histogram,
    /// The times that a group commit takes to write and sync.
    pub flush_latency: Histogram,
}

/// A number that one thread changes and any thread reads.
#[derive(Default)]
pub(crate) struct Counter(AtomicU64);

impl Counter {
    pub(crate) fn add(&self, amount: i64) {
        self.0.store(self.get().wrapping_add_signed(amount), Relaxed);
    }

    pub(crate) fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

#[derive(Default)]
pub(crate) struct WorkerStats {
    /// Keys created less keys removed. It wraps below zero; the sum over all workers does not.
    pub keys: Counter,
    pub commits: Counter,
    pub expired: Counter,
    pub protocol: [Counter; 8],
    /// Of the commits that did not wait for the log.
    pub commit_latency: Timings,
    aborts: Mutex<BTreeMap<&'static str, u64>>,
}

impl WorkerStats {
    pub(crate) fn count_abort(&self, rule: &'static str) {
        *self.aborts.lock().entry(rule).or_default() += 1;
    }

    /// Adds up the counters of all workers.
    pub(crate) fn sum<'a>(
        workers: impl Iterator<Item = &'a Self>,
        protocol_counters: &[&'static str],
    ) -> Status {
        let mut status = Status::default();
        for worker in workers {
            status.keys = status.keys.wrapping_add(worker.keys.get());
            status.commits += worker.commits.get();
            worker.commit_latency.add_to(&mut status.commit_latency);
            status.expired += worker.expired.get();
            for (name, counter) in protocol_counters.iter().zip(&worker.protocol) {
                *status.protocol_counters.entry(name).or_default() += counter.get();
            }
            for (rule, count) in worker.aborts.lock().iter() {
                *status.aborts.entry(rule).or_default() += count;
            }
        }
        // The counters are read one after the other, so a removal can be seen before its insert.
        status.keys = status.keys.cast_signed().max(0).cast_unsigned();
        status
    }
}
