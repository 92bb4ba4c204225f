//! Garbage collection.
//!
//! A worker remembers each record that it created or added a version to. When the horizon passes
//! that moment it drops the record's old versions, and the record itself if the key has no value.
//! The cost therefore follows the writes, not the size of the store.
//!
//! A version goes only once the one that replaced it is durable. If the log fails, the last
//! durable state is therefore still there to be read.

use std::collections::VecDeque;

use super::record::Flag;
use super::{Record, Store, Timestamp, record_bytes, versions};
use crate::base::Lsn;

/// How far a collection may go.
#[derive(Clone, Copy)]
pub(crate) struct Reach {
    /// No snapshot is, or will be, older.
    pub horizon: Timestamp,
    /// A record that cannot be finished now is looked at again when the horizon is here.
    pub latest: Timestamp,
    /// The versions logged up to here are durable.
    pub settled: Lsn,
    /// No others ever will be.
    pub is_final: bool,
}

struct Watched<M> {
    record: Record<M>,
    /// The horizon at which it is worth a look.
    due: Timestamp,
    /// Its versions up to that time are logged up to that position. A busy key's newest version is
    /// never durable, so this is how its older ones are known to be.
    logged: (Timestamp, Lsn),
}

impl<M> Watched<M> {
    fn is_due(&self, reach: Reach) -> bool {
        self.due <= reach.horizon && (self.logged.1 <= reach.settled || reach.is_final)
    }
}

/// The time of the record's newest version, and a log position that covers it.
fn logged<M>(record: &Record<M>) -> (Timestamp, Lsn) {
    // A commit sets the position before it adds its version, so they are read the other way round.
    (record.versions().newest_time(), record.lsn())
}

/// One worker's queue of records that may hold garbage. A record is in at most one queue.
pub(crate) struct Collector<M> {
    /// Roughly in the order in which they fall due.
    queue: VecDeque<Watched<M>>,
    /// How many records have been trimmed since the last [`Collector::rest`].
    retired: usize,
    /// The size of what was cut off, since the last [`Collector::hand_over`].
    retired_bytes: isize,
    /// The size of the records that it was given when they were made, less all that it has freed.
    pub stored_bytes: isize,
}

impl<M: Default> Collector<M> {
    pub(crate) fn new() -> Self {
        Self { queue: VecDeque::new(), retired: 0, retired_bytes: 0, stored_bytes: 0 }
    }

    /// Looks at `record` once the horizon has reached its version of `committed`.
    pub(crate) fn watch(&mut self, record: &Record<M>, committed: Timestamp) {
        if !record.set(Flag::Watched, true) {
            let logged = (committed, record.lsn());
            self.queue.push_back(Watched { record: record.clone(), due: committed, logged });
        }
    }

    pub(crate) fn has_due(&self, reach: Reach) -> bool {
        self.queue.front().is_some_and(|watched| watched.is_due(reach))
    }

    pub(crate) fn len(&self) -> usize {
        self.queue.len()
    }

    /// Looks at up to `most` records that are due, and returns how many of them it is done with.
    ///
    /// A record without a value is removed if `forget` agrees. At that point nobody else can
    /// reach it.
    pub(crate) fn collect(
        &mut self,
        store: &Store<M>,
        reach: Reach,
        most: usize,
        forget: impl Fn(&Record<M>) -> bool,
    ) -> usize {
        let Reach { horizon, latest, settled, is_final } = reach;
        if !self.has_due(reach) {
            return 0;
        }
        let (mut done, mut pinned) = (0, versions::pin());
        for _ in 0..most.min(self.queue.len()) {
            let Some(Watched { record, logged: earlier, .. }) =
                self.queue.pop_front_if(|watched| watched.is_due(reach))
            else {
                break;
            };
            self.retired += 1;
            if self.retired.is_multiple_of(versions::Pin::PACE) {
                pinned.free_some();
            }
            // A commit sets the position, adds its version, and then looks at the flag. So this position
            // covers the newest version, and the commit of the next will find the flag cleared.
            let needless = |newest| newest <= horizon && record.lsn() <= settled;
            let unwatch = || _ = record.set(Flag::Watched, false);
            if let Some(bytes) = record.versions().settle(&pinned, needless, unwatch) {
                self.count_freed(bytes);
                done += 1;
                continue;
            }
            let newest = logged(&record);
            let durable = [newest, earlier].into_iter().find(|(_, lsn)| *lsn <= settled);
            self.count_freed(durable.map_or(0, |it| record.versions().trim(horizon.min(it.0))));
            let is_dead = || {
                let newest = record.versions().newest();
                // A reader that finds no record waits for no flush, so a delete must be durable.
                newest.value.is_none() && newest.committed <= horizon && record.lsn() <= settled
            };
            if is_dead() && store.remove_if(&record, || is_dead() && forget(&record)) {
                self.stored_bytes -= record_bytes(record.key()) + record.versions().bytes();
            } else if newest.1 <= settled || !is_final {
                self.queue.push_back(Watched { record, due: latest, logged: newest });
                continue;
            }
            done += 1;
        }
        done
    }

    fn count_freed(&mut self, bytes: isize) {
        self.stored_bytes -= bytes;
        self.retired_bytes += bytes;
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
        if std::mem::take(&mut self.retired) > 0 {
            versions::reclaim();
            self.queue.shrink_to(1024);
        }
    }
}
