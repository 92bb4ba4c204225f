//! What a workload runs on, behind one small transaction interface.

#[cfg(feature = "baselines")]
mod baseline;
mod engine;
mod etcd;
mod postgres;
mod private;
mod redis;
mod server;
mod unary;

use std::fmt;

use anyhow::{Result, anyhow, bail};
use bytes::Bytes;
use sennitdb_client::{Isolation, Rule};
use tonic::async_trait;

use super::Args;
use crate::common::keyspace::Keyspace;
use crate::common::login::Login;

/// A key and its value.
pub(super) type Row = (Bytes, Bytes);

/// What a workload asks of a target beyond reads and writes.
pub(super) struct Needs {
    pub workload: String,
    pub scans: bool,
    /// The peers have no classes, and honour only `min`.
    pub rules: Vec<Rule>,
}

/// A peer cannot run the workload.
#[derive(Debug)]
pub(super) struct Inexpressible(String);

impl fmt::Display for Inexpressible {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Inexpressible {}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) enum Access {
    #[default]
    ReadWrite,
    ReadOnly,
    /// It writes every key that it reads, so locking those rows makes it serializable at any level.
    WritesWhatItReads,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Mode {
    pub access: Access,
    /// `None` for the level of the run.
    pub isolation: Option<Isolation>,
}

pub(super) enum Change {
    Put(Bytes, Bytes),
    Delete(Bytes),
    /// To a decimal number that exists.
    Add(Bytes, i64),
}

/// The first `limit` keys in `[start, end)`, or with `reverse` the last.
#[derive(Clone)]
pub(super) struct Span {
    pub start: Bytes,
    pub end: Bytes,
    pub limit: u32,
    pub reverse: bool,
}

/// Why an attempt at a transaction failed.
pub(super) enum Fault {
    /// It lost a conflict, by the named rule, and may be retried.
    Conflict(String),
    /// It would have broken a bound.
    Bound,
    /// The run cannot go on.
    Fatal(anyhow::Error),
}

impl From<Fault> for anyhow::Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Conflict(rule) => {
                anyhow!("a transaction that should have run alone was aborted ({rule})")
            }
            Fault::Bound => anyhow!("the workload's data breaks a bound"),
            Fault::Fatal(error) => error,
        }
    }
}

impl Fault {
    /// From an error of SennitDB.
    fn new(rule: Option<&str>, is_precondition: bool, error: impl fmt::Display) -> Self {
        match rule {
            Some(rule) => Self::Conflict(rule.into()),
            None if is_precondition => Self::Bound,
            None => Self::Fatal(anyhow!("{error}")),
        }
    }
}

/// One session, which runs transactions one after the other.
///
/// The methods that are not `async` send nothing; a target pipelines them with the next that is.
/// A transaction changes a key at most once, and does not rely on reading its own changes.
#[async_trait]
pub(super) trait Connection: Send {
    fn begin(&mut self, mode: Mode);

    async fn read(&mut self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Fault>;

    async fn scan(&mut self, span: Span) -> Result<Vec<Row>, Fault>;

    fn change(&mut self, change: Change);

    async fn commit(&mut self) -> Result<(), Fault>;

    /// Ends the transaction, if one is still open.
    async fn rollback(&mut self) -> Result<(), Fault>;

    /// Reads one key as a whole transaction, in one round trip.
    async fn read_alone(&mut self, key: Bytes) -> Result<Option<Bytes>, Fault>;

    /// Whether a transaction of bounded adds runs on the server as one script, which cannot abort.
    fn runs_scripts(&self) -> bool {
        false
    }

    /// Stores new rows in a transaction of their own.
    async fn load(&mut self, rows: Vec<Row>) -> Result<(), Fault> {
        self.begin(Mode::default());
        rows.into_iter().for_each(|(key, value)| self.change(Change::Put(key, value)));
        self.commit().await
    }
}

impl dyn Connection + '_ {
    pub(super) fn start(&mut self, access: Access) {
        self.begin(Mode { access, isolation: None });
    }

    pub(super) fn put(&mut self, key: Bytes, value: Bytes) {
        self.change(Change::Put(key, value));
    }

    pub(super) fn delete(&mut self, key: Bytes) {
        self.change(Change::Delete(key));
    }

    pub(super) fn add(&mut self, key: Bytes, delta: i64) {
        self.change(Change::Add(key, delta));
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

/// The least value that the rules allow for a key.
fn floor(rules: &[Rule], key: &[u8]) -> Option<i64> {
    rules.iter().find(|rule| key.starts_with(&rule.prefix))?.min
}

/// The first key after `key`.
pub(super) fn successor(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}

pub(super) fn peer_name(url: &str) -> Option<&'static str> {
    match url.split_once("://")?.0 {
        "postgres" | "postgresql" => Some("PostgreSQL"),
        "redis" => Some("Redis"),
        "etcd" => Some("etcd"),
        _ => None,
    }
}

pub(super) async fn open(
    login: &Login,
    args: &Args,
    keyspace: &Keyspace,
    needs: Needs,
) -> Result<Box<dyn Target>> {
    let name = args.target.as_deref();
    #[cfg(feature = "baselines")]
    if let Some(name @ ("empty" | "fjall" | "surrealmx")) = name {
        return baseline::open(name, args, &needs).await;
    }
    if !matches!(name, Some("local" | "engine")) {
        private::refuse_settings(args)?;
    }
    if (args.unary || args.connections.is_some()) && !matches!(name, None | Some("local")) {
        bail!(
            "--unary and --connections need a SennitDB server: leave --target out, or make it local"
        );
    }
    Ok(match (name, name.and_then(peer_name)) {
        (None, _) => Box::new(server::Remote::open(login, args, keyspace, needs.rules).await?),
        (Some("local"), _) => Box::new(private::Local::open(args, keyspace, needs.rules).await?),
        (Some("engine"), _) => Box::new(engine::Embedded::open(args, needs.rules)?),
        (Some(url), Some("PostgreSQL")) => {
            Box::new(postgres::Postgres::open(url, args, keyspace, needs.rules).await?)
        }
        (Some(_), Some(peer)) if !args.is_serializable() => {
            let why = format!("{peer} cannot run {} at a weaker isolation level", needs.workload);
            return Err(Inexpressible(why).into());
        }
        (Some(_), Some("Redis")) if needs.scans => {
            let why = format!(
                "Redis cannot run {}, whose transactions scan ranges of keys",
                needs.workload
            );
            return Err(Inexpressible(why).into());
        }
        (Some(url), Some("Redis")) => {
            Box::new(redis::Redis::open(url, keyspace, needs.rules).await?)
        }
        (Some(url), Some(_)) => Box::new(etcd::Etcd::open(url, keyspace, needs.rules).await?),
        (Some(_), None) => {
            bail!(
                "--target must be local, engine, or a postgres://, redis:// or etcd:// URL; name a running server with --addr"
            )
        }
    })
}
