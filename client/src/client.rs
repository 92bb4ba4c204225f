//! The handle on a server.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;

use crate::builder::{Channel, ClientBuilder};
use crate::link::Link;
use crate::retry::Backoff;
use crate::{Error, ErrorKind, Transaction, TransactionOptions};

/// How long the last question about a lost commit may take.
const LEAST_ASKING: Duration = Duration::from_secs(1);

/// A connection to a server. It is cheap to clone, and connects again after a failure.
#[derive(Clone)]
pub struct Client(Arc<Inner>);

struct Inner {
    channel: Channel,
    request_bytes: usize,
    link: Mutex<Option<Arc<Link>>>,
    last_txn: AtomicU64,
}

impl Client {
    pub(crate) fn new(channel: Channel, request_bytes: usize) -> Self {
        let (link, last_txn) = Default::default();
        Self(Arc::new(Inner { channel, request_bytes, link, last_txn }))
    }

    /// Connects to the server at `HOST:PORT` with the default settings.
    pub async fn connect(address: &str) -> Result<Self, Error> {
        Self::builder(address).connect().await
    }

    /// Starts the settings for a connection to `HOST:PORT`.
    pub fn builder(address: &str) -> ClientBuilder {
        ClientBuilder::new(address)
    }

    /// Starts a serializable transaction. Nothing is sent before its first read or its commit.
    pub fn begin(&self) -> Transaction {
        self.begin_with(&TransactionOptions::default())
    }

    /// Starts a transaction with the given options.
    pub fn begin_with(&self, options: &TransactionOptions) -> Transaction {
        Transaction::new(self.clone(), self.0.last_txn.fetch_add(1, Relaxed) + 1, options)
    }

    /// Runs `body` in a serializable transaction and commits it, starting over after a conflict or
    /// a lost connection. A commit whose outcome is unknown is not retried, unless the options
    /// say [`exactly_once`](TransactionOptions::exactly_once).
    ///
    /// `body` may run several times, so it should have no effect outside the transaction. If it
    /// returns an error of its own, the transaction is rolled back.
    pub async fn transact<T, E: From<Error>>(
        &self,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        self.transact_with(&TransactionOptions::default(), body).await
    }

    /// [`Client::transact`] with the given options.
    pub async fn transact_with<T, E: From<Error>>(
        &self,
        options: &TransactionOptions,
        body: impl AsyncFnOnce(&mut Transaction) -> Result<T, E> + Clone,
    ) -> Result<T, E> {
        let mut backoff = Backoff::new(options.retry_for);
        loop {
            let mut txn = self.begin_with(options);
            let (retryable, error) = match body.clone()(&mut txn).await {
                Ok(value) => match self.commit(txn, options, &mut backoff).await {
                    Ok(()) => return Ok(value),
                    Err(error) => (error.is_retryable(), error.into()),
                },
                Err(error) => (txn.abandon().is_some_and(|failure| failure.is_retryable()), error),
            };
            if !(retryable && backoff.pause().await) {
                return Err(error);
            }
        }
    }

    async fn commit(
        &self,
        txn: Transaction,
        options: &TransactionOptions,
        backoff: &mut Backoff,
    ) -> Result<(), Error> {
        if !(options.exactly_once && txn.has_written()) {
            return txn.commit().await;
        }
        let key = rand::random::<u128>().to_le_bytes();
        let unknown = match txn.commit_once(key).await {
            Err(error) if error.kind() == ErrorKind::OutcomeUnknown => error,
            known => return known.map(drop),
        };
        // An empty commit with the same key either finds the lost one, or keeps it from happening.
        while backoff.pause().await {
            let mut empty = self.autocommit();
            let asked =
                tokio::time::timeout(backoff.left().max(LEAST_ASKING), empty.send_commit(&key));
            let Ok(Ok(reply)) = asked.await else { continue };
            let lost =
                || Error::new(ErrorKind::Unavailable, "the commit was lost with its connection");
            return reply.first_wrote.then_some(()).ok_or_else(lost);
        }
        Err(unknown)
    }

    /// Reads one key, in a transaction of its own.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        self.autocommit().get(key).await
    }

    /// Sets one key, in a transaction of its own.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), Error> {
        self.write(|txn| txn.put(key, value)).await
    }

    /// Removes one key, in a transaction of its own.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<(), Error> {
        self.write(|txn| txn.delete(key)).await
    }

    /// Adds to the number under one key, in a transaction of its own.
    pub async fn add(&self, key: impl AsRef<[u8]>, delta: i64) -> Result<(), Error> {
        self.write(|txn| txn.add(key, delta)).await
    }

    pub(crate) fn channel(&self) -> Channel {
        self.0.channel.clone()
    }

    fn autocommit(&self) -> Transaction {
        Transaction::new(self.clone(), Transaction::AUTOCOMMIT, &TransactionOptions::default())
    }

    async fn write(&self, mutate: impl FnOnce(&mut Transaction)) -> Result<(), Error> {
        let mut txn = self.autocommit();
        mutate(&mut txn);
        txn.flush().await
    }

    /// The current stream, or a new one if that has ended.
    pub(crate) fn link(&self) -> Arc<Link> {
        let mut current = self.0.link.lock();
        current.take_if(|link| link.is_closed());
        let open = || Arc::new(Link::open(self.0.channel.clone(), self.0.request_bytes));
        current.get_or_insert_with(open).clone()
    }

    pub(crate) fn request_bytes(&self) -> usize {
        self.0.request_bytes
    }
}

impl std::fmt::Debug for Client {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Client").finish_non_exhaustive()
    }
}
