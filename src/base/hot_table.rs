//! A small, fixed-size table about the keys that are contended at the moment.
//!
//! A key has a few places that it may take. A newcomer takes the one whose key has been quiet for
//! longest, so hot keys stay and the memory never grows. Looking up a key that is not in the table
//! takes no lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

use super::{Blob, Moment};

const WAYS: usize = 8;
const SETS: usize = if cfg!(test) { 4 } else { 512 };

pub(crate) struct HotTable<T> {
    /// The hash of each entry's key, or 0. They stand apart, so that look-ups which miss stay within
    /// a few cache lines.
    hashes: Box<[Hashes]>,
    sets: Box<[Set<T>]>,
}

#[derive(Default)]
#[repr(align(64))]
struct Hashes([AtomicU64; WAYS]);

type Set<T> = Mutex<[Option<Entry<T>>; WAYS]>;

struct Entry<T> {
    key: Blob,
    used: Moment,
    value: T,
}

impl<T> HotTable<T> {
    pub(crate) fn new() -> Self {
        let hashes = (0..SETS).map(|_| Hashes::default()).collect();
        Self { hashes, sets: (0..SETS).map(|_| Set::default()).collect() }
    }

    /// The seeds are fixed so that tests repeat. Keys that collide only push each other out.
    fn locate(&self, key: &[u8]) -> (usize, u64) {
        let hash = ahash::RandomState::with_seeds(1, 2, 3, 4).hash_one(key);
        ((hash >> 32) as usize % SETS, hash | 1)
    }

    /// Visits the key's entry, if it has one. `now` marks it as used.
    pub(crate) fn visit<R>(
        &self,
        key: &[u8],
        now: Moment,
        visit: impl FnOnce(&mut T) -> R,
    ) -> Option<R> {
        let (set, hash) = self.locate(key);
        let way = self.hashes[set].0.iter().position(|known| known.load(Relaxed) == hash)?;
        let mut entries = self.sets[set].lock();
        let entry = entries[way].as_mut().filter(|entry| *entry.key == *key)?;
        entry.used = entry.used.max(now);
        Some(visit(&mut entry.value))
    }

    /// Visits the key's entry, which is made if need be.
    pub(crate) fn update<R>(&self, key: &[u8], now: Moment, visit: impl FnOnce(&mut T) -> R) -> R
    where
        T: Default,
    {
        let (set, hash) = self.locate(key);
        let mut entries = self.sets[set].lock();
        let own =
            entries.iter().position(|entry| entry.as_ref().is_some_and(|entry| *entry.key == *key));
        let way = own.unwrap_or_else(|| {
            let quietest = (0..WAYS)
                .min_by_key(|way| entries[*way].as_ref().map(|entry| entry.used))
                .unwrap_or(0);
            entries[quietest] = None;
            self.hashes[set].0[quietest].store(hash, Relaxed);
            quietest
        });
        let entry = entries[way].get_or_insert_with(|| Entry {
            key: key.into(),
            used: now,
            value: T::default(),
        });
        entry.used = now;
        visit(&mut entry.value)
    }

    pub(crate) fn for_each(&self, mut visit: impl FnMut(&Blob, &T)) {
        for set in &self.sets {
            set.lock().iter().flatten().for_each(|entry| visit(&entry.key, &entry.value));
        }
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn a_hot_key_stays_while_any_number_of_cold_ones_pass_through() {
        let table = HotTable::<u32>::new();
        for round in 0..10_000u32 {
            let at = |ticks| Moment::at(Duration::from_micros(u64::from(2 * round + ticks)));
            table.update(b"hot", at(0), |count| *count += 1);
            table.update(&round.to_be_bytes(), at(1), |count| *count += 1);
        }
        let mut entries = 0;
        table.for_each(|_, _| entries += 1);
        assert_eq!(
            (table.visit(b"hot", Moment::default(), |count| *count), entries),
            (Some(10_000), SETS * WAYS)
        );
        assert_eq!(table.visit(b"never", Moment::default(), |count| *count), None);
    }
}
