//! Fetching the keys of a batch into the processor's cache, all at once.
//!
//! A look-up is a chain of cache misses, and the locks between two look-ups keep them from overlapping:
//!
//! ```text
//! the hash index's slot ─▶ the record ─▶ a long value
//! ```
//!
//! So each link is fetched for many keys before the next is. No key is compared, since fetching the
//! wrong record does no harm.

use smallvec::SmallVec;

use super::{Record, Store};

/// More than the processor can have under way, and few enough to stay in its cache.
pub(super) const WARMED_AT_ONCE: usize = 32;

/// Warms the keys that it is given, the last of them when it is dropped.
pub(crate) struct Warmer<'s, M> {
    store: &'s Store<M>,
    hashes: SmallVec<[u64; WARMED_AT_ONCE]>,
}

impl<M> Store<M> {
    pub(crate) fn warmer(&self) -> Warmer<'_, M> {
        Warmer { store: self, hashes: SmallVec::new() }
    }

    #[cfg(not(all(test, feature = "race-tests")))]
    fn warm(&self, hashes: &[u64]) {
        let mut shards = [const { None }; WARMED_AT_ONCE];
        for (locked, hash) in shards.iter_mut().zip(hashes) {
            *locked = self.hashed.shards()[self.hashed.determine_shard(*hash as usize)].try_read();
            if let Some(shard) = locked {
                prefetch_slot(shard.data_end().as_ptr(), shard.buckets(), *hash);
            }
        }
        let mut records = [None; WARMED_AT_ONCE];
        for ((record, shard), hash) in records.iter_mut().zip(&shards).zip(hashes) {
            *record = shard.as_ref().and_then(|it| it.get(*hash, |_| true)).map(|(it, _)| it);
        }
        warm_records(records[..hashes.len()].iter().flatten().copied());
    }

    #[cfg(all(test, feature = "race-tests"))]
    fn warm(&self, _: &[u64]) {}
}

impl<M> Warmer<'_, M> {
    pub(crate) fn add(&mut self, key: &[u8]) {
        self.hashes.push(self.store.hasher.hash_one(key));
        if self.hashes.len() == WARMED_AT_ONCE {
            self.store.warm(&self.hashes);
            self.hashes.clear();
        }
    }
}

impl<M> Drop for Warmer<'_, M> {
    fn drop(&mut self) {
        if self.hashes.len() > 1 {
            self.store.warm(&self.hashes);
        }
    }
}

/// A `hashbrown` table has its tags after the `middle`, and its slots before it in reverse order. If
/// that ever changes, this only stops helping.
#[cfg(not(all(test, feature = "race-tests")))]
pub(super) fn prefetch_slot<T>(middle: *const T, slots: usize, hash: u64) {
    let slot = hash as usize & (slots - 1);
    crate::base::prefetch(middle.wrapping_byte_add(slot));
    crate::base::prefetch(middle.wrapping_sub(slot + 1));
}

pub(crate) fn warm_records<'r, M: 'r>(records: impl Iterator<Item = &'r Record<M>> + Clone) {
    records.clone().for_each(Record::warm);
    records.for_each(|record| record.versions().prefetch_value());
}

#[cfg(all(test, not(feature = "race-tests")))]
mod tests {
    use crate::base::Blob;
    use crate::store::{Loader, Refill, Timestamp, Version};

    /// What is fetched may be freed the moment after.
    #[test]
    fn warming_races_with_writes_that_free_the_values() {
        let (mut loader, keys) = (Loader::<()>::new(), Vec::from_iter((0..40).map(|key| [key])));
        let value = |round: u64| Blob::new(&[round as u8; 300]);
        keys.iter().for_each(|key| loader.restore(key, Some(value(0))));
        let store = loader.finish();
        std::thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for (round, key) in (2..50_000).zip(keys.iter().cycle()) {
                    let (record, committed) = (store.find(key).unwrap(), Timestamp(round));
                    let version = Version { value: Some(value(round)), committed };
                    record.versions().push(version, committed);
                    record.versions().trim(committed);
                }
            });
            while !writer.is_finished() {
                let mut warmer = store.warmer();
                keys.iter().for_each(|key| warmer.add(key));
                let newest = store.find(&keys[0]).unwrap().versions().newest();
                let round =
                    if newest.committed == Timestamp::RECOVERED { 0 } else { newest.committed.0 };
                assert_eq!(newest.value, Some(value(round)));
            }
        });
    }
}
