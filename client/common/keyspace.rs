//! The keys of one run of `bench` or `verify`.

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::TryStreamExt;
use sennitdb_client::{Client, Entry, Error, Scan};

use super::spread::Spread;

const PART_BYTES: usize = 3;
pub(crate) const LARGEST_PART: u32 = (1 << (8 * PART_BYTES)) - 1;
const REMOVED_AT_ONCE: usize = 5_000;

/// Its prefix is random, so a run meets neither users' data nor another run's.
#[derive(Clone)]
pub(crate) struct Keyspace {
    pub id: String,
    pub prefix: String,
    pub spread: Spread,
}

/// The keys from `start` up to the next cut belong on the shard.
#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Cut {
    pub start: Bytes,
    pub shard: u32,
}

impl Keyspace {
    pub(crate) fn random(purpose: &str, spread: Spread) -> Self {
        let id: String =
            (0..6).filter_map(|_| char::from_digit(rand::random_range(0..36), 36)).collect();
        Self { prefix: format!("~{purpose}/{id}/"), id, spread }
    }

    /// The key of a row, or with fewer parts a prefix: its table's letter, then each part in three
    /// bytes, so that the keys sort by their parts.
    pub(crate) fn key(&self, table: u8, parts: &[u32]) -> Bytes {
        let mut key = Vec::with_capacity(self.prefix.len() + 1 + PART_BYTES * parts.len());
        key.extend_from_slice(self.prefix.as_bytes());
        key.push(table);
        parts.iter().for_each(|part| key.extend_from_slice(&part.to_be_bytes()[1..]));
        key.into()
    }

    /// One of the parts of a key.
    pub(crate) fn part(&self, key: &[u8], index: usize) -> u32 {
        let bytes = key.iter().skip(self.prefix.len() + 1 + PART_BYTES * index).take(PART_BYTES);
        bytes.fold(0, |part, byte| part << 8 | u32::from(*byte))
    }

    /// Divides a table among the shards by the part after `before`, which is below `rows`.
    pub(crate) fn cuts(&self, table: u8, before: &[u32], rows: u32) -> Vec<Cut> {
        let cut = |shard| {
            let first = self.spread.block(shard, rows).next()?;
            Some(Cut { start: self.key(table, &[before, &[first]].concat()), shard })
        };
        (0..self.spread.count()).filter_map(cut).collect()
    }

    /// Deletes every key of the run from the server.
    pub(crate) async fn remove(&self, client: &Client) -> Result<()> {
        let scan = Scan::prefix(&self.prefix).keys_only().limit(REMOVED_AT_ONCE);
        let remove_some = async move |txn: &mut sennitdb_client::Transaction| {
            let entries: Vec<Entry> = txn.scan(scan).try_collect().await?;
            entries.iter().for_each(|entry| txn.delete(&entry.key));
            Ok::<_, Error>(entries.len())
        };
        let left = || format!("cannot remove the keys under {}", self.prefix);
        while client.transact(remove_some.clone()).await.with_context(left)? > 0 {}
        Ok(())
    }
}
