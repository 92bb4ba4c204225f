//! Following the changes to a range of keys, across lost connections and restarts.
//!
//! The server may send a transaction in several responses, of which only the last has a cursor.
//! Changes are held back until a cursor arrives. If the stream breaks, those held back are dropped,
//! and a new stream resumes at the last cursor, so the caller sees each change exactly once.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use bytes::Bytes;
use sennitdb_proto::v1::database_client::DatabaseClient;
use sennitdb_proto::v1::{Change, WatchRequest, WatchResponse};
use tonic::Streaming;

use crate::nodes::Nodes;
use crate::retry::Backoff;
use crate::scan::copy;
use crate::{Error, ErrorKind, prefix_end};

/// A stream that has lasted this long was no failed attempt, so its end starts the retries anew.
const STEADY: Duration = Duration::from_secs(1);

/// A range of keys to watch, and how. Pass it to [`Client::watch`](crate::Client::watch).
#[derive(Clone, Debug)]
#[must_use]
pub struct Watch {
    request: WatchRequest,
    retry_for: Duration,
}

impl Watch {
    /// Every key.
    pub fn all() -> Self {
        Self::range("", "")
    }

    /// The keys in `[start, end)`. An empty `end` means no upper bound.
    pub fn range(start: impl AsRef<[u8]>, end: impl AsRef<[u8]>) -> Self {
        let request = WatchRequest { start: copy(start), end: copy(end), ..Default::default() };
        Self { request, retry_for: Duration::from_secs(30) }
    }

    /// The keys that start with `prefix`.
    pub fn prefix(prefix: impl AsRef<[u8]>) -> Self {
        Self::range(&prefix, prefix_end(&prefix))
    }

    /// One key.
    pub fn key(key: impl AsRef<[u8]>) -> Self {
        Self::range(&key, [key.as_ref(), &[0]].concat())
    }

    /// Makes the first [`Changes`] the whole contents of the range.
    pub fn initial(mut self) -> Self {
        self.request.initial = true;
        self
    }

    /// Goes on after the [`Changes`] that had this cursor, instead of starting now.
    pub fn resume(mut self, cursor: impl AsRef<[u8]>) -> Self {
        self.request.cursor = copy(cursor);
        self
    }

    /// Gives an empty value in place of each new one.
    pub fn keys_only(mut self) -> Self {
        self.request.keys_only = true;
        self
    }

    /// How long one call keeps trying to reach the server. The default is 30 seconds.
    pub fn retry_for(mut self, retry_for: Duration) -> Self {
        self.retry_for = retry_for;
        self
    }
}

/// The changes of some whole transactions, or the initial contents. The parts that a transaction has
/// on different shards come separately.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Changes {
    /// In commit order. There are none if only the cursor has moved, which keeps the cursor of a
    /// quiet range from growing too old.
    pub changes: Vec<Change>,
    /// Pass it to [`Watch::resume`] to go on after these changes.
    pub cursor: Bytes,
}

/// An open watch. Dropping it ends the watch.
///
/// ```no_run
/// # use sennitdb_client::{Client, Error, Watch};
/// # async fn example(client: Client) -> Result<(), Error> {
/// let mut orders = client.watch(Watch::prefix("order/")).await?;
/// loop {
///     for change in orders.next().await?.changes {
///         println!("{:?} is now {:?}", change.key, change.value);
///     }
/// }
/// # }
/// ```
pub struct Watcher {
    nodes: Nodes,
    /// What the next stream will ask for.
    watch: Watch,
    stream: Option<Streaming<WatchResponse>>,
    /// What has come since the last cursor.
    held: Vec<Change>,
    opened: Instant,
}

impl Watcher {
    pub(crate) async fn start(nodes: Nodes, watch: Watch) -> Result<Self, Error> {
        let mut watcher =
            Self { nodes, watch, stream: None, held: Vec::new(), opened: Instant::now() };
        if watcher.watch.request.initial {
            let mut backoff = Backoff::new(watcher.watch.retry_for);
            while let Err(error) = watcher.connect().await {
                if !(error.is_retryable() && backoff.pause().await) {
                    return Err(error);
                }
            }
        } else {
            watcher.advance(true).await?;
        }
        Ok(watcher)
    }

    /// The cursor after the last changes that [`Watcher::next`] has returned, or at which the watch
    /// began. It is `None` until the initial contents have been returned.
    pub fn cursor(&self) -> Option<&Bytes> {
        Some(&self.watch.request.cursor).filter(|cursor| !cursor.is_empty())
    }

    /// Waits for the next changes. It loses nothing if it is cancelled, or called again after
    /// [`ErrorKind::Unavailable`].
    pub async fn next(&mut self) -> Result<Changes, Error> {
        self.advance(false).await
    }

    /// Reads up to the next cursor, over as many streams as that takes. A stream that resumes begins
    /// by repeating its cursor, which counts only if it `may_repeat`.
    async fn advance(&mut self, may_repeat: bool) -> Result<Changes, Error> {
        let (before, mut backoff) = (self.watch.request.cursor.clone(), None);
        loop {
            let error = match self.receive().await {
                Ok(changes) if may_repeat || changes.cursor != before => return Ok(changes),
                Ok(_) => continue,
                Err(error) => error,
            };
            if self.stream.take().is_some() && self.opened.elapsed() >= STEADY {
                backoff = None;
            }
            self.held = Vec::new();
            let backoff = backoff.get_or_insert_with(|| Backoff::new(self.watch.retry_for));
            if !(error.is_retryable() && backoff.pause().await) {
                return Err(error);
            }
        }
    }

    async fn connect(&mut self) -> Result<(), Error> {
        let mut client =
            DatabaseClient::new(self.nodes.for_watches(&self.watch.request.start).await?)
                .max_decoding_message_size(usize::MAX);
        let opened = client.watch(self.watch.request.clone()).await.map_err(Error::from_status)?;
        (self.stream, self.opened) = (Some(opened.into_inner()), Instant::now());
        Ok(())
    }

    async fn receive(&mut self) -> Result<Changes, Error> {
        loop {
            let Some(stream) = &mut self.stream else {
                self.connect().await?;
                continue;
            };
            let ended = || Error::new(ErrorKind::Unavailable, "the server has ended the watch");
            let WatchResponse { mut changes, cursor, .. } =
                stream.message().await.map_err(Error::from_status)?.ok_or_else(ended)?;
            if !self.held.is_empty() {
                self.held.append(&mut changes);
                changes = std::mem::take(&mut self.held);
            }
            if cursor.is_empty() {
                self.held = changes;
                continue;
            }
            if self.watch.request.initial {
                changes = contents(changes);
            }
            // A copy, or it would keep the whole response in memory.
            (self.watch.request.cursor, self.watch.request.initial) = (copy(&cursor), false);
            return Ok(Changes { changes, cursor: self.watch.request.cursor.clone() });
        }
    }
}

/// Initial contents that took several responses also hold what changed while they were sent.
fn contents(changes: Vec<Change>) -> Vec<Change> {
    let mut last = BTreeMap::new();
    changes.into_iter().for_each(|change| _ = last.insert(change.key.clone(), change));
    last.into_values().filter(|change| change.value.is_some()).collect()
}

impl std::fmt::Debug for Watcher {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Watcher").field("watch", &self.watch).finish_non_exhaustive()
    }
}
