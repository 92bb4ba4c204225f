//! A store that runs in this process and blocks its caller. Each thread of the load runs one session.

use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, anyhow, ensure};
use bytes::Bytes;
use tempfile::TempDir;
use tonic::async_trait;

use crate::bench::args::Args;
use crate::bench::connection::{Access, Change, Connection, Fault, Mode, Row, Span};
use crate::bench::target::contract::Target;
use crate::bench::target::private;

/// A store in its serializable mode.
pub(super) trait Store: Sized + Send + Sync + 'static {
    const NAME: &'static str;
    type Transaction: Send;

    /// With `flushes`, a commit returns once it is on the disk.
    fn open(folder: &Path, flushes: bool) -> Result<Self>;
    fn begin(&self, writes: bool) -> Result<Self::Transaction>;
    fn get(&self, txn: &Self::Transaction, key: &[u8]) -> Result<Option<Bytes>>;
    fn put(&self, txn: &mut Self::Transaction, key: &[u8], value: &[u8]) -> Result<()>;
    /// Returns false after a conflict.
    fn commit(&self, txn: Self::Transaction) -> Result<bool>;
}

pub(super) struct Embedded<S> {
    store: Arc<S>,
    flushes: bool,
    folder: TempDir,
}

impl<S: Store> Embedded<S> {
    pub(super) fn open(args: &Args) -> Result<Self> {
        ensure!(
            args.threads() == args.sessions as usize,
            "{} needs as many --threads as --sessions",
            S::NAME
        );
        let (config, folder) = private::configure(args)?;
        let flushes = config.durability == sennitdb_engine::Durability::Sync;
        Ok(Self { store: Arc::new(S::open(folder.path(), flushes)?), flushes, folder })
    }
}

#[async_trait]
impl<S: Store> Target for Embedded<S> {
    fn describe(&self) -> String {
        format!(
            "{} ({})",
            S::NAME,
            if self.flushes { "every commit flushed" } else { "no flushes" }
        )
    }

    async fn connect(&self) -> Result<Box<dyn Connection>> {
        Ok(Box::new(Session {
            store: self.store.clone(),
            writes: true,
            txn: None,
            changes: Vec::new(),
        }))
    }

    async fn close(self: Box<Self>) -> Result<()> {
        drop(self.store);
        Ok(self.folder.close()?)
    }
}

struct Session<S: Store> {
    store: Arc<S>,
    writes: bool,
    txn: Option<S::Transaction>,
    changes: Vec<Change>,
}

impl<S: Store> Session<S> {
    fn take(&mut self) -> Result<S::Transaction> {
        self.txn.take().map_or_else(|| self.store.begin(self.writes), Ok)
    }

    fn try_commit(&mut self) -> Result<bool> {
        let mut txn = self.take()?;
        for change in self.changes.drain(..) {
            let Change::Put(key, value) = change else {
                return Err(anyhow!("{} is set up only for puts", S::NAME));
            };
            self.store.put(&mut txn, &key, &value)?;
        }
        self.store.commit(txn)
    }
}

#[async_trait]
impl<S: Store> Connection for Session<S> {
    fn begin(&mut self, mode: Mode) {
        self.writes = mode.access != Access::ReadOnly;
    }

    async fn read(&mut self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Fault> {
        let txn = self.take().map_err(Fault::Fatal)?;
        let txn = self.txn.insert(txn);
        keys.iter().map(|key| self.store.get(txn, key).map_err(Fault::Fatal)).collect()
    }

    async fn scan(&mut self, _: Span) -> Result<Vec<Row>, Fault> {
        Err(Fault::Fatal(anyhow!("{} is not set up for scans", S::NAME)))
    }

    fn change(&mut self, change: Change) {
        self.changes.push(change);
    }

    async fn commit(&mut self) -> Result<(), Fault> {
        self.try_commit()
            .map_err(Fault::Fatal)?
            .then_some(())
            .ok_or_else(|| Fault::Conflict("conflict".into()))
    }

    async fn rollback(&mut self) -> Result<(), Fault> {
        (self.txn, self.changes) = (None, Vec::new());
        Ok(())
    }

    async fn read_alone(&mut self, key: Bytes) -> Result<Option<Bytes>, Fault> {
        self.store.begin(false).and_then(|txn| self.store.get(&txn, &key)).map_err(Fault::Fatal)
    }
}
