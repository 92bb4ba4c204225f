//! The `surrealmx` crate, with serializable snapshot isolation.

use std::path::Path;

use anyhow::Result;
use bytes::Bytes;
use surrealmx::{
    AolMode, Database, DatabaseOptions, Error, FsyncMode, PersistenceOptions, Transaction,
};

use super::embedded::Store;

pub(super) struct SurrealMx(Database);

impl Store for SurrealMx {
    const NAME: &'static str = "surrealmx";
    type Transaction = Transaction;

    fn open(folder: &Path, flushes: bool) -> Result<Self> {
        if !flushes {
            return Ok(Self(Database::new()));
        }
        let log = PersistenceOptions::new(folder).with_aol_mode(AolMode::SynchronousOnCommit);
        let log = log.with_fsync_mode(FsyncMode::EveryAppend);
        Ok(Self(Database::new_with_persistence(DatabaseOptions::default(), log)?))
    }

    fn begin(&self, writes: bool) -> Result<Transaction> {
        Ok(self.0.transaction(writes).with_serializable_snapshot_isolation())
    }

    fn get(&self, txn: &Transaction, key: &[u8]) -> Result<Option<Bytes>> {
        Ok(txn.with_value(key, Bytes::copy_from_slice)?)
    }

    fn put(&self, txn: &mut Transaction, key: &[u8], value: &[u8]) -> Result<()> {
        Ok(txn.set(key, value)?)
    }

    fn commit(&self, mut txn: Transaction) -> Result<bool> {
        match txn.commit() {
            Err(Error::KeyReadConflict | Error::KeyWriteConflict) => Ok(false),
            Ok(()) | Err(Error::TxNotWritable) => Ok(true),
            Err(error) => Err(error.into()),
        }
    }
}
