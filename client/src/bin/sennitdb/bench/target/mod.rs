//! What a workload runs on.

mod engine;
mod postgres;
mod private;
mod server;
mod unary;

use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use tonic::async_trait;

use super::Args;
use crate::keyspace::Keyspace;

/// A key and its value.
pub(super) type Row = (Bytes, Bytes);

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Access {
    ReadOnly,
    ReadWrite,
}

/// Why an attempt at a transaction failed.
pub(super) enum Fault {
    /// It lost a conflict, by the named rule, and may be retried.
    Conflict(String),
    /// The run cannot go on.
    Fatal(anyhow::Error),
}

impl From<Fault> for anyhow::Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Conflict(rule) => {
                anyhow!("a transaction that should have run alone was aborted ({rule})")
            }
            Fault::Fatal(error) => error,
        }
    }
}

impl Fault {
    fn new(rule: Option<&str>, error: impl std::fmt::Display) -> Self {
        rule.map_or_else(|| Self::Fatal(anyhow!("{error}")), |rule| Self::Conflict(rule.into()))
    }
}

/// One session, which runs serializable transactions one after the other.
///
/// The methods that are not `async` send nothing. A target pipelines them with the next that is.
#[async_trait]
pub(super) trait Connection: Send {
    fn begin(&mut self, access: Access);

    async fn read(&mut self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Fault>;

    fn put(&mut self, key: Bytes, value: Bytes);

    async fn commit(&mut self) -> Result<(), Fault>;

    /// Ends the transaction, if one is still open.
    async fn rollback(&mut self) -> Result<(), Fault>;

    /// Stores new rows in a transaction of their own.
    async fn load(&mut self, rows: Vec<Row>) -> Result<(), Fault> {
        self.begin(Access::ReadWrite);
        rows.into_iter().for_each(|(key, value)| self.put(key, value));
        self.commit().await
    }
}

#[async_trait]
pub(super) trait Target: Send + Sync {
    /// The system and its settings, without any password.
    fn describe(&self) -> String;

    async fn connect(&self) -> Result<Box<dyn Connection>>;

    /// Called between loading and measuring.
    async fn loaded(&self) -> Result<()> {
        Ok(())
    }

    /// Removes the run's data.
    async fn close(self: Box<Self>) -> Result<()>;
}

pub(super) async fn open(
    address: &str,
    args: &Args,
    keyspace: &Keyspace,
) -> Result<Box<dyn Target>> {
    let name = args.target.as_deref();
    if !matches!(name, Some("local" | "engine")) {
        private::refuse_settings(args)?;
    }
    if args.unary && !matches!(name, None | Some("local")) {
        bail!("--unary needs a SennitDB server: leave --target out, or make it local");
    }
    Ok(match name {
        None => Box::new(server::Remote::open(address, args.unary, keyspace).await?),
        Some("local") => Box::new(private::Local::open(args, keyspace).await?),
        Some("engine") => Box::new(engine::Embedded::open(args)?),
        Some(url) if url.starts_with("postgres://") || url.starts_with("postgresql://") => {
            Box::new(postgres::Postgres::open(url, keyspace).await?)
        }
        Some(_) => bail!(
            "--target must be local, engine or a postgres:// URL; name a running server with --addr"
        ),
    })
}
