//! The map: which shard owns which range of keys.

use std::collections::BTreeSet;

use prost::Message;

use super::FIRST_SHARD;
use crate::base::sync::Arc;
use crate::base::{Blob, End, KeyRange};

/// The number of a shard.
pub type ShardId = u32;
/// Every shard's number is below this.
pub const MOST_SHARDS: ShardId = 256;

/// Every key has one owner. Each step of a move makes the next version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Map {
    version: u64,
    /// The first key of each range with its owner. The first is empty, and neighbours' owners differ.
    starts: Vec<(Blob, ShardId)>,
}

impl Default for Map {
    fn default() -> Self {
        Self { version: 0, starts: vec![(Blob::default(), FIRST_SHARD)] }
    }
}

impl Map {
    /// It is 0 until a range has moved.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// The shard that has the key.
    pub fn owner(&self, key: &[u8]) -> ShardId {
        self.starts[self.position(key)].1
    }

    /// Each range in order, as its first key, the key after it or an empty one, and its owner.
    pub fn ranges(&self) -> impl Iterator<Item = (Blob, Blob, ShardId)> {
        let spell = |(range, owner): (KeyRange, _)| {
            (range.start.clone(), range.end_key().cloned().unwrap_or_default(), owner)
        };
        Vec::from_iter(self.pieces(&KeyRange::default()).map(spell)).into_iter()
    }

    fn position(&self, key: &[u8]) -> usize {
        self.starts.partition_point(|(start, _)| **start <= *key) - 1
    }

    /// Cuts `range` where its owner changes. An empty range has no pieces.
    pub(crate) fn pieces(&self, range: &KeyRange) -> impl Iterator<Item = (KeyRange, ShardId)> {
        (self.position(&range.start)..self.starts.len()).map_while(|position| {
            let (start, owner) = &self.starts[position];
            let next = self.starts.get(position + 1);
            let end = next.map_or(End::Unbounded, |(next, _)| End::Before(next.clone()));
            let piece = KeyRange {
                start: start.max(&range.start).clone(),
                end: end.min(range.end.clone()),
            };
            (!piece.is_empty()).then_some((piece, *owner))
        })
    }

    /// Those that own something.
    pub(crate) fn shards(&self) -> BTreeSet<ShardId> {
        self.starts.iter().map(|(_, owner)| *owner).collect()
    }

    pub(crate) fn len(&self) -> usize {
        self.starts.len()
    }

    /// The next version, in which `owner` has `range`.
    pub(crate) fn with(&self, range: &KeyRange, owner: ShardId) -> Self {
        let before = self.starts.iter().filter(|(start, _)| *start < range.start).cloned();
        let mut starts = Vec::from_iter(before.chain([(range.start.clone(), owner)]));
        if let Some(end) = range.end_key() {
            starts.push((end.clone(), self.owner(end)));
            starts.extend(self.starts.iter().filter(|(start, _)| start > end).cloned());
        }
        starts.dedup_by_key(|(_, owner)| *owner);
        Self { version: self.version + 1, starts }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let (starts, owners) =
            self.starts.iter().map(|(key, owner)| (key.to_vec(), *owner)).unzip();
        StoredMap { version: self.version, starts, owners }.encode_to_vec()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let StoredMap { version, starts, owners } = StoredMap::decode(bytes).ok()?;
        let is_whole = starts.len() == owners.len()
            && starts.first()?.is_empty()
            && starts.is_sorted_by(|a, b| a < b)
            && owners.iter().all(|owner| *owner < MOST_SHARDS);
        let starts = starts.iter().map(|start| Blob::new(start)).zip(owners).collect();
        is_whole.then_some(Self { version, starts })
    }
}

/// One step of a move. It opens the log record that takes the rows out of one shard, and the one that
/// puts them into the other.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct Handover {
    pub slice: KeyRange,
    pub from: ShardId,
    pub to: ShardId,
    /// The map after the step.
    pub map: Arc<Map>,
    /// A watch's cursor on the shard `to`, from before the step.
    pub cursor: Blob,
}

impl Handover {
    /// One that moves nothing, which is how a checkpoint keeps the map.
    pub(crate) fn of_nothing(map: Arc<Map>) -> Self {
        let slice = KeyRange::new(&Blob::new(&[0]), &Blob::new(&[0]));
        Self { slice, from: FIRST_SHARD, to: FIRST_SHARD, map, cursor: Blob::default() }
    }

    pub(crate) fn encode(&self) -> Vec<u8> {
        let stored = StoredHandover {
            start: self.slice.start.to_vec(),
            end: self.slice.end_key().map(|end| end.to_vec()).unwrap_or_default(),
            from: self.from,
            to: self.to,
            map: self.map.encode(),
            cursor: self.cursor.to_vec(),
        };
        stored.encode_to_vec()
    }

    pub(crate) fn decode(bytes: &[u8]) -> Option<Self> {
        let StoredHandover { start, end, from, to, map, cursor } = Message::decode(bytes).ok()?;
        let slice = KeyRange::new(&Blob::new(&start), &Blob::new(&end));
        Some(Self { slice, from, to, map: Map::decode(&map)?.into(), cursor: Blob::new(&cursor) })
    }
}

#[derive(Message)]
struct StoredMap {
    #[prost(uint64, tag = "1")]
    version: u64,
    #[prost(bytes = "vec", repeated, tag = "2")]
    starts: Vec<Vec<u8>>,
    #[prost(uint32, repeated, tag = "3")]
    owners: Vec<ShardId>,
}

#[derive(Message)]
struct StoredHandover {
    #[prost(bytes = "vec", tag = "1")]
    start: Vec<u8>,
    #[prost(bytes = "vec", tag = "2")]
    end: Vec<u8>,
    #[prost(uint32, tag = "3")]
    from: ShardId,
    #[prost(uint32, tag = "4")]
    to: ShardId,
    #[prost(bytes = "vec", tag = "5")]
    map: Vec<u8>,
    #[prost(bytes = "vec", tag = "6")]
    cursor: Vec<u8>,
}

#[cfg(all(test, not(feature = "race-tests")))]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn a_map_agrees_with_a_table_of_every_key() {
        let (mut random, mut map, mut owners) = (StdRng::seed_from_u64(1), Map::default(), [0; 9]);
        let bound = |key: usize| {
            if key.is_multiple_of(9) { Blob::default() } else { Blob::new(&[key as u8]) }
        };
        for _ in 0..2000 {
            let (start, owner) = (random.random_range(0..9), random.random_range(0..3));
            let end = random.random_range(start + 1..=9);
            let range = KeyRange::new(&bound(start), &bound(end));
            let mut covered = Vec::new();
            for (piece, owner) in map.pieces(&range) {
                covered.extend((0..9).filter(|key| piece.contains(&[*key])).map(|_| owner));
            }
            assert_eq!(covered, owners[start..end]);

            map = map.with(&range, owner);
            owners[start..end].fill(owner);
            assert_eq!([0, 1, 2, 3, 4, 5, 6, 7, 8].map(|key| map.owner(&[key])), owners);
            assert_eq!(map.len(), owners.chunk_by(|a, b| a == b).count());
            assert_eq!(Map::decode(&map.encode()).as_ref(), Some(&map));
        }
    }
}
