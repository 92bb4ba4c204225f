//! Connections: how many there may be, and what each has queued.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::task::AtomicWaker;
use hyper::client::conn::http2::SendRequest;
use parking_lot::Mutex;
use sennitdb_engine::replica::{MOST_SHARDS, ShardId};
use sennitdb_engine::{Account, Engine, Reply, Response};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tonic::body::Body;

use crate::config::Config;
use crate::gauge::{Gauge, Total};

/// What a client may send on a stream before the server reads any of it.
pub(crate) const STREAM_WINDOW_BYTES: u32 = 1 << 20;

/// The health checks that a connection without a token may have open.
const ANONYMOUS_CALLS: usize = 64;

/// The messages of a connection that may wait for room. Each fills its stream's window meanwhile.
/// Many more would fill the connection's, and those that have room could never be completed.
const WAITING_MESSAGES: usize = 96;
/// What a handful of open calls have on [`Connection::streams`].
const MANY_STREAMS_BYTES: usize = 64 << 10;
const INSPECTION_PAUSE: Duration = Duration::from_secs(1);
/// A connection is closed once this many inspections have found it stuck on memory that is short.
const STUCK_INSPECTIONS: u32 = 10;
/// The room on the peer port that is not for the calls of clients. Half of it is kept for packets,
/// which is two lanes each for twice as many nodes as there can be shards.
const PEER_CONNECTIONS: usize = 8 * MOST_SHARDS as usize;
/// The type of the first record of every TLS connection.
const TLS_HANDSHAKE: u8 = 22;

/// The connection that carries a client's calls to a shard's leader, with that one's address.
pub(crate) type Upstream = tokio::sync::Mutex<Option<(String, SendRequest<Body>)>>;

/// One client, as far as limits are concerned.
pub(crate) struct Connection {
    pub account: Account,
    /// Messages that have begun to arrive.
    pub receiving: Arc<Gauge>,
    /// Calls that have arrived and whose replies are not yet taken.
    pub unanswered: Arc<Gauge>,
    /// The values in those replies, which outlive their keys' later writes, and the windows of the
    /// streams that are not read because their replies are not.
    pub untaken: Arc<Gauge>,
    /// Encoded replies that the client's flow control holds back.
    pub unsent: Arc<Gauge>,
    /// The same for watches, which may go unread for long and must hold up no other call.
    pub watches: Arc<Gauge>,
    /// What open calls take whatever they carry.
    pub streams: Arc<Gauge>,
    pub waiting_messages: Arc<Semaphore>,
    pub anonymous_calls: Arc<Semaphore>,
    /// The SHA-256 of the one that the client has presented.
    pub certificate: OnceLock<[u8; 32]>,
    /// Each has a lock of its own, so that dialling one shard holds up no call for another.
    pub upstreams: Mutex<BTreeMap<ShardId, Arc<Upstream>>>,
    first_byte: OnceLock<u8>,
    number: u64,
    all: Arc<Connections>,
    is_stranger: AtomicBool,
    is_evicted: AtomicBool,
    task: AtomicWaker,
}

pub(crate) struct Connections {
    most: usize,
    /// They are those of the peer port.
    are_peers: bool,
    receiving: Arc<Total>,
    pub unanswered: Arc<Total>,
    untaken: Arc<Total>,
    unsent: Arc<Total>,
    watches: Arc<Total>,
    streams: Arc<Total>,
    register: Mutex<Register>,
}

#[derive(Default)]
struct Register {
    accepted: u64,
    open: BTreeMap<u64, Arc<Connection>>,
    /// Those that have not yet made a call that was let in, oldest first.
    strangers: BTreeSet<u64>,
    is_refusing: bool,
}

impl Connections {
    pub(crate) fn new(config: &Config) -> Arc<Self> {
        let limit = config.engine.limits.memory_bytes;
        let least = (limit / 2).clamp(16 << 20, 64 << 20);
        let (share, large_share) = ((limit / 16).max(least), (limit / 8).max(least));
        Arc::new(Self {
            most: config.connections,
            are_peers: false,
            receiving: Total::new(share.max(config.request_bytes.saturating_mul(4))),
            unanswered: Total::new(share),
            untaken: Total::undivided(large_share),
            unsent: Total::new(share),
            watches: Total::new(share),
            streams: Total::undivided(large_share),
            register: Mutex::default(),
        })
    }

    /// Those of a node's peer port, which share the memory of the clients' connections. They are
    /// counted apart, so that clients cannot keep the other nodes out.
    pub(crate) fn for_peers(&self) -> Arc<Self> {
        Arc::new(Self {
            most: self.most.saturating_add(PEER_CONNECTIONS),
            are_peers: true,
            receiving: self.receiving.clone(),
            unanswered: self.unanswered.clone(),
            untaken: self.untaken.clone(),
            unsent: self.unsent.clone(),
            watches: self.watches.clone(),
            streams: self.streams.clone(),
            register: Mutex::default(),
        })
    }

    pub(crate) fn open(&self) -> usize {
        self.register.lock().open.len()
    }

    /// The bytes that all connections have on each kind of gauge.
    pub(crate) fn totals(&self) -> [(&'static str, usize); 6] {
        [
            ("streams", self.streams.bytes()),
            ("receiving", self.receiving.bytes()),
            ("unanswered", self.unanswered.bytes()),
            ("untaken", self.untaken.bytes()),
            ("unsent", self.unsent.bytes()),
            ("watches", self.watches.bytes()),
        ]
    }

    /// Runs until it is dropped.
    pub(crate) async fn close_the_stuck(self: Arc<Self>) {
        loop {
            tokio::time::sleep(INSPECTION_PAUSE).await;
            for connection in self.register.lock().open.values() {
                let gauges = [
                    &connection.receiving,
                    &connection.unanswered,
                    &connection.untaken,
                    &connection.unsent,
                    &connection.watches,
                ];
                if gauges.map(|gauge| gauge.inspect()).contains(&STUCK_INSPECTIONS) {
                    tracing::warn!(
                        "closing a connection that holds memory which others need, and has stopped"
                    );
                    connection.evict();
                }
            }
        }
    }

    /// At the limit the oldest stranger makes way, so that silent sockets keep nobody out. If there
    /// is none, the new connection is closed.
    pub(crate) fn accept(self: &Arc<Self>, stream: TcpStream, engine: &Engine) -> Option<Socket> {
        let mut register = self.register.lock();
        if register.open.len() >= self.most {
            let Some(stranger) = register.strangers.pop_first() else {
                if !std::mem::replace(&mut register.is_refusing, true) {
                    tracing::warn!("refusing connections: the limit of {} is reached", self.most);
                }
                return None;
            };
            register.open.remove(&stranger).inspect(|stranger| stranger.evict());
        }
        let connection = Arc::new(Connection {
            account: engine.account(),
            receiving: Gauge::new(&self.receiving),
            unanswered: Gauge::new(&self.unanswered),
            untaken: Gauge::new(&self.untaken),
            unsent: Gauge::new(&self.unsent),
            watches: Gauge::new(&self.watches),
            streams: Gauge::new(&self.streams),
            waiting_messages: Arc::new(Semaphore::new(WAITING_MESSAGES)),
            anonymous_calls: Arc::new(Semaphore::new(ANONYMOUS_CALLS)),
            certificate: OnceLock::new(),
            upstreams: Default::default(),
            first_byte: OnceLock::new(),
            number: register.accepted,
            all: self.clone(),
            is_stranger: AtomicBool::new(true),
            is_evicted: AtomicBool::new(false),
            task: AtomicWaker::new(),
        });
        register.strangers.insert(connection.number);
        register.open.insert(connection.number, connection.clone());
        register.accepted += 1;
        register.is_refusing = false;
        Some(Socket { stream, connection, has_yielded: false })
    }
}

/// What a reply has on [`Connection::untaken`]. A call's weight covers small values.
pub(crate) fn value_bytes(reply: &Reply) -> usize {
    let Ok(Response::Values(values)) = &reply.result else { return 0 };
    values.iter().flatten().map(|value| value.len()).filter(|bytes| *bytes > 64).sum()
}

impl Connection {
    fn evict(&self) {
        self.is_evicted.store(true, SeqCst);
        self.task.wake();
    }

    pub(crate) fn is_peer(&self) -> bool {
        self.all.are_peers
    }

    /// Whether a node's connection may carry a client's calls, and still leave room for packets.
    pub(crate) fn may_carry_calls(&self) -> bool {
        !self.is_stranger.load(SeqCst) || self.all.open() + PEER_CONNECTIONS / 2 <= self.all.most
    }

    /// `None` until the client has sent something.
    pub(crate) fn began_with_tls(&self) -> Option<bool> {
        self.first_byte.get().map(|byte| *byte == TLS_HANDSHAKE)
    }

    pub(crate) fn recognise(&self) {
        if self.is_stranger.load(SeqCst) && self.is_stranger.swap(false, SeqCst) {
            self.all.register.lock().strangers.remove(&self.number);
        }
    }
}

pub(crate) struct Socket {
    stream: TcpStream,
    pub connection: Arc<Connection>,
    /// Since the last write that went through. A socket that is full must not yield again.
    has_yielded: bool,
}

impl Socket {
    /// tokio runs a task that was just woken before the others that are ready, so every response
    /// would get a system call of its own. Where many calls are open, going to the back of the queue
    /// once lets theirs join the write.
    fn poll_write_with_others(
        &mut self,
        cx: &mut Context<'_>,
        io: impl FnOnce(Pin<&mut TcpStream>, &mut Context<'_>) -> Poll<io::Result<usize>>,
    ) -> Poll<io::Result<usize>> {
        if self.has_yielded || self.connection.streams.bytes() < MANY_STREAMS_BYTES {
            return self.poll(cx, io).map(|written| {
                self.has_yielded = false;
                written
            });
        }
        self.has_yielded = true;
        cx.waker().wake_by_ref();
        Poll::Pending
    }

    /// Runs `io` on the stream, unless the connection has had to make way.
    fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        io: impl FnOnce(Pin<&mut TcpStream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        self.connection.task.register(cx.waker());
        if self.connection.is_evicted.load(SeqCst) {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        io(Pin::new(&mut self.stream), cx)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        self.connection.account.hang_up();
        let mut register = self.connection.all.register.lock();
        register.open.remove(&self.connection.number);
        register.strangers.remove(&self.connection.number);
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        let read = self.poll(cx, |stream, cx| stream.poll_read(cx, buffer));
        if let Some(byte) = buffer.filled().first() {
            self.connection.first_byte.get_or_init(|| *byte);
        }
        read
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_with_others(cx, |stream, cx| stream.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll_write_with_others(cx, |stream, cx| stream.poll_write_vectored(cx, slices))
    }

    fn is_write_vectored(&self) -> bool {
        self.stream.is_write_vectored()
    }

    fn poll_flush(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(cx)
    }
}
