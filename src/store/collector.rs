//! Garbage collection.
//!
//! A worker remembers each record that it created or added a version to. When the horizon passes
//! that moment it drops the record's old versions, and the record itself if the key has no value.
//! The cost therefore follows the writes, not the size of the store.

use std::collections::VecDeque;

use super::record::Flag;
use super::{Record, Store, Timestamp, record_bytes, versions};

/// One worker's queue of records that may hold garbage. A record is in at most one queue.
pub(crate) struct Collector<M> {
    /// Each record with the horizon at which it is worth a look, roughly in that order.
    queue: VecDeque<(Timestamp, Record<M>)>,
    /// Versions were retired since the last [`Collector::rest`].
    retired: bool,
    /// Their size, since the last [`Collector::hand_over`].
    retired_bytes: isize,
    /// The size of the records that it was given when they were made, less all that it has freed.
    pub stored_bytes: isize,
}

impl<M: Default> Collector<M> {
    pub(crate) fn new() -> Self {
        Self { queue: VecDeque::new(), retired: false, retired_bytes: 0, stored_bytes: 0 }
    }

    /// Looks at `record` once the horizon has reached `due`.
    pub(crate) fn watch(&mut self, record: &Record<M>, due: Timestamp) {
        if !record.set(Flag::Watched, true) {
            self.queue.push_back((due, record.clone()));
        }
    }

    pub(crate) fn has_due(&self, horizon: Timestamp) -> bool {
        self.queue.front().is_some_and(|(due, _)| *due <= horizon)
    }

    pub(crate) fn len(&self) -> usize {
        self.queue.len()
    }

    /// Looks at up to `most` records that are due, and returns how many of them it is done with.
    ///
    /// A record without a value is removed if `forget` agrees. At that point nobody else can
    /// reach it. The others are looked at again when the horizon reaches `latest`.
    pub(crate) fn collect(
        &mut self,
        store: &Store<M>,
        (horizon, latest): (Timestamp, Timestamp),
        most: usize,
        forget: impl Fn(&Record<M>) -> bool,
    ) -> usize {
        let mut done = 0;
        for _ in 0..most.min(self.queue.len()) {
            let Some((_, record)) = self.queue.pop_front_if(|(due, _)| *due <= horizon) else {
                break;
            };
            self.retired = true;
            let trimmed = record.versions().trim(horizon);
            self.stored_bytes -= trimmed;
            self.retired_bytes += trimmed;
            let is_dead = || {
                let newest = record.versions().newest();
                newest.value.is_none() && newest.committed <= horizon
            };
            if record.versions().is_settled() {
                // A commit that came in between saw the flag set and left the record to us.
                record.set(Flag::Watched, false);
                if !record.versions().is_settled() {
                    self.watch(&record, latest);
                }
            } else if is_dead() && store.remove_if(&record, || is_dead() && forget(&record)) {
                self.stored_bytes -= record_bytes(record.key()) + record.versions().bytes();
            } else {
                self.queue.push_back((latest, record));
                continue;
            }
            done += 1;
        }
        done
    }

    /// Keeps a thread that is about to sleep or leave from sitting on much that it has retired.
    pub(crate) fn hand_over(&mut self) {
        const KEPT_BYTES: isize = 64 << 10;
        if self.retired_bytes > KEPT_BYTES {
            self.retired_bytes = 0;
            versions::reclaim();
        }
    }

    /// Gives memory back before the worker goes to sleep with nothing left to collect.
    pub(crate) fn rest(&mut self) {
        if std::mem::take(&mut self.retired) {
            versions::reclaim();
            self.queue.shrink_to(1024);
        }
    }
}
