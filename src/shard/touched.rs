//! The keys that a transaction has used on one shard, whichever the protocol.

use smallvec::SmallVec;

use super::Extent;
use crate::base::{Blob, KeyRange};
use crate::store::Timestamp;

/// Beyond so many keys, or ranges, one range stands for many.
const MOST_LISTED: usize = if cfg!(test) { 3 } else { 32 };

/// It may cover more than was touched, which can cost an abort and nothing else.
pub(crate) struct Touched {
    /// The shard's clock before the first of them was.
    pub since: Timestamp,
    pub keys: SmallVec<[Blob; 4]>,
    pub ranges: Vec<KeyRange>,
}

impl Touched {
    pub(crate) fn nothing(since: Timestamp) -> Self {
        Self { since, keys: SmallVec::new(), ranges: Vec::new() }
    }

    /// For a transaction that began while nobody kept track.
    pub(crate) fn everything(since: Timestamp) -> Self {
        Self { ranges: vec![KeyRange::default()], ..Self::nothing(since) }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.keys.is_empty() && self.ranges.is_empty()
    }

    pub(crate) fn add(&mut self, extent: Extent) {
        match extent {
            Extent::Key(key) if self.keys.contains(key) => {}
            Extent::Key(key) if self.keys.len() < MOST_LISTED => self.keys.push(key.clone()),
            Extent::Key(key) => match self.ranges.last_mut() {
                Some(last) if last.contains(key) => {}
                Some(last) => *last = last.hull(&KeyRange::only(key)),
                None => self.ranges.push(KeyRange::only(key)),
            },
            Extent::Range(range) => {
                if self.ranges.len() >= MOST_LISTED {
                    let hull = self.ranges.drain(..).reduce(|hull, next| hull.hull(&next));
                    self.ranges.extend(hull);
                }
                self.ranges.push(range);
            }
        }
    }

    /// The scan that was added last has ended with this key.
    pub(crate) fn stop_at(&mut self, key: &[u8], reverse: bool) {
        if let Some(range) = self.ranges.last_mut() {
            *range = range.through(key, reverse);
        }
    }

    pub(crate) fn meets(&self, slice: &KeyRange) -> bool {
        self.keys.iter().any(|key| slice.contains(key))
            || self.ranges.iter().any(|range| range.overlaps(slice))
    }
}
