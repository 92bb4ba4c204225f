//! The `fjall` crate, with its optimistic, serializable transactions.

use std::path::Path;

use anyhow::{Result, bail};
use bytes::Bytes;
use fjall::{
    KeyspaceCreateOptions, OptimisticTxDatabase, OptimisticTxKeyspace, OptimisticWriteTx,
    PersistMode, Readable, Snapshot,
};

use super::embedded::Store;

/// Enough for all data to stay in memory.
const CACHE_BYTES: u64 = 2 << 30;

pub(super) struct Fjall {
    database: OptimisticTxDatabase,
    keys: OptimisticTxKeyspace,
    durability: Option<PersistMode>,
}

pub(super) enum Transaction {
    Reading(Snapshot),
    Writing(Box<OptimisticWriteTx>),
}

impl Store for Fjall {
    const NAME: &'static str = "fjall";
    type Transaction = Transaction;

    fn open(folder: &Path, flushes: bool) -> Result<Self> {
        let database = OptimisticTxDatabase::builder(folder).cache_size(CACHE_BYTES).open()?;
        let keys = database.keyspace("bench", KeyspaceCreateOptions::default)?;
        Ok(Self { database, keys, durability: flushes.then_some(PersistMode::SyncData) })
    }

    fn begin(&self, writes: bool) -> Result<Transaction> {
        Ok(match writes {
            true => Transaction::Writing(Box::new(
                self.database.write_tx()?.durability(self.durability),
            )),
            false => Transaction::Reading(self.database.read_tx()),
        })
    }

    fn get(&self, txn: &Transaction, key: &[u8]) -> Result<Option<Bytes>> {
        let value = match txn {
            Transaction::Reading(snapshot) => snapshot.get(&self.keys, key)?,
            Transaction::Writing(txn) => txn.get(&self.keys, key)?,
        };
        Ok(value.as_deref().map(Bytes::copy_from_slice))
    }

    fn put(&self, txn: &mut Transaction, key: &[u8], value: &[u8]) -> Result<()> {
        let Transaction::Writing(txn) = txn else { bail!("a read-only transaction has written") };
        txn.insert(&self.keys, key, value);
        Ok(())
    }

    fn commit(&self, txn: Transaction) -> Result<bool> {
        let Transaction::Writing(txn) = txn else { return Ok(true) };
        Ok(txn.commit()?.is_ok())
    }
}
