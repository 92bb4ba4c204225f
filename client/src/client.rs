//! The handle on a server.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use parking_lot::Mutex;
use tonic::transport::{Channel, Endpoint};

use crate::link::Link;
use crate::retry::Backoff;
use crate::{Error, ErrorKind, Transaction, TransactionOptions};

const STREAM_WINDOW_BYTES: u32 = 1 << 20;
/// h2 closes a connection whose small unread frames, at up to 256 bytes each, weigh half of this.
/// It is so large that a stream's own window fills first.
const CONNECTION_WINDOW_BYTES: u32 = 128 * STREAM_WINDOW_BYTES;
/// A server that has vanished without closing the connection is noticed after twice this.
const KEEPALIVE: Duration = Duration::from_secs(10);

/// A connection to a server. It is cheap to clone, and connects again after a failure.
#[derive(Clone)]
pub struct Client(Arc<Inner>);

struct Inner {
    channel: Channel,
    request_bytes: usize,
    link: Mutex<Option<Arc<Link>>>,
    last_txn: AtomicU64,
}

/// The settings of a [`Client`].
#[derive(Clone, Debug)]
#[must_use]
pub struct ClientBuilder {
    address: String,
    connect_timeout: Duration,
    request_bytes: usize,
}

impl ClientBuilder {
    /// How long to try to reach the server. The default is 5 seconds.
    pub fn connect_timeout(mut self, timeout: Duration) -> Self {
        self.connect_timeout = timeout;
        self
    }

    /// The server's `max-request-size` in bytes, if it is not the default of 16 MiB.
    pub fn max_request_size(mut self, bytes: usize) -> Self {
        self.request_bytes = bytes;
        self
    }

    /// Connects, and fails if nothing listens at the address.
    pub async fn connect(self) -> Result<Client, Error> {
        let address = &self.address;
        let endpoint = Endpoint::from_shared(format!("http://{address}")).ok().filter(|endpoint| {
            endpoint.uri().port().is_some()
                && endpoint.uri().authority().is_some_and(|a| a == &**address)
        });
        let endpoint = endpoint.ok_or_else(|| {
            Error::new(
                ErrorKind::InvalidArgument,
                format!("the address {address:?} is not HOST:PORT"),
            )
        })?;
        let channel = endpoint
            .connect_timeout(self.connect_timeout)
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .http2_keep_alive_interval(KEEPALIVE)
            .keep_alive_timeout(KEEPALIVE)
            .connect()
            .await
            .map_err(|cause| {
                Error::unreachable(&format!("cannot reach a server at {address}"), &cause)
            })?;
        let (link, last_txn) = Default::default();
        Ok(Client(Arc::new(Inner { channel, request_bytes: self.request_bytes, link, last_txn })))
    }
}

impl Client {
    /// Connects to the server at `HOST:PORT` with the default settings.
    pub async fn connect(address: &str) -> Result<Self, Error> {
        Self::builder(address).connect().await
    }

    /// Starts the settings for a connection to `HOST:PORT`.
    pub fn builder(address: &str) -> ClientBuilder {
        ClientBuilder {
            address: address.into(),
            connect_timeout: Duration::from_secs(5),
            request_bytes: 16 << 20,
        }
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
    /// a lost connection. A commit whose outcome is unknown is not retried.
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
                Ok(value) => match txn.commit().await {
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
