//! Fills a store from disk, before any transaction runs.
//!
//! A checkpoint's keys come in order. For as long as they do, each is known to be new, and goes to
//! the end of the ordered index without a search. The hash index is then made once, at its full
//! size: growing it step by step would visit every record again at each step.
//!
//! The log's keys come in any order. They are looked up a batch at a time, so that their cache misses
//! overlap.

use super::ordered::LOADED_RECORDS;
use super::warm::WARMED_AT_ONCE;
use super::{Record, Store, data_bytes, key_bytes};
use crate::base::{Blob, Date};

/// A [`Loader`] with its protocol's type erased.
pub(crate) trait Refill {
    /// Replays one recovered write.
    fn restore(&mut self, key: &[u8], value: Option<Blob>);

    /// Once all is replayed, lists the keys that expire later, and returns those that are overdue.
    fn sort_expiries(&mut self, now: Date) -> Vec<Blob>;

    /// The size of the data so far.
    fn data_bytes(&mut self) -> isize;
}

pub(crate) struct Loader<M> {
    store: Store<M>,
    /// The number of records, until a write comes out of order and they are put in the hash index.
    unhashed: Option<usize>,
    /// Until then, the last of them, which are in no index yet.
    leaf: Vec<Record<M>>,
    /// From then on, the writes that have yet to be applied.
    batch: Vec<(Blob, Option<Blob>)>,
    data_bytes: isize,
}

impl<M: Default> Loader<M> {
    pub(crate) fn new() -> Self {
        let (leaf, batch) = Default::default();
        Self { store: Store::new(), unhashed: Some(0), leaf, batch, data_bytes: 0 }
    }

    pub(crate) fn finish(mut self) -> Store<M> {
        self.catch_up();
        self.store
    }

    /// Brings both indexes up to date.
    fn catch_up(&mut self) {
        if let Some(records) = self.unhashed.take() {
            self.store.ordered.append(std::mem::take(&mut self.leaf));
            self.store.hash_ordered(records);
        }
        let mut warmer = self.store.warmer();
        self.batch.iter().for_each(|(key, _)| warmer.add(key));
        drop(warmer);
        for (key, value) in self.batch.drain(..) {
            self.data_bytes -= key_bytes(&key, Self::apply(&self.store, &key, value));
        }
    }

    /// Returns the size of the version that it replaces.
    fn apply(store: &Store<M>, key: &[u8], value: Option<Blob>) -> Option<isize> {
        match (store.find(key), value) {
            (Some(record), Some(value)) => record.versions().reset(value),
            (None, Some(value)) => {
                let record = recovered(key, value);
                store.ordered.insert(&record);
                store.hashed.insert(record);
                None
            }
            (Some(record), None) => {
                let removed = store.remove_if(&record, || true);
                debug_assert!(removed, "nothing else holds records during recovery");
                record.versions().newest_bytes()
            }
            (None, None) => None,
        }
    }
}

impl<M: Default> Refill for Loader<M> {
    fn restore(&mut self, key: &[u8], value: Option<Blob>) {
        self.data_bytes += data_bytes(key, value.as_ref());
        if value.as_ref().is_some_and(|value| value.expiry().is_some()) {
            self.store.expiries.note_use();
        }
        match (&mut self.unhashed, value) {
            (Some(unhashed), Some(value)) if self.leaf.last().is_none_or(|it| it.key() < key) => {
                if self.leaf.len() == LOADED_RECORDS {
                    let next = Vec::with_capacity(LOADED_RECORDS);
                    self.store.ordered.append(std::mem::replace(&mut self.leaf, next));
                }
                self.leaf.push(recovered(key, value));
                *unhashed += 1;
            }
            (unhashed, value) => {
                self.batch.push((key.into(), value));
                if unhashed.is_some() || self.batch.len() == WARMED_AT_ONCE {
                    self.catch_up();
                }
            }
        }
    }

    fn data_bytes(&mut self) -> isize {
        self.catch_up();
        self.data_bytes
    }

    fn sort_expiries(&mut self, now: Date) -> Vec<Blob> {
        self.catch_up();
        let (Store { ordered, expiries, .. }, mut overdue) = (&mut self.store, Vec::new());
        if expiries.is_in_use() {
            ordered.for_each_leaf(&mut |leaf| {
                for record in leaf {
                    match record.versions().newest().value.and_then(|value| value.expires()) {
                        Some(date) if date.has_passed_by(now) => overdue.push(record.key().into()),
                        date => _ = expiries.replace(record, None, date),
                    }
                }
            });
        }
        overdue
    }
}

fn recovered<M: Default>(key: &[u8], value: Blob) -> Record<M> {
    let record = Record::new(key);
    record.versions().reset(value);
    record
}

#[cfg(all(test, not(feature = "race-tests")))]
mod tests {
    use std::collections::BTreeMap;

    use rand::prelude::*;

    use super::*;
    use crate::base::KeyRange;

    #[test]
    fn agrees_with_a_map_wherever_the_order_first_breaks() {
        for seed in 0..500 {
            let mut random = StdRng::seed_from_u64(seed);
            let in_order = (0..random.random_range(0..10)).map(|key| (2 * key, Some(0)));
            let later = (1..random.random_range(1..80)).map(|value| {
                (random.random_range(0..22), random.random_bool(0.7).then_some(value))
            });
            let (mut loader, mut model) = (Loader::<()>::new(), BTreeMap::new());
            for (key, value) in in_order.chain(later) {
                let value = value.map(|value| Blob::new(&[value]));
                loader.restore(&[key], value.clone());
                model.insert(key, value);
            }
            let (mut bytes, store) = (loader.data_bytes(), loader.finish());
            model.retain(|_, value| value.is_some());
            let listed = store.ordered.records(&KeyRange::default(), false, usize::MAX);
            assert!(listed.iter().map(|record| &record.key()[0]).eq(model.keys()), "seed {seed}");
            assert_eq!(store.len(), model.len());
            for (&key, value) in &model {
                assert_eq!(&store.find(&[key]).unwrap().versions().newest().value, value);
                bytes -= data_bytes(&[key], value.as_ref());
            }
            assert_eq!(bytes, 0);
        }
    }
}
