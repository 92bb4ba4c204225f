//! The open transactions that have read a key's newest version.
//!
//! Wang et al. keep a bitmap, with a bit for each thread. A worker here has thousands of transactions
//! open, so a bit could name only a group of them, and a writer would abort over readers that are none.
//! It could not gain much either, since marking no reads at all, as snapshot isolation does, is only a
//! few percent faster. Long transactions do [use bits](crate::protocol::common::safety_net).
//!
//! Most keys have one reader at a time, and it takes no allocation. A key that everyone reads keeps
//! the others in a tree, so that the time under its latch hardly grows with their number.

use std::collections::BTreeMap;

use super::Shared;
use crate::txn::{Handle, TxnId, TxnRef};

#[derive(Default)]
pub(crate) struct Readers {
    one: Option<TxnRef<Shared>>,
    /// Never empty. An attempt has left before its retry, which has the same id, reads anything.
    #[expect(clippy::box_collection, reason = "every marked key has this field, and few use it")]
    others: Option<Box<BTreeMap<TxnId, TxnRef<Shared>>>>,
}

impl Readers {
    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.one.is_none() && self.others.is_none()
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &TxnRef<Shared>> {
        self.one.iter().chain(self.others.iter().flat_map(|others| others.values()))
    }

    /// Returns false if it was there already.
    pub(super) fn insert(&mut self, reader: &TxnRef<Shared>) -> bool {
        match &self.one {
            Some(one) if one.is(reader) => false,
            None if self.others.is_none() => self.one.replace(reader.clone()).is_none(),
            _ => self.others.get_or_insert_default().insert(reader.id, reader.clone()).is_none(),
        }
    }

    /// Returns whether it was there.
    pub(super) fn remove(&mut self, reader: &Handle<Shared>) -> bool {
        if self.one.take_if(|one| one.is(reader)).is_some() {
            return true;
        }
        let removed = self.others.as_mut().and_then(|others| others.remove(&reader.id));
        self.others.take_if(|others| others.is_empty());
        removed.is_some()
    }
}

#[cfg(all(test, not(feature = "race-tests")))]
mod tests {
    use std::collections::BTreeSet;

    use rand::prelude::*;

    use super::*;
    use crate::api::{Begin, Isolation};
    use crate::txn::Age;

    #[test]
    fn agrees_with_a_set() {
        let handle = |serial| {
            let id = TxnId { worker: 0, serial };
            Handle::new(id, &Begin::default(), Isolation::default(), Age::default())
        };
        let (handles, mut random) = ([0, 1, 2, 3].map(handle), StdRng::seed_from_u64(1));
        let (mut readers, mut model) = (Readers::default(), BTreeSet::new());
        for _ in 0..5_000 {
            let reader = handles.choose(&mut random).unwrap();
            match random.random_bool(0.4) {
                true => assert_eq!(readers.insert(reader), model.insert(reader.id)),
                false => assert_eq!(readers.remove(reader), model.remove(&reader.id)),
            }
            let mut listed = Vec::from_iter(readers.iter().map(|reader| reader.id));
            listed.sort();
            assert!(listed.iter().eq(&model) && readers.is_empty() == model.is_empty());
        }
    }
}
