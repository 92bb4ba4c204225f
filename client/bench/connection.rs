//! The small transaction interface between workloads and targets.

use std::fmt;

use anyhow::{Result, anyhow};
use bytes::Bytes;
use futures_util::stream::BoxStream;
use sennitdb_client::{Client, Isolation};
use tonic::async_trait;

/// A key and its value.
pub(crate) type Row = (Bytes, Bytes);

/// The rows that are put under a watched prefix, as they arrive.
pub(crate) type Feed = BoxStream<'static, Result<Vec<Row>, Fault>>;

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Access {
    #[default]
    ReadWrite,
    ReadOnly,
    /// It writes every key that it reads, so locking those rows makes it serializable at any level.
    WritesWhatItReads,
}

#[derive(Clone, Copy, Default)]
pub(crate) struct Mode {
    pub access: Access,
    /// `None` for the level of the run.
    pub isolation: Option<Isolation>,
}

pub(crate) enum Change {
    Put(Bytes, Bytes),
    Delete(Bytes),
    /// To a decimal number that exists.
    Add(Bytes, i64),
}

/// The first `limit` keys in `[start, end)`, or with `reverse` the last.
#[derive(Clone)]
pub(crate) struct Span {
    pub start: Bytes,
    pub end: Bytes,
    pub limit: u32,
    pub reverse: bool,
}

/// Why an attempt at a transaction failed.
pub(crate) enum Fault {
    /// It lost a conflict, by the named rule, and may be retried.
    Conflict(String),
    /// The same, with a token for [`Connection::retry_with`].
    Aborted(String, Bytes),
    /// It would have broken a bound.
    Bound,
    /// The run cannot go on.
    Fatal(anyhow::Error),
}

impl From<Fault> for anyhow::Error {
    fn from(fault: Fault) -> Self {
        match fault {
            Fault::Conflict(rule) | Fault::Aborted(rule, _) => {
                anyhow!("a transaction that should have run alone was aborted ({rule})")
            }
            Fault::Bound => anyhow!("the workload's data breaks a bound"),
            Fault::Fatal(error) => error,
        }
    }
}

impl Fault {
    /// From an error of SennitDB. A conflict is its rule and its retry token.
    pub(super) fn new(
        conflict: Option<(&str, &[u8])>,
        is_precondition: bool,
        error: impl fmt::Display,
    ) -> Self {
        match conflict {
            Some((rule, token)) => Self::Aborted(rule.into(), Bytes::copy_from_slice(token)),
            None if is_precondition => Self::Bound,
            None => Self::Fatal(anyhow!("{error}")),
        }
    }
}

/// A workload's transactions as code that a server runs, over tables of numbers.
#[derive(Clone, Copy)]
pub(crate) struct Procedure {
    /// For Redis. It takes the places as `KEYS` and the numbers as `ARGV`.
    pub lua: &'static str,
    /// For PostgreSQL. It creates the tables, each named by its letter, and the function.
    pub sql: &'static str,
    pub function: &'static str,
    /// The function takes the places' rows and then the numbers, this many in all.
    pub arguments: usize,
}

/// Where a number is kept.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub table: u8,
    pub row: u32,
}

#[async_trait]
pub(crate) trait Caller: Send {
    /// Runs the procedure as one transaction. Returns its results, or `None` if it rolled back.
    async fn call(&mut self, places: &[Place], numbers: &[i64]) -> Result<Option<Vec<i64>>, Fault>;
}

/// One session, which runs transactions one after the other.
///
/// The methods that are not `async` send nothing; a target pipelines them with the next that is.
/// A transaction changes a key at most once, and does not rely on reading its own changes.
#[async_trait]
pub(crate) trait Connection: Send {
    fn begin(&mut self, mode: Mode);

    /// Makes the next transaction a retry of the one that was aborted with this token.
    fn retry_with(&mut self, _token: Bytes) {}

    async fn read(&mut self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Fault>;

    async fn scan(&mut self, span: Span) -> Result<Vec<Row>, Fault>;

    fn change(&mut self, change: Change);

    async fn commit(&mut self) -> Result<(), Fault>;

    /// Ends the transaction, if one is still open.
    async fn rollback(&mut self) -> Result<(), Fault>;

    /// Reads one key as a whole transaction, in one round trip.
    async fn read_alone(&mut self, key: Bytes) -> Result<Option<Bytes>, Fault>;

    /// Sets a key if it has the value `old`, as a whole transaction, and returns whether it had.
    /// SennitDB and etcd need only one call for that.
    async fn swap(&mut self, key: Bytes, old: Bytes, new: Bytes) -> Result<bool, Fault> {
        self.begin(Mode { access: Access::WritesWhatItReads, isolation: None });
        if self.read(std::slice::from_ref(&key)).await? != [Some(old)] {
            return Ok(false);
        }
        self.change(Change::Put(key, new));
        self.commit().await.map(|()| true)
    }

    /// Adds to numbers as a whole transaction. SennitDB needs only one call for that.
    async fn add_alone(&mut self, adds: &[(Bytes, i64)]) -> Result<(), Fault> {
        self.begin(Mode { access: Access::WritesWhatItReads, isolation: None });
        adds.iter().for_each(|(key, delta)| self.change(Change::Add(key.clone(), *delta)));
        self.commit().await
    }

    /// Returns once the watch is sure to get every later commit.
    async fn watch(&mut self, _prefix: Bytes) -> Result<Feed, Fault> {
        Err(Fault::Fatal(anyhow!("--watchers needs etcd, or a SennitDB server without --unary")))
    }

    /// For a workload that needs more of SennitDB than transactions.
    fn client(&self) -> Result<&Client, Fault> {
        Err(Fault::Fatal(anyhow!("the workload needs a SennitDB server, without --unary")))
    }

    /// Present if the target runs the workload's [`Procedure`], which then makes every change.
    fn caller(&mut self) -> Option<&mut dyn Caller> {
        None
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

/// Whether a check has held, from the outcome of its write.
pub(super) fn has_held<T>(outcome: Result<T, impl Into<Fault>>) -> Result<bool, Fault> {
    match outcome.map_err(Into::into) {
        Err(Fault::Bound) => Ok(false),
        outcome => outcome.map(|_| true),
    }
}

/// The first key after `key`.
pub(super) fn successor(key: &[u8]) -> Bytes {
    [key, &[0]].concat().into()
}

/// As the decimal text that [`Change::Add`] works on.
pub(super) fn encode_number(number: i64) -> Bytes {
    Bytes::copy_from_slice(itoa::Buffer::new().format(number).as_bytes())
}

pub(super) fn decode_number(value: Option<&Bytes>) -> Result<i64, Fault> {
    value.and_then(|bytes| str::from_utf8(bytes).ok()?.parse().ok()).ok_or_else(malformed)
}

pub(super) fn malformed() -> Fault {
    Fault::Fatal(anyhow!("a row of the workload is missing or malformed"))
}
