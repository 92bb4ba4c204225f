//! Where the lists are stored, and which of them a scan covers.
//!
//! On one shard they lie in the order of their numbers. The window of keys in use would then be on
//! one shard at a time, so with several the keys are dealt out in turn to *lanes*, two for each
//! shard. Every other lane runs backwards. The newest keys of two shards therefore meet at their
//! border, and a short scan can cross it:
//!
//! ```text
//! lane      0          1          2           3
//! keys    0 4 8 …  … 9 5 1    2 6 10 …   … 11 7 3
//! shard     0     │    1          1     │     0
//! ```

use std::ops::Range;

use bytes::Bytes;
use rand::prelude::*;

use super::history::Key;
use crate::common::keyspace::{Cut, Keyspace, LARGEST_PART};

const LISTS: u8 = b'k';
const MARKERS: u8 = b'm';
const LONGEST_SCAN: u32 = 4;

pub(super) struct Layout {
    keyspace: Keyspace,
    lanes: u32,
}

/// The range of a scan.
pub(super) struct Stretch {
    pub bounds: Range<Bytes>,
    /// Every key within the bounds is among these.
    keys: Range<Key>,
}

impl Layout {
    pub(super) fn new(keyspace: &Keyspace) -> Self {
        let lanes = if keyspace.spread.is_divided() { 2 * keyspace.spread.count() } else { 1 };
        Self { keyspace: keyspace.clone(), lanes }
    }

    pub(super) fn cuts(&self) -> Vec<Cut> {
        let lane =
            |lane| Cut { start: self.keyspace.key(LISTS, &[lane]), shard: self.shard_of(lane) };
        let markers = self.keyspace.cuts(MARKERS, &[], self.keyspace.spread.count());
        (0..self.lanes).map(lane).chain(markers).collect()
    }

    pub(super) fn shard_of(&self, key: Key) -> u32 {
        (key % self.lanes).div_ceil(2) % self.keyspace.spread.count()
    }

    fn runs_backwards(&self, key: Key) -> bool {
        key % self.lanes % 2 == 1
    }

    pub(super) fn key(&self, key: Key) -> Bytes {
        if self.lanes == 1 {
            return self.keyspace.key(LISTS, &[key]);
        }
        let place = if self.runs_backwards(key) { LARGEST_PART - key } else { key };
        self.keyspace.key(LISTS, &[key % self.lanes, place])
    }

    pub(super) fn marker(&self, shard: u32, number: u64) -> Bytes {
        self.keyspace.key(MARKERS, &[shard, number as u32])
    }

    /// The first key from `key` on that is on the shard.
    pub(super) fn next_on(&self, shard: u32, key: Key) -> Key {
        (key..key + self.lanes).find(|key| self.shard_of(*key) == shard).unwrap_or(key)
    }

    /// No key that is chosen from a window with this end, and no stretch of a lane, reaches so far.
    pub(super) fn horizon(&self, window_end: Key) -> Key {
        window_end + (LONGEST_SCAN + 1) * self.lanes
    }

    /// The key and up to three more of its lane.
    pub(super) fn along_lane(&self, key: Key, random: &mut SmallRng) -> Stretch {
        let end = key + random.random_range(1..=LONGEST_SCAN) * self.lanes;
        let bounds = if self.runs_backwards(key) {
            self.key(end - self.lanes)..self.after(key)
        } else {
            self.key(key)..self.key(end)
        };
        Stretch { bounds, keys: key..end }
    }

    /// The newest keys on both sides of the border between the shard and the next.
    pub(super) fn across_border(&self, shard: u32, window: Range<Key>) -> Stretch {
        let first = window.start.max(window.end.saturating_sub(LONGEST_SCAN * self.lanes));
        let key = first - first % self.lanes + 2 * shard;
        Stretch { bounds: self.key(key)..self.after(key + 1), keys: key..Key::MAX }
    }

    pub(super) fn everything(&self) -> Stretch {
        let [start, end] = [LISTS, LISTS + 1].map(|table| self.keyspace.key(table, &[]));
        Stretch { bounds: start..end, keys: 0..Key::MAX }
    }

    /// The keys below the `horizon` that a scan covers, in the order in which they are stored.
    pub(super) fn covered(&self, stretch: &Stretch, horizon: Key) -> Vec<(Bytes, Key)> {
        let keys = (stretch.keys.start..stretch.keys.end.min(horizon)).map(|it| (self.key(it), it));
        let mut keys = Vec::from_iter(keys.filter(|(stored, _)| stretch.bounds.contains(stored)));
        keys.sort();
        keys
    }

    fn after(&self, key: Key) -> Bytes {
        [&self.key(key)[..], &[0]].concat().into()
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::common::spread::Spread;

    #[test]
    fn a_scan_knows_all_its_keys_and_leaves_its_shard_only_at_a_border() {
        const HORIZON: Key = 200;
        for count in 1..=4 {
            let spread = Spread { shards: (0..count).collect(), ..Spread::default() };
            let layout = Layout::new(&Keyspace::random("test", spread));
            let (cuts, mut random) = (layout.cuts(), SmallRng::seed_from_u64(1));
            let owner = |key: &Bytes| cuts.iter().rfind(|cut| cut.start <= key).unwrap().shard;
            let shards = |stretch: Stretch| {
                let covered = layout.covered(&stretch, HORIZON);
                let within = (0..HORIZON).filter(|key| stretch.bounds.contains(&layout.key(*key)));
                assert_eq!(covered.len(), within.count());
                let mut shards = Vec::from_iter(covered.iter().map(|(stored, _)| owner(stored)));
                shards.dedup();
                shards
            };
            for (shard, key) in (0..count).flat_map(|shard| (0..40).map(move |key| (shard, key))) {
                assert_eq!(owner(&layout.marker(shard, key.into())), shard);
                let along = layout.along_lane(layout.next_on(shard, key), &mut random);
                assert_eq!(shards(along), [shard]);
                if count > 1 {
                    let across = layout.across_border(shard, key..key + 24);
                    assert_eq!(shards(across), [shard, (shard + 1) % count]);
                }
            }
        }
    }
}
