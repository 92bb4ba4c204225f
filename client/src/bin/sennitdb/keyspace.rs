//! The keys of one run of `bench` or `verify`.

use std::io::Write;

use anyhow::{Context, Result};
use bytes::Bytes;
use futures_util::TryStreamExt;
use sennitdb_client::{Client, Entry, Error, Scan};

const REMOVED_AT_ONCE: usize = 5_000;

/// Its prefix is random, so a run meets neither users' data nor another run's.
#[derive(Clone)]
pub(crate) struct Keyspace {
    pub id: String,
    pub prefix: String,
}

impl Keyspace {
    pub(crate) fn random(purpose: &str) -> Self {
        let id: String =
            (0..6).filter_map(|_| char::from_digit(rand::random_range(0..36), 36)).collect();
        Self { prefix: format!("~{purpose}/{id}/"), id }
    }

    /// The key of a row: its table's letter, then its number, padded so that the keys sort.
    pub(crate) fn key(&self, table: u8, row: u32, digits: usize) -> Bytes {
        let mut key = Vec::with_capacity(self.prefix.len() + 1 + digits);
        key.extend_from_slice(self.prefix.as_bytes());
        key.push(table);
        let _ = write!(key, "{row:0digits$}");
        key.into()
    }

    /// Deletes every key of the run from the server.
    pub(crate) async fn remove(&self, client: &Client) -> Result<()> {
        let remove_some = async |txn: &mut sennitdb_client::Transaction| {
            let scan = Scan::prefix(&self.prefix).keys_only().limit(REMOVED_AT_ONCE);
            let entries: Vec<Entry> = txn.scan(scan).try_collect().await?;
            entries.iter().for_each(|entry| txn.delete(&entry.key));
            Ok::<_, Error>(entries.len())
        };
        let left = || format!("cannot remove the keys under {}", self.prefix);
        loop {
            let mut txn = client.begin();
            let removed = remove_some(&mut txn).await.with_context(left)?;
            txn.commit().await.with_context(left)?;
            if removed == 0 {
                return Ok(());
            }
        }
    }
}
