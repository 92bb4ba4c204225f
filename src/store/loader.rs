//! Fills a store from disk, before any transaction runs.
//!
//! A checkpoint's keys come in order. For as long as they do, each is known to be new, and goes to
//! the end of the ordered index without a search. The hash index is then made once, at its full
//! size: growing it step by step would visit every record again at each step.

use super::{Record, Store, data_bytes, key_bytes};
use crate::base::{Blob, Date};

/// A [`Loader`] with its protocol's type erased.
pub(crate) trait Refill {
    /// Replays one recovered write. Returns how much it grew the data.
    fn restore(&mut self, key: &[u8], value: Option<Blob>) -> isize;

    /// Once all is replayed, lists the keys that expire later, and returns those that are overdue.
    fn sort_expiries(&mut self, now: Date) -> Vec<Blob>;
}

pub(crate) struct Loader<M> {
    store: Store<M>,
    /// The number of records, until a write comes out of order and they are put in the hash index.
    unhashed: Option<usize>,
}

impl<M: Default> Loader<M> {
    pub(crate) fn new() -> Self {
        Self { store: Store::new(), unhashed: Some(0) }
    }

    pub(crate) fn finish(mut self) -> Store<M> {
        self.hash_all();
        self.store
    }

    fn hash_all(&mut self) {
        if let Some(records) = self.unhashed.take() {
            self.store.hash_ordered(records);
        }
    }
}

impl<M: Default> Refill for Loader<M> {
    fn restore(&mut self, key: &[u8], value: Option<Blob>) -> isize {
        let added = data_bytes(key, value.as_ref());
        if value.as_ref().is_some_and(|value| value.expiry().is_some()) {
            self.store.expiries.note_use();
        }
        if let (Some(unhashed), Some(value)) = (&mut self.unhashed, &value)
            && self.store.ordered.append(&recovered(key, value.clone()))
        {
            *unhashed += 1;
            return added;
        }
        self.hash_all();
        let store = &self.store;
        let replaced = match (store.find(key), value) {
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
        };
        added - key_bytes(key, replaced)
    }

    fn sort_expiries(&mut self, now: Date) -> Vec<Blob> {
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
            let later = (1..random.random_range(1..8)).map(|value| {
                (random.random_range(0..22), random.random_bool(0.7).then_some(value))
            });
            let (mut loader, mut model, mut bytes) = (Loader::<()>::new(), BTreeMap::new(), 0);
            for (key, value) in in_order.chain(later) {
                let value = value.map(|value| Blob::new(&[value]));
                bytes += loader.restore(&[key], value.clone());
                model.insert(key, value);
            }
            let store = loader.finish();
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
