//! An ordered map from keys of bytes, for the writes of a transaction.
//!
//! Most transactions write a few keys, and a `BTreeMap` spends more on those than a sorted list
//! does. So this is such a list. A long one is cut into leaves, which keeps inserts cheap.

use std::borrow::Borrow;

use smallvec::SmallVec;

/// Tests use tiny leaves, so that a handful of keys already splits some.
const LEAF_ENTRIES: usize = if cfg!(test) { 3 } else { 256 };

pub(crate) struct SmallMap<K, V> {
    /// Each is sorted, and none is empty.
    leaves: SmallVec<[Vec<(K, V)>; 1]>,
    len: usize,
}

/// The position of an entry, which holds until one is added or removed. The default is the first.
#[derive(Clone, Copy, Default)]
pub(crate) struct Cursor {
    leaf: usize,
    entry: usize,
}

impl<K, V> Default for SmallMap<K, V> {
    fn default() -> Self {
        Self { leaves: SmallVec::new(), len: 0 }
    }
}

impl<K: Borrow<[u8]>, V> SmallMap<K, V> {
    pub(crate) fn len(&self) -> usize {
        self.len
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// Where the key is or, as an error, where it would go.
    #[inline]
    fn search(&self, key: &[u8]) -> Result<Cursor, Cursor> {
        if self.is_empty() { Err(Cursor::default()) } else { self.search_leaves(key) }
    }

    fn search_leaves(&self, key: &[u8]) -> Result<Cursor, Cursor> {
        let leaf = self.leaves[1..].partition_point(|leaf| leaf[0].0.borrow() <= key);
        let found = self.leaves[leaf].binary_search_by(|(known, _)| known.borrow().cmp(key));
        found.map(|entry| Cursor { leaf, entry }).map_err(|entry| Cursor { leaf, entry })
    }

    /// The position of the first key that is not before `key`.
    pub(crate) fn seek(&self, key: &[u8]) -> Cursor {
        self.search(key).unwrap_or_else(|after| after)
    }

    /// Returns the entry at `cursor`, and moves that on.
    pub(crate) fn next(&mut self, cursor: &mut Cursor) -> Option<(&K, &mut V)> {
        if cursor.entry == self.leaves.get(cursor.leaf)?.len() {
            *cursor = Cursor { leaf: cursor.leaf + 1, entry: 0 };
        }
        let (key, value) = &mut self.leaves.get_mut(cursor.leaf)?[cursor.entry];
        cursor.entry += 1;
        Some((key, value))
    }

    #[inline]
    pub(crate) fn get(&self, key: &[u8]) -> Option<&V> {
        self.search(key).ok().map(|at| &self.leaves[at.leaf][at.entry].1)
    }

    #[inline]
    pub(crate) fn contains_key(&self, key: &[u8]) -> bool {
        self.search(key).is_ok()
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = &K> {
        self.leaves.iter().flatten().map(|(key, _)| key)
    }

    /// The first key that is not before `key`.
    pub(crate) fn first_from(&self, key: &[u8]) -> Option<&K> {
        self.key_at(self.seek(key))
    }

    pub(crate) fn first_after(&self, key: &[u8]) -> Option<&K> {
        let next = |at: Cursor| Cursor { entry: at.entry + 1, ..at };
        self.key_at(self.search(key).map_or_else(|after| after, next))
    }

    fn key_at(&self, Cursor { leaf, entry }: Cursor) -> Option<&K> {
        let here = self.leaves.get(leaf)?.get(entry);
        here.or_else(|| self.leaves.get(leaf + 1)?.first()).map(|(key, _)| key)
    }

    pub(crate) fn insert(&mut self, key: K, value: V) {
        let Cursor { leaf, entry } = match self.search(key.borrow()) {
            Ok(at) => return self.leaves[at.leaf][at.entry].1 = value,
            Err(at) => at,
        };
        if self.is_empty() {
            self.leaves.push(Vec::with_capacity(4));
        }
        self.len += 1;
        let entries = &mut self.leaves[leaf];
        entries.insert(entry, (key, value));
        if entries.len() == LEAF_ENTRIES {
            self.split(leaf);
        }
    }

    #[cold]
    fn split(&mut self, leaf: usize) {
        let upper = self.leaves[leaf].split_off(LEAF_ENTRIES / 2);
        self.leaves[leaf].shrink_to_fit();
        self.leaves.insert(leaf + 1, upper);
    }

    pub(crate) fn remove(&mut self, key: &[u8]) {
        let Ok(Cursor { leaf, entry }) = self.search(key) else { return };
        self.len -= 1;
        self.leaves[leaf].remove(entry);
        if self.leaves[leaf].is_empty() {
            self.leaves.remove(leaf);
        }
    }

    pub(crate) fn pop_last(&mut self) -> Option<(K, V)> {
        let leaf = self.leaves.last_mut()?;
        let last = leaf.pop();
        if leaf.is_empty() {
            self.leaves.pop();
        }
        self.len -= 1;
        last
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use rand::prelude::*;

    use super::*;

    #[test]
    fn agrees_with_a_btree_map_through_splits_and_removals() {
        let mut random = StdRng::seed_from_u64(1);
        let (mut map, mut model) = (SmallMap::default(), BTreeMap::new());
        for value in 0..20_000 {
            let key = vec![random.random_range(0..40u8)];
            // It grows and empties in turn.
            match random.random_range(0..4) + value / 200 % 2 * 3 {
                0..3 => {
                    map.insert(key.clone(), value);
                    model.insert(key, value);
                }
                3..5 => {
                    map.remove(&key);
                    model.remove(&key);
                }
                _ => assert_eq!(map.pop_last(), model.pop_last()),
            }
            assert!(map.len() == model.len() && map.keys().eq(model.keys()));
            let key = vec![random.random_range(0..41u8)];
            assert_eq!(map.get(&key), model.get(&key));
            assert_eq!(map.first_from(&key), model.range(key.clone()..).next().map(|it| it.0));
            assert_eq!(map.first_after(&key), model.keys().find(|known| **known > key));
            let mut cursor = map.seek(&key);
            let rest = std::iter::from_fn(|| map.next(&mut cursor).map(|(_, value)| *value));
            assert!(rest.eq(model.range(key..).map(|(_, value)| *value)));
        }
    }
}
