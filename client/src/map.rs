//! The client's copy of the map of shards, and where a transaction begins by it.
//!
//! Any shard runs any transaction, so a copy that is out of date costs time and nothing else.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use bytes::Bytes;
use parking_lot::RwLock;
use prost::Message;
use sennitdb_proto::v1::{self, GetMapResponse};

use crate::unsent::{Kind, Unsent};

/// The number of a shard.
pub(crate) type Shard = u8;
/// It has the rules, and all keys until some are moved.
pub(crate) const FIRST_SHARD: Shard = 0;

/// An idempotency key that starts with this is kept by the shard whose number is the next byte.
const KEPT_BY: &[u8; 6] = b"\0shard";

#[derive(Default)]
pub(crate) struct Map {
    /// Until it is, nobody needs the lock.
    is_divided: AtomicBool,
    /// It is written only when a range has moved, so readers do not wait.
    known: RwLock<Known>,
}

#[derive(Default)]
struct Known {
    version: u64,
    /// The first key of each range with its owner, in order.
    starts: Vec<(Bytes, Shard)>,
}

impl Map {
    /// The first shard's leader is believed even if its map is older, as after a restore.
    pub(crate) fn learn(&self, heard: &GetMapResponse) {
        let is_source = heard.leads && shard(heard.shard) == FIRST_SHARD;
        let is_news = |known| heard.version > known || is_source && heard.version < known;
        if !is_news(self.known.read().version) {
            return;
        }
        let starts = heard.ranges.iter().map(|range| (range.start.clone(), shard(range.shard)));
        let mut known = self.known.write();
        if is_news(known.version) {
            *known = Known { version: heard.version, starts: starts.collect() };
            self.is_divided.store(heard.version > 0, Relaxed);
        }
    }

    pub(crate) fn owner(&self, key: &[u8]) -> Shard {
        self.owner_of_last(|start| start <= key)
    }

    /// The shard of the first key that these calls use.
    pub(crate) fn home(&self, calls: &Unsent) -> Shard {
        if !self.is_divided.load(Relaxed) {
            return FIRST_SHARD;
        }
        let scanned = || calls.calls().find_map(|call| self.first_scanned(call));
        let kept = || calls.calls().find_map(idempotency_key).map(|key| keeper(&key));
        let owner = calls.first_key().map(|key| self.owner(key));
        owner.or_else(scanned).or_else(kept).unwrap_or(FIRST_SHARD)
    }

    fn first_scanned(&self, (kind, request): (Kind, &[u8])) -> Option<Shard> {
        Some(match (kind == Kind::Scan).then(|| v1::ScanRequest::decode(request))?.ok()? {
            v1::ScanRequest { reverse: true, end, .. } => {
                self.owner_of_last(|start| end.is_empty() || start < &end[..])
            }
            scan => self.owner(&scan.start),
        })
    }

    /// The owner of the last range whose first key passes the test.
    fn owner_of_last(&self, passes: impl Fn(&[u8]) -> bool) -> Shard {
        let starts = &self.known.read().starts;
        let passing = &starts[..starts.partition_point(|(start, _)| passes(start))];
        passing.last().map_or(FIRST_SHARD, |(_, owner)| *owner)
    }
}

pub(crate) fn shard(number: u32) -> Shard {
    number.try_into().unwrap_or(FIRST_SHARD)
}

fn idempotency_key((kind, request): (Kind, &[u8])) -> Option<Bytes> {
    let key = match kind {
        Kind::Begin => v1::BeginRequest::decode(request).ok()?.idempotency_key,
        Kind::Commit => v1::CommitRequest::decode(request).ok()?.idempotency_key,
        _ => return None,
    };
    (!key.is_empty()).then_some(key)
}

fn keeper(key: &[u8]) -> Shard {
    key.strip_prefix(KEPT_BY).and_then(<[u8]>::first).copied().unwrap_or(FIRST_SHARD)
}

/// A new idempotency key that `keeper` keeps. The first shard keeps those that name none.
pub(crate) fn random_key(keeper: Shard) -> Bytes {
    let random = rand::random::<u128>().to_le_bytes();
    match keeper {
        FIRST_SHARD => Bytes::copy_from_slice(&random),
        _ => [&KEPT_BY[..], &[keeper], &random].concat().into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn heard(version: u64, from: u32, starts: &[(&'static str, u32)]) -> GetMapResponse {
        let range = |&(start, shard)| v1::OwnedRange {
            start: Bytes::from(start),
            shard,
            ..Default::default()
        };
        let ranges = starts.iter().map(range).collect();
        GetMapResponse { version, ranges, shard: from, leads: true }
    }

    #[test]
    fn a_transaction_begins_where_its_first_key_is() {
        let map = Map::default();
        map.learn(&heard(2, 1, &[("", 3), ("g", 1), ("p", 2)]));
        assert_eq!(["", "f", "g", "oz", "p"].map(|key| map.owner(key.as_bytes())), [3, 3, 1, 1, 2]);
        let scan = |end: &'static str, reverse| {
            let mut calls = Unsent::default();
            calls.push(
                Kind::Scan,
                1,
                &v1::ScanRequest { end: end.into(), reverse, ..Default::default() },
            );
            calls
        };
        let scans = [scan("p", false), scan("p", true), scan("pa", true), scan("", true)];
        assert_eq!(scans.map(|scan| map.home(&scan)), [3, 1, 2, 2]);
        let home_with_commit = |mut calls: Unsent, keeper| {
            calls.push(
                Kind::Commit,
                1,
                &v1::CommitRequest { txn_id: 0, idempotency_key: random_key(keeper) },
            );
            map.home(&calls)
        };
        assert_eq!([0, 7].map(|keeper| home_with_commit(Unsent::default(), keeper)), [0, 7]);
        assert_eq!(home_with_commit(scan("", false), 7), 3);
        let mut read = Unsent::default();
        read.read(1, ["h", "a"], &Default::default());
        assert_eq!(home_with_commit(read, 7), 1);
    }

    #[test]
    fn only_the_first_shard_can_take_a_map_back() {
        let map = Map::default();
        map.learn(&heard(5, 1, &[("", 1)]));
        map.learn(&heard(4, 2, &[("", 2)]));
        assert_eq!(map.owner(b"k"), 1);
        map.learn(&heard(0, 0, &[("", 0)]));
        assert_eq!(map.owner(b"k"), 0);
    }
}
