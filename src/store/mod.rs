//! The multi-version store.
//!
//! Each key has one [`Record`], which holds the key's committed versions, newest first. Two
//! indexes lead to the same records: a hash index for single keys and an ordered one for scans.
//!
//! ```text
//! hash index ────┐
//!                ├─▶ record "stock" ─▶ 7 @ 31 ─▶ 8 @ 24 ─▶ deleted @ 9
//! ordered index ─┘    └ latch: what the protocol knows about the key
//! ```
//!
//! A snapshot taken at 30 reads 8, the newest version committed at or before 30. Once no snapshot
//! older than 31 is open, the [`Collector`] drops everything behind the 7.
//!
//! # Invariants
//!
//! 1. The store holds only committed versions, and a record's timestamps fall along its chain.
//! 2. A record stays in its indexes for as long as anyone holds a [`Record`] for it. Whatever is
//!    noted on a record can therefore be found again by key.
//! 3. A key that was only looked for has a record without versions, in the hash index alone. It
//!    joins the ordered index before it is written.
//!
//! # Lock order
//!
//! Hash shard, then the ordered index's directory, then a leaf, then a record's latch. The locks
//! of the expiries, of protocols and of the log come after all of these. No lock is taken under that
//! of a record's newest version.

mod block;
mod collector;
mod expiries;
mod loader;
mod ordered;
mod record;
mod sizes;
mod timeline;
mod versions;
mod warm;

pub(crate) use collector::{Collector, Reach};
pub(crate) use expiries::Due;
pub(crate) use loader::{Loader, Refill};
pub(crate) use ordered::LeafVersion;
pub(crate) use record::Record;
pub(crate) use sizes::{data_bytes, key_bytes, record_bytes, version_bytes};
pub(crate) use timeline::{Snapshots, Timeline, Timestamp};
pub(crate) use versions::{Note, Version, pin};
pub(crate) use warm::warm_records;

use crate::base::sync::DashSet;
use expiries::Expiries;
use ordered::OrderedIndex;

/// All records. `M` is what the layer above keeps under each record's latch.
pub(crate) struct Store<M> {
    hashed: DashSet<Record<M>, ahash::RandomState>,
    hasher: ahash::RandomState,
    pub ordered: OrderedIndex<M>,
    pub expiries: Expiries<M>,
}

impl<M: Default> Store<M> {
    fn new() -> Self {
        let hasher = ahash::RandomState::new();
        Self {
            hashed: DashSet::with_capacity_and_hasher(0, hasher.clone()),
            hasher,
            ordered: OrderedIndex::new(),
            expiries: Expiries::new(),
        }
    }

    pub(crate) fn find(&self, key: &[u8]) -> Option<Record<M>> {
        self.hashed.get(key).as_deref().cloned()
    }

    /// Puts the records of the ordered index into a new hash index with room for so many.
    ///
    /// Each insert would miss the cache, so the slots of a leaf's records are fetched together first.
    #[cfg(not(all(test, feature = "race-tests")))]
    fn hash_ordered(&mut self, records: usize) {
        self.hashed = DashSet::with_capacity_and_hasher(records, self.hasher.clone());
        let Self { hashed, hasher, ordered, .. } = self;
        let mut shards = Vec::from_iter(hashed.shards().iter().map(|shard| shard.write()));
        let mut batch = Vec::new();
        ordered.for_each_leaf(&mut |leaf| {
            leaf.iter().for_each(Record::warm);
            batch.extend(leaf.iter().map(|record| (hasher.hash_one(record), record.clone())));
            for (hash, _) in &batch {
                let shard = &shards[hashed.determine_shard(*hash as usize)];
                warm::prefetch_slot(shard.data_end().as_ptr(), shard.buckets(), *hash);
            }
            for (hash, record) in batch.drain(..) {
                let entry = (record, dashmap::SharedValue::new(()));
                let shard = &mut shards[hashed.determine_shard(hash as usize)];
                shard.insert(hash, entry, |(record, _)| hasher.hash_one(record));
            }
        });
    }

    #[cfg(all(test, feature = "race-tests"))]
    fn hash_ordered(&mut self, _: usize) {
        let hash = |record: &Record<M>| _ = self.hashed.insert(record.clone());
        self.ordered.for_each_leaf(&mut |leaf| leaf.iter().for_each(hash));
    }

    /// Makes the key's record, unless another thread just has. `collector` removes it if it stays
    /// empty.
    pub(crate) fn create(&self, key: &[u8], collector: &mut Collector<M>) -> Record<M> {
        let record = Record::new(key);
        while !self.hashed.insert(record.clone()) {
            if let Some(theirs) = self.find(key) {
                return theirs;
            }
        }
        collector.stored_bytes += record_bytes(key);
        collector.watch(&record, Timestamp::NEVER);
        record
    }

    /// Takes `record` out of the indexes if the caller is its only holder and `agree` says so.
    fn remove_if(&self, record: &Record<M>, agree: impl FnOnce() -> bool) -> bool {
        // With both index entries locked and no other holder, nobody can get at the record.
        let unlist = |_: &Record<M>| {
            self.ordered.remove_if(record.key(), |listed| {
                record.holders() == 2 + usize::from(listed) && agree()
            })
        };
        self.hashed.remove_if(record.key(), unlist).is_some()
    }

    /// Gives back the room of a hash index that is mostly empty, one shard at a time, and frees
    /// the versions that threads have retired before they went to sleep.
    #[cfg(not(all(test, feature = "race-tests")))]
    pub(crate) fn shrink(&self) {
        const SPARE_SLOTS: usize = if cfg!(test) { 16 } else { 1024 };
        for shard in self.hashed.shards() {
            let mut shard = shard.write();
            let records = shard.len();
            if shard.buckets() > 8 * records + SPARE_SLOTS {
                shard.shrink_to(2 * records, |(record, _)| self.hasher.hash_one(record));
            }
        }
        versions::reclaim();
    }

    #[cfg(all(test, feature = "race-tests"))]
    pub(crate) fn shrink(&self) {}

    /// The number of records, empty and deleted ones included.
    pub(crate) fn len(&self) -> usize {
        self.hashed.len()
    }
}

#[cfg(all(test, not(feature = "race-tests")))]
mod tests {
    use super::*;

    #[test]
    fn both_indexes_shrink_when_most_keys_are_gone() {
        let (mut loader, keys) = (Loader::<()>::new(), 0..50_000u32);
        keys.clone().for_each(|key| loader.restore(&key.to_be_bytes(), Some("v".into())));
        let (kept, gone): (Vec<_>, Vec<_>) = keys.partition(|key| key % 100 == 0);
        gone.iter().for_each(|key| loader.restore(&key.to_be_bytes(), None));
        let store = loader.finish();
        let slots = || store.hashed.shards().iter().map(|s| s.read().buckets()).sum::<usize>();
        let before = slots();
        store.shrink();
        assert!(slots() < before / 4, "{} of {before} slots are left", slots());
        assert!(store.ordered.slots() <= 4 * kept.len());
        assert!(kept.iter().all(|key| store.find(&key.to_be_bytes()).is_some()));
    }
}
