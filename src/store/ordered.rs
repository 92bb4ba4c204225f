//! The ordered index: a directory of small sorted leaves.
//!
//! ```text
//! directory   ""          "f"          "p"        each leaf is filed under its lowest bound
//!              │           │            │
//! leaves    [a b d e]   [f k m]     [p r s z]
//! ```
//!
//! An insert or a scan shares the directory and locks one leaf, so work on different leaves runs
//! in parallel. Only splitting a full leaf or dropping an empty one takes the directory alone.
//!
//! A scan sees every record whose insert finished before it, which phantom protection relies on.
//!
//! Inserts are numbered, and the *version* of a leaf is the number of its latest. So a reader can
//! tell that a range has no new records without listing it again. A write to a key that is already
//! listed touches no leaf.

use std::collections::BTreeMap;
use std::ops::Bound::{self, Excluded, Included, Unbounded};

use super::record::{Flag, Record};
use crate::base::sync::{AtomicU64, RwLock, SeqCst};
use crate::base::{Blob, End, KeyRange};

/// Tests use tiny leaves, so that a handful of keys already splits and drops some.
const LEAF_RECORDS: usize = if cfg!(test) { 3 } else { 128 };

/// Leaves start half full, as they are after a split.
pub(super) const LOADED_RECORDS: usize = LEAF_RECORDS.div_ceil(2);

/// A number of inserts into the index.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct LeafVersion(u64);

struct Leaf<M> {
    records: Vec<Record<M>>,
    version: LeafVersion,
}

impl<M> Leaf<M> {
    fn new(records: Vec<Record<M>>, version: LeafVersion) -> RwLock<Self> {
        RwLock::new(Self { records, version })
    }
}

type Directory<M> = BTreeMap<Blob, RwLock<Leaf<M>>>;

pub(crate) struct OrderedIndex<M> {
    /// Always has a leaf under the empty key.
    directory: RwLock<Directory<M>>,
    /// It rises under the lock of the leaf that takes the record.
    inserts: AtomicU64,
}

impl<M> OrderedIndex<M> {
    pub(super) fn new() -> Self {
        let first = (Blob::default(), Leaf::new(Vec::new(), LeafVersion::default()));
        Self { directory: RwLock::new(BTreeMap::from([first])), inserts: AtomicU64::new(0) }
    }

    /// Makes `record` visible to scans, unless it already is.
    pub(crate) fn insert(&self, record: &Record<M>) {
        if record.has(Flag::Listed) {
            return;
        }
        let overfull = {
            let directory = self.directory.read();
            let mut leaf = leaf_at(&directory, Included(record.key())).1.write();
            if let Err(position) = leaf.records.binary_search(record) {
                leaf.records.insert(position, record.clone());
                leaf.version = LeafVersion(self.inserts.fetch_add(1, SeqCst) + 1);
            }
            leaf.records.len() >= LEAF_RECORDS
        };
        record.set(Flag::Listed, true);
        if overfull {
            self.split(record.key());
        }
    }

    /// Adds a leaf of sorted records that come after all the others.
    pub(super) fn append(&mut self, records: Vec<Record<M>>) {
        let Some(first) = records.first() else { return };
        let mut directory = self.directory.write();
        let is_first = leaf_at(&directory, Unbounded).1.read().records.is_empty();
        let bound = if is_first { Blob::default() } else { first.key().into() };
        records.iter().for_each(|record| _ = record.set(Flag::Listed, true));
        directory.insert(bound, Leaf::new(records, LeafVersion::default()));
    }

    pub(super) fn for_each_leaf(&mut self, visit: &mut dyn FnMut(&[Record<M>])) {
        self.directory.read().values().for_each(|leaf| visit(&leaf.read().records));
    }

    /// How many records the leaves have room for.
    #[cfg(all(test, not(feature = "race-tests")))]
    pub(super) fn slots(&self) -> usize {
        self.directory.read().values().map(|leaf| leaf.read().records.capacity()).sum()
    }

    /// A key that has about as many before it as from it on. It takes a look at every leaf.
    pub(crate) fn middle_key(&self) -> Option<Blob> {
        let directory = self.directory.read();
        let mut before =
            directory.values().map(|leaf| leaf.read().records.len()).sum::<usize>() / 2;
        (before > 0).then_some(())?;
        directory.values().find_map(|leaf| {
            let leaf = &leaf.read().records;
            let found = leaf.get(before).map(|record| record.key().into());
            before = before.saturating_sub(leaf.len());
            found
        })
    }

    fn split(&self, key: &[u8]) {
        let mut directory = self.directory.write();
        let mut leaf = leaf_at(&directory, Included(key)).1.write();
        if leaf.records.len() < LEAF_RECORDS {
            return;
        }
        let (middle, version) = (leaf.records.len() / 2, leaf.version);
        // The upper half keeps the spare room, since keys are often added in rising order.
        let lower = leaf.records.drain(..middle).collect();
        let upper = std::mem::replace(&mut leaf.records, lower);
        drop(leaf);
        directory.insert(upper[0].key().into(), Leaf::new(upper, version));
    }

    /// Locks the place of `key`, tells `agree` whether the key is listed, and removes it if
    /// `agree` says so. Returns what `agree` said.
    pub(super) fn remove_if(&self, key: &[u8], agree: impl FnOnce(bool) -> bool) -> bool {
        let directory = self.directory.read();
        let (bound, leaf) = leaf_at(&directory, Included(key));
        let mut locked = leaf.write();
        let leaf = &mut locked.records;
        let position = leaf.binary_search_by(|record| record.key().cmp(key)).ok();
        if !agree(position.is_some()) {
            return false;
        }
        if let Some(position) = position {
            leaf.remove(position);
            let records = leaf.len();
            if records < leaf.capacity() / 4 {
                leaf.shrink_to(2 * records);
            }
        }
        let emptied = (leaf.is_empty() && !bound.is_empty()).then(|| bound.clone());
        drop(locked);
        drop(directory);
        if let Some(bound) = emptied {
            let mut directory = self.directory.write();
            if directory.get(&bound).is_some_and(|leaf| leaf.read().records.is_empty()) {
                directory.remove(&bound);
            }
        }
        true
    }

    /// The leading part of a non-empty `range` that lies in one leaf: a bounded amount of work.
    pub(crate) fn window(&self, range: &KeyRange, reverse: bool) -> KeyRange {
        let directory = self.directory.read();
        let mut window = range.clone();
        if reverse {
            let (bound, _) = leaf_at(&directory, upper_bound(range));
            window.start = bound.max(&range.start).clone();
        } else {
            let mut later = directory.range::<[u8], _>((Excluded(&*range.start), Unbounded));
            if let Some((bound, _)) = later.next().filter(|(bound, _)| range.end.is_after(bound)) {
                window.end = End::Before(bound.clone());
            }
        }
        window
    }

    /// The first `most` records of a non-empty `range`, in the given direction.
    pub(crate) fn records(&self, range: &KeyRange, reverse: bool, most: usize) -> Vec<Record<M>> {
        let directory = self.directory.read();
        let mut leaves = leaves_of(&directory, range);
        let mut found = Vec::new();
        while found.len() < most
            && let Some(leaf) = if reverse { leaves.next_back() } else { leaves.next() }
        {
            let leaf = &leaf.read().records;
            let from = leaf.partition_point(|record| record.key() < &*range.start);
            let to = leaf.partition_point(|record| range.end.is_after(record.key()));
            let (inside, room) = (leaf[from..to].iter(), most - found.len());
            if reverse {
                found.extend(inside.rev().take(room).cloned());
            } else {
                found.extend(inside.take(room).cloned());
            }
        }
        found
    }

    /// At or after the version of every leaf, and before that of every insert to come.
    pub(crate) fn version(&self) -> LeafVersion {
        LeafVersion(self.inserts.load(SeqCst))
    }

    /// False only if a non-empty `range` has no record that was inserted after `version`.
    pub(crate) fn may_have_grown(&self, range: &KeyRange, version: LeafVersion) -> bool {
        leaves_of(&self.directory.read(), range).any(|leaf| leaf.read().version > version)
    }
}

/// The leaves that a non-empty `range` lies in.
fn leaves_of<'d, M>(
    directory: &'d Directory<M>,
    range: &KeyRange,
) -> impl DoubleEndedIterator<Item = &'d RwLock<Leaf<M>>> + use<'d, M> {
    let (first, _) = leaf_at(directory, Included(&range.start));
    directory.range::<[u8], _>((Included(&**first), upper_bound(range))).map(|(_, leaf)| leaf)
}

fn upper_bound(range: &KeyRange) -> Bound<&[u8]> {
    match &range.end {
        End::Before(end) => Excluded(end),
        End::Unbounded => Unbounded,
    }
}

/// The last leaf that starts within `bound`, with the key it is filed under.
fn leaf_at<'d, M>(
    directory: &'d Directory<M>,
    bound: Bound<&[u8]>,
) -> (&'d Blob, &'d RwLock<Leaf<M>>) {
    let leaf = directory.range::<[u8], _>((Unbounded, bound)).next_back();
    leaf.expect("the leaf under the empty key starts before every key")
}

#[cfg(all(test, not(feature = "race-tests")))]
mod tests {
    use std::collections::BTreeSet;

    use rand::prelude::*;

    use super::*;

    fn scan(index: &OrderedIndex<()>, range: &KeyRange, reverse: bool) -> Vec<u8> {
        let mut keys = Vec::new();
        let mut rest = (!range.is_empty()).then(|| range.clone());
        while let Some(range) = rest {
            let window = index.window(&range, reverse);
            let records = index.records(&window, reverse, usize::MAX);
            assert!(records.len() <= LEAF_RECORDS);
            keys.extend(records.iter().map(|record| record.key()[0]));
            rest = range.after(&window, reverse);
        }
        keys
    }

    #[test]
    fn agrees_with_a_sorted_set_through_splits_and_removals() {
        let mut random = StdRng::seed_from_u64(1);
        let (index, mut model) = (OrderedIndex::<()>::new(), BTreeSet::new());
        for _ in 0..5_000 {
            let key = random.random_range(0..40u8);
            if random.random() {
                index.insert(&Record::new(&[key]));
                model.insert(key);
            } else {
                let listed = model.remove(&key);
                assert!(index.remove_if(&[key], |found| found == listed));
            }
            let start = random.random_range(0..40u8);
            let end = random.random_range(start..=41);
            let range = KeyRange::new(&Blob::new(&[start]), &Blob::new(&[end]));
            let mut expected: Vec<u8> = model.range(start..end).copied().collect();
            assert_eq!(scan(&index, &range, false), expected);
            expected.reverse();
            assert_eq!(scan(&index, &range, true), expected);
        }
        for key in model {
            index.remove_if(&[key], |_| true);
        }
        assert_eq!(index.directory.read().len(), 1);
    }

    #[test]
    fn the_versions_show_every_insert_through_splits_and_removals() {
        let mut random = StdRng::seed_from_u64(1);
        let (index, mut spared) = (OrderedIndex::<()>::new(), 0);
        for _ in 0..2_000 {
            let start = random.random_range(0..40u8);
            let range = KeyRange::new(&Blob::new(&[start]), &Blob::new(&[start + 5]));
            let (version, before) = (index.version(), scan(&index, &range, false));
            for _ in 0..6 {
                let key = [random.random_range(0..40u8)];
                if random.random() {
                    index.insert(&Record::new(&key));
                } else {
                    index.remove_if(&key, |_| true);
                }
            }
            if !index.may_have_grown(&range, version) {
                assert!(scan(&index, &range, false).iter().all(|key| before.contains(key)));
                spared += 1;
            }
        }
        assert!(spared > 1_000, "{spared}");
    }
}
