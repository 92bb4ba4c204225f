//! The handle on a server.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use bytes::Bytes;
use parking_lot::Mutex;
use sennitdb_proto::v1::ForgetRequest;

use crate::builder::ClientBuilder;
use crate::link::Link;
use crate::map::{FIRST_SHARD, Shard};
use crate::nodes::{Channel, Nodes};
use crate::unsent::{Kind, Unsent};
use crate::{Error, Outcome, Scan, Transaction, TransactionOptions, Watch, Watcher};

/// A connection to a server or a cluster. It is cheap to clone, and connects again after a failure.
#[derive(Clone)]
pub struct Client(Arc<Inner>);

/// A cluster is told of so many spent idempotency keys at once.
const SPENT_KEYS: usize = 64;

/// After this long the leader is looked for again, which also brings the map up to date.
const PLACE_KEPT: Duration = Duration::from_secs(5);

struct Inner {
    nodes: Nodes,
    is_cluster: bool,
    request_bytes: usize,
    /// By shard. With one address there is no choice of node, and only one.
    lanes: Box<[Lane]>,
    last_txn: AtomicU64,
}

/// What the client has to do with one shard.
#[derive(Default)]
struct Lane {
    link: Mutex<Option<Arc<Link>>>,
    spent_keys: Mutex<Vec<Bytes>>,
    /// The node that takes its unary calls, and when that was found.
    place: Mutex<Option<(usize, Instant)>>,
}

impl Client {
    pub(crate) fn new(nodes: Nodes, is_cluster: bool, request_bytes: usize) -> Self {
        let last = if nodes.all.len() > 1 { Shard::MAX } else { FIRST_SHARD };
        let (lanes, last_txn) = ((0..=last).map(|_| Lane::default()).collect(), AtomicU64::new(0));
        Self(Arc::new(Inner { nodes, is_cluster, request_bytes, lanes, last_txn }))
    }

    /// Connects with the default settings to the server at `HOST:PORT`, or to a cluster at the
    /// addresses of some of its nodes, with commas between them.
    ///
    /// Each transaction begins on the shard of its first key, if one of the addresses is of that shard.
    pub async fn connect(address: &str) -> Result<Self, Error> {
        Self::builder(address).connect().await
    }

    /// Starts the settings for a connection to `HOST:PORT`, or to several with commas between them.
    pub fn builder(address: &str) -> ClientBuilder {
        ClientBuilder::new(address)
    }

    /// A client that reads a follower's snapshot instead of asking the leader. Keep it, since each
    /// has a stream of its own.
    ///
    /// Its reads work without a majority, and may lack the latest commits, its own included. It
    /// cannot write. Its [`status`](Client::status) is that of the follower. A transaction
    /// reaches only the shard of its first key.
    #[must_use]
    pub fn stale(&self) -> Self {
        let mut nodes = self.0.nodes.clone();
        nodes.headers.is_stale = true;
        Self::new(nodes, self.0.is_cluster, self.0.request_bytes)
    }

    /// Starts a serializable transaction. Nothing is sent before its first read or its commit.
    pub fn begin(&self) -> Transaction {
        self.begin_with(&TransactionOptions::default())
    }

    /// Starts a transaction with the given options.
    pub fn begin_with(&self, options: &TransactionOptions) -> Transaction {
        Transaction::new(self.clone(), self.0.last_txn.fetch_add(1, Relaxed) + 1, options)
    }

    /// Reads one key, in a transaction of its own.
    pub async fn get(&self, key: impl AsRef<[u8]>) -> Result<Option<Bytes>, Error> {
        self.autocommit().get(key).await
    }

    /// [`Client::get`], with the time until the key expires, which is `None` if it does not.
    pub async fn get_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
    ) -> Result<Option<(Bytes, Option<Duration>)>, Error> {
        self.autocommit().get_with_ttl(key).await
    }

    /// Counts the entries that a scan would give, in a transaction of its own.
    pub async fn count(&self, scan: Scan) -> Result<u64, Error> {
        self.autocommit().count(scan).await
    }

    /// Starts a watch. Once this has returned, the watcher gets every later commit.
    pub async fn watch(&self, watch: Watch) -> Result<Watcher, Error> {
        Watcher::start(self.0.nodes.clone(), watch).await
    }

    /// Sets one key, in a transaction of its own.
    ///
    /// This is a commit, as are [`Client::delete`] and [`Client::add`]. It is sent once, and after
    /// [`ErrorKind::OutcomeUnknown`](crate::ErrorKind::OutcomeUnknown) it may have happened.
    /// [`Client::write_once`] is safe to repeat.
    pub async fn put(&self, key: impl AsRef<[u8]>, value: impl AsRef<[u8]>) -> Result<(), Error> {
        self.write(|txn| txn.put(key, value)).await.map(drop)
    }

    /// [`Client::put`] of a key that the server deletes `ttl` after the commit.
    pub async fn put_with_ttl(
        &self,
        key: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
        ttl: Duration,
    ) -> Result<(), Error> {
        self.write(|txn| txn.put_with_ttl(key, value, ttl)).await.map(drop)
    }

    /// Removes one key, in a transaction of its own.
    pub async fn delete(&self, key: impl AsRef<[u8]>) -> Result<(), Error> {
        self.write(|txn| txn.delete(key)).await.map(drop)
    }

    /// Adds to the number under one key, in a transaction of its own.
    pub async fn add(&self, key: impl AsRef<[u8]>, delta: i64) -> Result<(), Error> {
        self.write(|txn| txn.add(key, delta)).await.map(drop)
    }

    /// Commits the writes and checks that `mutate` makes in one round trip, and returns the result
    /// of each add. The server retries it on conflict. Like [`Client::put`], it is sent once.
    ///
    /// ```no_run
    /// # async fn example(client: sennitdb_client::Client) -> Result<(), sennitdb_client::Error> {
    /// let sums = client.write(|txn| {
    ///     txn.check_absent("user/ada");
    ///     txn.put("user/ada", "Ada");
    ///     txn.add("users", 1);
    /// });
    /// println!("there are {} users", sums.await?[0]);
    /// # Ok(()) }
    /// ```
    pub async fn write(&self, mutate: impl FnOnce(&mut Transaction)) -> Result<Vec<i64>, Error> {
        let mut txn = self.autocommit();
        mutate(&mut txn);
        txn.send_writes().await
    }

    /// Commits the writes that `mutate` makes, unless a commit with this idempotency key has taken
    /// effect. It starts over as [`Client::transact_once`] does.
    pub async fn write_once(
        &self,
        key: impl AsRef<[u8]>,
        mutate: impl FnOnce(&mut Transaction) + Clone,
    ) -> Result<Outcome, Error> {
        // An older server would ignore a key on a one-call write, and apply the write twice.
        let written = self.transact_once::<_, Error>(key, async move |txn| {
            mutate(txn);
            Ok(Outcome::Committed)
        });
        Ok(written.await?.unwrap_or(Outcome::Duplicate))
    }

    /// Whether a commit with this idempotency key has taken effect. Asking does not use the key.
    pub(crate) async fn has_used(&self, key: &[u8]) -> Result<bool, Error> {
        match self.begin().never_begun().send_commit(key).await {
            Ok(reply) => Ok(reply.duplicate),
            Err(lost) if lost.is_retryable() => Err(lost),
            Err(_) => Ok(false),
        }
    }

    pub(crate) fn nodes(&self) -> &Nodes {
        &self.0.nodes
    }

    /// Whether a change of leader can leave its commits in doubt.
    pub(crate) fn writes_to_cluster(&self) -> bool {
        self.0.is_cluster && !self.0.nodes.headers.is_stale
    }

    /// Notes a key of the client's own making that it will never ask about. A cluster would otherwise
    /// keep one for every transaction of the last ten minutes.
    ///
    /// Only the shard that keeps the key can forget it, and `link` must lead there.
    pub(crate) fn spend(&self, key: Bytes, keeper: Shard, link: &Link) {
        let mut spent = self.lane(keeper).spent_keys.lock();
        spent.extend(self.0.is_cluster.then_some(key));
        if spent.len() >= SPENT_KEYS {
            let idempotency_keys = std::mem::take(&mut *spent);
            link.send(Kind::Forget, &ForgetRequest { idempotency_keys });
        }
    }

    pub(crate) fn autocommit(&self) -> Transaction {
        Transaction::new(self.clone(), Transaction::AUTOCOMMIT, &TransactionOptions::default())
    }

    /// The stream for a transaction that starts with these calls. It is opened if there is none.
    pub(crate) fn link(&self, calls: &Unsent) -> Arc<Link> {
        let Inner { nodes, is_cluster, request_bytes, lanes, .. } = &*self.0;
        let shard = if lanes.len() > 1 { nodes.map.home(calls) } else { FIRST_SHARD };
        let mut current = self.lane(shard).link.lock();
        current.take_if(|link| !link.is_current());
        let open =
            || Arc::new(Link::open(nodes.clone(), is_cluster.then_some(shard), *request_bytes));
        current.get_or_insert_with(open).clone()
    }

    /// For unary calls that this shard's leader answers soonest.
    pub(crate) async fn channel_to(&self, shard: Shard) -> Result<Channel, Error> {
        let (nodes, known) = (self.nodes(), &self.lane(shard).place);
        // One caller looks, while the others go on with the node that they have.
        let kept =
            known.lock().as_mut().and_then(|(place, found)| match found.elapsed() < PLACE_KEPT {
                true => Some(*place),
                false => {
                    *found = Instant::now();
                    None
                }
            });
        let place = match kept {
            Some(place) => place,
            None => {
                let place = nodes.place_for(shard).await?;
                known.lock().insert((place, Instant::now())).0
            }
        };
        Ok(nodes.channel(&nodes.all[place]))
    }

    pub(crate) fn forget_channel(&self, shard: Shard) {
        *self.lane(shard).place.lock() = None;
    }

    fn lane(&self, shard: Shard) -> &Lane {
        self.0.lanes.get(usize::from(shard)).unwrap_or(&self.0.lanes[0])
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
