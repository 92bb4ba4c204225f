//! The order in which a call takes its keys.
//!
//! Any key may have to be locked. If every call goes in key order, however its client listed the
//! keys, then two calls cannot each hold a key that the other waits for.

use smallvec::SmallVec;

use crate::api::Mutation;
use crate::base::Blob;

/// Positions in a call's list. It stays empty for a list that is in order already.
#[derive(Default)]
pub(super) struct Order {
    positions: SmallVec<[u32; 4]>,
    is_known: bool,
}

impl Order {
    pub(super) fn settle_keys(&mut self, keys: &[Blob]) {
        self.settle(keys, |key| Some(key));
    }

    pub(super) fn settle_mutations(&mut self, mutations: &[Mutation]) {
        self.settle(mutations, Mutation::key);
    }

    /// Sorts, on the first call. Items with the same key keep their order, and nothing moves past
    /// an item without a key, such as a range.
    fn settle<T>(&mut self, items: &[T], key: impl Fn(&T) -> Option<&[u8]>) {
        if std::mem::replace(&mut self.is_known, true) || items.is_sorted_by_key(&key) {
            return;
        }
        self.sort(items.len(), &|position| key(&items[position as usize]));
    }

    /// It is not generic, so that the sort is compiled once and not for each protocol.
    #[inline(never)]
    fn sort<'k>(&mut self, count: usize, key: &dyn Fn(u32) -> Option<&'k [u8]>) {
        self.positions = (0..).take(count).collect();
        for run in self.positions.split_mut(|position| key(*position).is_none()) {
            run.sort_by_key(|position| key(*position));
        }
    }

    /// The position of the item that is taken after `taken` others.
    pub(super) fn position(&self, taken: usize) -> usize {
        self.positions.get(taken).map_or(taken, |position| *position as usize)
    }
}
