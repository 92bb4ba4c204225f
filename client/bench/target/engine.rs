//! The engine in this process: the same workers, protocol and log, with no network in between.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Result, anyhow};
use bytes::Bytes;
use parking_lot::Mutex;
use sennitdb_engine::{
    Begin, Blob, Call, Engine, Error, ErrorKind, Isolation, KeyClass, Mutation, Read, Reply,
    Request, Response, Rule, Scan, Session, Tag,
};
use tempfile::TempDir;
use tokio::sync::oneshot;
use tonic::async_trait;

use super::contract::Target;
use super::private;
use crate::bench::args::Args;
use crate::bench::connection::{Access, Change, Connection, Fault, Mode, Row, Span, successor};

/// In the second word of a tag, marks the call whose reply a connection waits for.
const LAST: u64 = 1;

/// For each connection, who waits for its pipeline, and the first error in it so far.
type Waiters = Arc<Mutex<Vec<(Option<oneshot::Sender<Result<Response, Error>>>, Option<Error>)>>>;

pub(super) struct Embedded {
    engine: Engine,
    lanes: Vec<Arc<Lane>>,
    connections: AtomicUsize,
    folder: TempDir,
    isolation: sennitdb_client::Isolation,
    rules: Vec<sennitdb_client::Rule>,
}

/// What the connections of one thread of the load share. Their calls go in batches, as in the server.
struct Lane {
    session: Session,
    batch: Mutex<Vec<Call>>,
    waiters: Waiters,
}

impl Embedded {
    pub(super) fn open(args: &Args, rules: Vec<sennitdb_client::Rule>) -> Result<Self> {
        let (config, folder) = private::configure(args)?;
        let engine = Engine::open(&config)?;
        let lane = |_| {
            let waiters = Waiters::default();
            let to_answer = waiters.clone();
            let session = engine.session(move |batch| answer(&to_answer, batch)).inline();
            Arc::new(Lane { session, batch: Mutex::default(), waiters })
        };
        let (lanes, connections) = ((0..args.threads()).map(lane).collect(), AtomicUsize::new(0));
        Ok(Self { engine, lanes, connections, folder, isolation: args.isolation.into(), rules })
    }

    fn direct(&self) -> Direct {
        let lane = self.lanes[self.connections.fetch_add(1, Relaxed) % self.lanes.len()].clone();
        let index = {
            let mut waiters = lane.waiters.lock();
            waiters.push((None, None));
            waiters.len() - 1
        };
        // Names that are multiples of the number of workers keep a session on one of them.
        let name = (index as u64 + 1) * self.engine.config().workers.get() as u64;
        let (unsent, retry_token) = Default::default();
        Direct { lane, index, name, isolation: self.isolation, unsent, retry_token }
    }
}

fn answer(waiters: &Waiters, replies: Vec<Reply>) {
    let mut waiters = waiters.lock();
    for Reply { tag: Tag(connection, position), result, .. } in replies {
        let Some((waiter, first_error)) = waiters.get_mut(connection as usize) else { continue };
        let result = first_error.take().map_or(result, Err);
        match waiter.take_if(|_| position == LAST) {
            Some(waiter) => drop(waiter.send(result)),
            None => *first_error = result.err(),
        }
    }
}

#[async_trait]
impl Target for Embedded {
    fn describe(&self) -> String {
        let config = self.engine.config();
        format!(
            "the SennitDB engine ({}, durability {})",
            config.protocol,
            config.durability.name()
        )
    }

    async fn connect(&self) -> Result<Box<dyn Connection>> {
        Ok(Box::new(self.direct()))
    }

    async fn loaded(&self) -> Result<()> {
        for wire in &self.rules {
            let mut rule = Rule::default();
            (rule.prefix, rule.min, rule.max) = (Blob::new(&wire.prefix), wire.min, wire.max);
            let classes = [
                KeyClass::Optimistic,
                KeyClass::Reconcile,
                KeyClass::Pessimistic,
                KeyClass::Escrow,
            ];
            rule.class = classes.into_iter().find(|class| *class as i32 == wire.key_class);
            self.direct().call_as(Call::AUTOCOMMIT, Request::SetRule(rule)).await?;
        }
        Ok(())
    }

    async fn close(self: Box<Self>) -> Result<()> {
        self.engine.shut_down()?;
        Ok(self.folder.close()?)
    }
}

struct Direct {
    index: usize,
    /// That of its transactions.
    name: u64,
    lane: Arc<Lane>,
    isolation: sennitdb_client::Isolation,
    unsent: Vec<Request>,
    retry_token: Blob,
}

impl Direct {
    async fn call(&mut self, last: Request) -> Result<Response, Fault> {
        self.call_as(self.name, last).await
    }

    async fn read_as(&mut self, txn: u64, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Fault> {
        let mut read = Read::default();
        read.keys = keys.iter().map(|key| Blob::new(key)).collect();
        match self.call_as(txn, Request::Read(read)).await? {
            Response::Values(values) => {
                Ok(values.into_iter().map(|value| value.map(bytes)).collect())
            }
            other => Err(unexpected(&other)),
        }
    }

    async fn call_as(&mut self, txn: u64, last: Request) -> Result<Response, Fault> {
        let (waiter, reply) = oneshot::channel();
        self.lane.waiters.lock()[self.index].0 = Some(waiter);
        let connection = self.index as u64;
        let requests = self.unsent.drain(..).map(|request| (request, 0)).chain([(last, LAST)]);
        let is_first = {
            let mut batch = self.lane.batch.lock();
            let is_first = batch.is_empty();
            batch.extend(
                requests
                    .map(|(request, position)| Call::new(Tag(connection, position), txn, request)),
            );
            is_first
        };
        // The first to add to a batch submits it, after the others that are ready have had their turn.
        if is_first {
            tokio::task::yield_now().await;
            let batch = {
                let mut batch = self.lane.batch.lock();
                let next = Vec::with_capacity(batch.len());
                std::mem::replace(&mut *batch, next)
            };
            self.lane.session.submit(batch);
        }
        let result = reply.await.map_err(|_| Fault::Fatal(anyhow!("the engine has stopped")))?;
        result.map_err(|error| {
            Fault::new(
                error.conflict().map(|conflict| (conflict.rule, &*conflict.retry_token)),
                error.kind() == ErrorKind::FailedPrecondition,
                &error,
            )
        })
    }
}

/// A long one is shared with the store.
fn bytes(blob: Blob) -> Bytes {
    if blob.len() < 256 { Bytes::copy_from_slice(&blob) } else { Bytes::from_owner(blob) }
}

fn unexpected(response: &Response) -> Fault {
    Fault::Fatal(anyhow!("the engine answered a read with {response:?}"))
}

#[async_trait]
impl Connection for Direct {
    fn begin(&mut self, mode: Mode) {
        use sennitdb_client::Isolation as Wire;
        let mut begin = Begin::default();
        begin.read_only = mode.access == Access::ReadOnly;
        begin.isolation = match mode.isolation.unwrap_or(self.isolation) {
            Wire::Unspecified | Wire::Serializable => Isolation::Serializable,
            Wire::RepeatableRead => Isolation::RepeatableRead,
            Wire::Snapshot => Isolation::Snapshot,
            Wire::ReadCommitted => Isolation::ReadCommitted,
            Wire::ReadUncommitted => Isolation::ReadUncommitted,
        };
        begin.retry_token = std::mem::take(&mut self.retry_token);
        self.unsent.push(Request::Begin(begin));
    }

    fn retry_with(&mut self, token: Bytes) {
        self.retry_token = Blob::new(&token);
    }

    async fn read(&mut self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Fault> {
        self.read_as(self.name, keys).await
    }

    async fn scan(&mut self, span: Span) -> Result<Vec<Row>, Fault> {
        let (mut scan, mut rows) = (Scan::default(), Vec::<Row>::new());
        (scan.start, scan.end, scan.limit, scan.reverse) =
            (Blob::new(&span.start), Blob::new(&span.end), span.limit as usize, span.reverse);
        loop {
            let (entries, more) = match self.call(Request::Scan(scan.clone())).await? {
                Response::Page { entries, more } => (entries, more),
                other => return Err(unexpected(&other)),
            };
            scan.limit -= entries.len();
            rows.extend(
                entries.iter().map(|entry| (bytes(entry.key.clone()), bytes(entry.value.clone()))),
            );
            match entries.last().filter(|_| more && scan.limit > 0) {
                Some(last) if scan.reverse => scan.end = last.key.clone(),
                Some(last) => scan.start = Blob::new(&successor(&last.key)),
                None => return Ok(rows),
            }
        }
    }

    fn change(&mut self, change: Change) {
        let mutation = match change {
            Change::Put(key, value) => {
                Mutation::Put { key: Blob::new(&key), value: Blob::new(&value) }
            }
            Change::Delete(key) => Mutation::Delete { key: Blob::new(&key) },
            Change::Add(key, delta) => Mutation::Add { key: Blob::new(&key), delta },
        };
        match self.unsent.last_mut() {
            Some(Request::Write(mutations)) => mutations.push(mutation),
            _ => self.unsent.push(Request::Write(vec![mutation])),
        }
    }

    async fn read_alone(&mut self, key: Bytes) -> Result<Option<Bytes>, Fault> {
        Ok(self.read_as(Call::AUTOCOMMIT, &[key]).await?.pop().flatten())
    }

    async fn add_alone(&mut self, adds: &[(Bytes, i64)]) -> Result<(), Fault> {
        let add =
            |(key, delta): &(Bytes, i64)| Mutation::Add { key: Blob::new(key), delta: *delta };
        self.call_as(Call::AUTOCOMMIT, Request::Write(adds.iter().map(add).collect()))
            .await
            .map(drop)
    }

    async fn commit(&mut self) -> Result<(), Fault> {
        self.call(Request::Commit).await.map(drop)
    }

    async fn rollback(&mut self) -> Result<(), Fault> {
        self.unsent.clear();
        self.call(Request::Abort).await.map(drop)
    }
}
