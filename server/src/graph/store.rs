//! The engine as a graph's [`Store`].

use std::sync::Arc;
use std::time::{Duration, SystemTime};

use bytes::Bytes;
use parking_lot::Mutex;
use sennitdb_engine::{
    Begin, Blob, Call, ErrorKind, Mutation, Read, Reply, Request, Response, Scan,
};
use sennitdb_graph::{Change, Error, Row, Store};
use tokio::time::{Instant, sleep};
use tonic::Status;

use crate::access::Caller;
use crate::cluster::Cluster;
use crate::convert;
use crate::unary::Unary;

/// How long a transaction is tried again, as the engine does with a one-call one.
const PATIENCE: Duration = Duration::from_secs(5);
const HASTY_ATTEMPTS: u32 = 3;
const LONGEST_PAUSE: Duration = Duration::from_millis(50);

/// It serves one call.
pub(super) struct EngineStore {
    unary: Arc<Unary>,
    cluster: Option<Arc<Cluster>>,
    pub caller: Caller,
    /// The engine's name for the caller's transaction. With one, nothing here commits or is tried again.
    pub txn: u64,
    /// They go with the call's only write.
    pub plain_writes: Vec<Mutation>,
    /// It counts against the client's memory for as long as it is kept.
    last_page: Mutex<Option<Reply>>,
}

/// Why an attempt has failed.
enum Failure {
    Engine(sennitdb_engine::Error),
    Graph(Error),
}

fn mismatch() -> Failure {
    Failure::Graph(Error::Store(
        Status::internal("the engine's reply does not match the call").into(),
    ))
}

fn mutation(change: Change) -> Option<Mutation> {
    Some(match change {
        Change::Put(key, value) => Mutation::Put { key: Blob::new(&key), value: Blob::new(&value) },
        Change::PutFor(key, time) => Mutation::PutExpiring {
            key: Blob::new(&key),
            value: Blob::default(),
            ttl_ms: time.as_millis() as u64,
        },
        Change::Delete(key) => Mutation::Delete { key: Blob::new(&key) },
        Change::Pause(_) => return None,
    })
}

impl EngineStore {
    pub(super) fn new(
        unary: Arc<Unary>,
        cluster: Option<Arc<Cluster>>,
        caller: Caller,
        txn: u64,
    ) -> Self {
        Self { unary, cluster, caller, txn, plain_writes: Vec::new(), last_page: Mutex::default() }
    }

    pub(super) fn owner(&self) -> (Caller, u64) {
        (self.caller.clone(), self.txn)
    }

    fn explain(&self, failure: Failure) -> Error {
        match failure {
            Failure::Graph(error) => error,
            Failure::Engine(error) => {
                let mut failure = convert::failure(&error);
                self.caller.grant.redact(&mut failure);
                Error::Store(Status::from(failure).into())
            }
        }
    }

    async fn run(&self, txn: u64, request: Request) -> Result<Response, Failure> {
        let reply = self.unary.reply(&self.caller, txn, request).await;
        let mut reply = reply.map_err(|status| Failure::Graph(Error::Store(status.into())))?;
        let result = std::mem::replace(&mut reply.result, Ok(Response::Written));
        if matches!(result, Ok(Response::Page { .. })) {
            *self.last_page.lock() = Some(reply);
        }
        result.map_err(Failure::Engine)
    }

    async fn read_in(
        &self,
        txn: u64,
        keys: &[Bytes],
        for_update: bool,
    ) -> Result<Vec<Option<Bytes>>, Failure> {
        let mut read = Read::default();
        (read.keys, read.for_update) =
            (keys.iter().map(|key| Blob::new(key)).collect(), for_update);
        let Response::Values(values) = self.run(txn, Request::Read(read)).await? else {
            return Err(mismatch());
        };
        Ok(values.into_iter().map(|value| value.map(convert::bytes)).collect())
    }

    /// It takes one request for each stretch between two pauses. A caller's transaction gets no pause,
    /// since the caller could commit it meanwhile.
    async fn write_in(&self, txn: u64, changes: Vec<Change>) -> Result<(), Failure> {
        let mut mutations = self.plain_writes.clone();
        for change in changes {
            if let Change::Pause(time) = change
                && self.txn == Call::AUTOCOMMIT
            {
                self.run(txn, Request::Write(std::mem::take(&mut mutations))).await?;
                sleep(time).await;
            }
            mutations.extend(mutation(change));
        }
        if !mutations.is_empty() {
            self.run(txn, Request::Write(mutations)).await?;
        }
        Ok(())
    }

    /// One attempt at [`Store::update`], in a transaction of its own. A retry queues for its keys.
    async fn attempt<T>(
        &self,
        keys: &[Bytes],
        decide: &mut impl FnMut(&[Option<Bytes>]) -> Result<(Vec<Change>, T), Error>,
        retry_token: Option<Blob>,
    ) -> Result<T, Failure> {
        let (txn, is_retry, mut begin) =
            (rand::random_range(1..=u64::MAX), retry_token.is_some(), Begin::default());
        begin.retry_token = retry_token.unwrap_or_default();
        let guard = self.unary.guard(&self.caller, txn);
        self.run(txn, Request::Begin(begin)).await?;
        let result = match decide(&self.read_in(txn, keys, is_retry).await?) {
            Ok((changes, result)) => {
                self.write_in(txn, changes).await?;
                self.run(txn, Request::Commit).await.map(|_| result)
            }
            // A refusal is true only if what it rests on could have committed.
            Err(refusal) => {
                self.run(txn, Request::Validate).await.and(Err(Failure::Graph(refusal)))
            }
        };
        guard.disarm();
        result
    }
}

impl Store for EngineStore {
    async fn read(&self, keys: &[Bytes]) -> Result<Vec<Option<Bytes>>, Error> {
        self.read_in(self.txn, keys, false).await.map_err(|failure| self.explain(failure))
    }

    async fn scan(
        &self,
        start: Bytes,
        end: Bytes,
        limit: usize,
    ) -> Result<(Vec<Row>, bool), Error> {
        let mut scan = Scan::default();
        (scan.start, scan.end, scan.limit) = (Blob::new(&start), Blob::new(&end), limit);
        match self.run(self.txn, Request::Scan(scan)).await {
            Ok(Response::Page { entries, more }) => {
                let rows = entries
                    .into_iter()
                    .map(|it| (convert::bytes(it.key), convert::bytes(it.value)));
                Ok((rows.collect(), more))
            }
            other => Err(self.explain(other.err().unwrap_or_else(mismatch))),
        }
    }

    async fn write(&self, changes: Vec<Change>) -> Result<(), Error> {
        if changes.iter().any(|change| matches!(change, Change::Pause(_))) {
            return self.update(&[], |_| Ok((changes.clone(), ()))).await;
        }
        self.write_in(self.txn, changes).await.map_err(|failure| self.explain(failure))
    }

    async fn update<T>(
        &self,
        keys: &[Bytes],
        mut decide: impl FnMut(&[Option<Bytes>]) -> Result<(Vec<Change>, T), Error>,
    ) -> Result<T, Error> {
        if self.txn != Call::AUTOCOMMIT {
            let decided = decide(&self.read(keys).await?);
            let ended = match &decided {
                Ok((changes, _)) => self.write_in(self.txn, changes.clone()).await,
                Err(_) => self.run(self.txn, Request::Validate).await.map(drop),
            };
            return ended.map_err(|failure| self.explain(failure)).and(decided.map(|it| it.1));
        }
        let (deadline, mut retry_token, mut attempts) = (Instant::now() + PATIENCE, None, 0u32);
        loop {
            let error = match self.attempt(keys, &mut decide, retry_token).await {
                Err(Failure::Engine(error))
                    if error.kind() == ErrorKind::Aborted
                        && Instant::now() < deadline
                        && self.caller.lease.check().is_ok() =>
                {
                    error
                }
                outcome => return outcome.map_err(|failure| self.explain(failure)),
            };
            retry_token =
                Some(error.conflict().map(|it| it.retry_token.clone()).unwrap_or_default());
            attempts += 1;
            if attempts > HASTY_ATTEMPTS {
                let longest = LONGEST_PAUSE.min(Duration::from_millis(attempts.into()));
                sleep(longest.mul_f64(rand::random())).await;
            }
        }
    }

    fn is_near(&self, key: &[u8]) -> bool {
        let replica = self.cluster.as_ref().map(|cluster| &cluster.replica);
        replica.is_none_or(|replica| replica.map().owner(key) == replica.shard())
    }

    fn now_ms(&self) -> u64 {
        SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64
    }

    fn random(&self) -> u64 {
        rand::random()
    }

    async fn pause(&self, time: Duration) {
        sleep(time).await;
    }
}
