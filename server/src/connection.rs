//! Connections: how many there may be, and what each has queued.

use std::collections::BTreeMap;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::task::{Context, Poll};

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use sennitdb_engine::{Account, Engine};
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpStream;
use tokio::sync::Semaphore;
use tonic::transport::server::Connected;

use crate::Config;
use crate::gauge::{Gauge, Total};

/// The health checks that a connection without a token may have open.
const ANONYMOUS_CALLS: usize = 64;

/// One client, as far as limits are concerned.
pub(crate) struct Connection {
    pub account: Account,
    /// Messages that have begun to arrive.
    pub receiving: Arc<Gauge>,
    /// Calls that have arrived and whose replies are not yet taken.
    pub unanswered: Arc<Gauge>,
    /// Encoded replies that the client's flow control holds back.
    pub unsent: Arc<Gauge>,
    pub anonymous_calls: Arc<Semaphore>,
    number: u64,
    all: Arc<Connections>,
    is_stranger: AtomicBool,
    is_evicted: AtomicBool,
    task: AtomicWaker,
}

pub(crate) struct Connections {
    most: usize,
    receiving: Arc<Total>,
    pub unanswered: Arc<Total>,
    unsent: Arc<Total>,
    register: Mutex<Register>,
}

#[derive(Default)]
struct Register {
    accepted: u64,
    open: usize,
    /// Those that have not yet made a call that was let in, oldest first.
    strangers: BTreeMap<u64, Arc<Connection>>,
    is_refusing: bool,
}

impl Connections {
    pub(crate) fn new(config: &Config) -> Arc<Self> {
        let share = config.engine.limits.memory_bytes / 16;
        Arc::new(Self {
            most: config.connections,
            receiving: Total::new(share.max(config.request_bytes.saturating_mul(4)).max(64 << 20)),
            unanswered: Total::new(share.max(32 << 20)),
            unsent: Total::new(share.max(32 << 20)),
            register: Mutex::default(),
        })
    }

    pub(crate) fn open(&self) -> usize {
        self.register.lock().open
    }

    /// At the limit the oldest stranger makes way, so that silent sockets keep nobody out. If there
    /// is none, the new connection is closed.
    pub(crate) fn accept(self: &Arc<Self>, stream: TcpStream, engine: &Engine) -> Option<Socket> {
        let mut register = self.register.lock();
        if register.open >= self.most {
            let Some((_, stranger)) = register.strangers.pop_first() else {
                if !std::mem::replace(&mut register.is_refusing, true) {
                    tracing::warn!("refusing connections: the limit of {} is reached", self.most);
                }
                return None;
            };
            stranger.is_evicted.store(true, SeqCst);
            stranger.task.wake();
        }
        let connection = Arc::new(Connection {
            account: engine.account(),
            receiving: Gauge::new(&self.receiving),
            unanswered: Gauge::new(&self.unanswered),
            unsent: Gauge::new(&self.unsent),
            anonymous_calls: Arc::new(Semaphore::new(ANONYMOUS_CALLS)),
            number: register.accepted,
            all: self.clone(),
            is_stranger: AtomicBool::new(true),
            is_evicted: AtomicBool::new(false),
            task: AtomicWaker::new(),
        });
        register.strangers.insert(connection.number, connection.clone());
        (register.accepted, register.open) = (register.accepted + 1, register.open + 1);
        register.is_refusing = false;
        Some(Socket { stream, connection })
    }
}

impl Connection {
    pub(crate) fn recognise(&self) {
        if self.is_stranger.load(SeqCst) && self.is_stranger.swap(false, SeqCst) {
            self.all.register.lock().strangers.remove(&self.number);
        }
    }
}

pub(crate) struct Socket {
    pub stream: TcpStream,
    connection: Arc<Connection>,
}

impl Socket {
    /// Runs `io` on the stream, unless the connection has had to make way.
    fn poll<T>(
        &mut self,
        cx: &mut Context<'_>,
        io: impl FnOnce(Pin<&mut TcpStream>, &mut Context<'_>) -> Poll<io::Result<T>>,
    ) -> Poll<io::Result<T>> {
        if self.connection.is_stranger.load(SeqCst) {
            self.connection.task.register(cx.waker());
        }
        if self.connection.is_evicted.load(SeqCst) {
            return Poll::Ready(Err(io::ErrorKind::ConnectionAborted.into()));
        }
        io(Pin::new(&mut self.stream), cx)
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let mut register = self.connection.all.register.lock();
        register.open -= 1;
        register.strangers.remove(&self.connection.number);
    }
}

impl Connected for Socket {
    type ConnectInfo = Arc<Connection>;

    fn connect_info(&self) -> Arc<Connection> {
        self.connection.clone()
    }
}

impl AsyncRead for Socket {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        self.poll(cx, |stream, cx| stream.poll_read(cx, buffer))
    }
}

impl AsyncWrite for Socket {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        self.poll(cx, |stream, cx| stream.poll_write(cx, bytes))
    }

    fn poll_write_vectored(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        slices: &[IoSlice<'_>],
    ) -> Poll<io::Result<usize>> {
        self.poll(cx, |stream, cx| stream.poll_write_vectored(cx, slices))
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
