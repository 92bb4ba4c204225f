//! `gList`: the write sets of recent transactions, in a ring indexed by commit timestamp.

use std::collections::VecDeque;

use crate::api::Settings;
use crate::base::Blob;
use crate::base::sync::{Arc, Mutex};
use crate::protocol::common::validation::{Predicate, stale};
use crate::protocol::common::{PerWorker, per_worker};
use crate::store::Timestamp;
use crate::txn::{Cx, Phase, Protocol, Step, Stop, TxnRef};

/// Tests use a ring that their few transactions outlive.
const SLOTS: u64 = if cfg!(test) { 4 } else { 16_384 };

/// The most memory for the write sets of one worker. Their values are counted as history.
const MOST_BYTES: usize = 32 << 20;

pub(super) struct Ring {
    slots: Box<[Mutex<Slot>]>,
    published: PerWorker<Published>,
    most_bytes: usize,
}

/// The write sets that one worker has put in the ring and not yet cleared.
#[derive(Default)]
struct Published {
    /// Each timestamp with the size of its set, oldest first.
    sets: VecDeque<(Timestamp, usize)>,
    bytes: usize,
}

#[derive(Clone, Default)]
struct Slot {
    timestamp: Timestamp,
    write_set: Option<Arc<WriteSet>>,
}

struct WriteSet {
    txn: TxnRef<()>,
    /// In key order.
    images: Vec<Image>,
}

/// With both values, a write that neither enters nor leaves a filter's result is no conflict.
pub(super) struct Image {
    pub key: Blob,
    pub before: Option<Blob>,
    pub after: Option<Blob>,
}

/// The ring no longer holds every write set that is needed.
pub(super) struct Outlived;

impl Ring {
    pub(super) fn new(settings: &Settings) -> Self {
        Self {
            slots: (0..SLOTS).map(|_| Mutex::default()).collect(),
            published: per_worker(settings),
            most_bytes: settings.kept_bytes(MOST_BYTES),
        }
    }

    fn slot(&self, timestamp: Timestamp) -> &Mutex<Slot> {
        &self.slots[(timestamp.0 % SLOTS) as usize]
    }

    /// Adds the write set of a transaction whose keys are staged.
    pub(super) fn publish(&self, txn: &TxnRef<()>, timestamp: Timestamp, images: Vec<Image>) {
        let bytes = images.iter().map(|image| size_of::<Image>() + image.key.heap_bytes()).sum();
        let write_set = Some(Arc::new(WriteSet { txn: txn.clone(), images }));
        let mut slot = self.slot(timestamp).lock();
        if slot.timestamp < timestamp {
            *slot = Slot { timestamp, write_set };
        }
        drop(slot);
        let mut published = self.published[txn.id.worker].lock();
        published.sets.push_back((timestamp, bytes));
        published.bytes += bytes;
        self.clear(&mut published, Timestamp(timestamp.0.saturating_sub(SLOTS)));
    }

    /// Drops a worker's write sets up to `time`, and further ones while they take too much memory.
    fn clear(&self, published: &mut Published, time: Timestamp) {
        while let Some((timestamp, bytes)) = published
            .sets
            .pop_front_if(|(oldest, _)| *oldest <= time || published.bytes > self.most_bytes)
        {
            published.bytes -= bytes;
            let mut slot = self.slot(timestamp).lock();
            if slot.timestamp == timestamp {
                slot.write_set = None;
            }
        }
    }

    /// Frees the images of a transaction that has aborted.
    pub(super) fn retract(&self, txn: &TxnRef<()>, timestamp: Timestamp) {
        let mut slot = self.slot(timestamp).lock();
        if slot.timestamp == timestamp && slot.write_set.is_some() {
            slot.write_set = Some(Arc::new(WriteSet { txn: txn.clone(), images: Vec::new() }));
        }
    }

    /// `valGW`: checks the predicate against every other transaction with a timestamp after the
    /// scan and up to `timestamp`. One that is still validating counts as if it will commit.
    pub(super) fn validate<P: Protocol<Shared = ()>>(
        &self,
        cx: &mut Cx<P>,
        predicate: &Predicate<P>,
        checked: &mut Timestamp,
        timestamp: Timestamp,
    ) -> Step<Result<(), Outlived>, P> {
        for wanted in (predicate.as_of.max(*checked).0 + 1..=timestamp.0).map(Timestamp) {
            *checked = Timestamp(wanted.0 - 1);
            cx.spend()?;
            let slot = self.slot(wanted).lock().clone();
            if slot.timestamp < wanted {
                // Its worker has taken the timestamp and is about to publish.
                return Err(Stop::Yield);
            }
            let Some(WriteSet { txn, images }) =
                slot.write_set.as_deref().filter(|_| slot.timestamp == wanted)
            else {
                return Ok(Err(Outlived));
            };
            if txn.is(&cx.txn.handle) || txn.phase() == Phase::Aborted {
                continue;
            }
            let first = images.partition_point(|image| image.key < predicate.range.start);
            let mut inside =
                images[first..].iter().take_while(|image| predicate.range.end.is_after(&image.key));
            if let Some(image) = inside.find(|image| {
                [&image.before, &image.after].iter().any(|v| predicate.matches(v.as_ref()))
            }) {
                return Err(stale(&image.key, txn.label.clone()).into());
            }
        }
        Ok(Ok(()))
    }

    /// Drops the write sets that are older than every open scan. Returns whether none is left.
    pub(super) fn collect(&self, worker: usize, horizon: Timestamp) -> bool {
        let mut published = self.published[worker].lock();
        self.clear(&mut published, horizon);
        published.sets.is_empty()
    }

    #[cfg(test)]
    pub(super) fn is_empty(&self) -> bool {
        self.slots.iter().all(|slot| slot.lock().write_set.is_none())
    }
}
