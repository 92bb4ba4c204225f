//! The life of a connection: TLS, then HTTP/2, with every request handed to the gate.
//!
//! This is hyper without tonic's server around it. That one answers `CANCELLED` at a deadline,
//! cannot change its certificates, and does not tell why a handshake failed.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use hyper::server::conn::http2;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use sha2::{Digest, Sha256};
use tokio::io::{AsyncRead, AsyncWrite, AsyncWriteExt};
use tokio::net::TcpListener;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tokio_rustls::rustls::pki_types::UnixTime;
use tonic::body::Body;

use crate::access::{Certificates, FailedHandshakes};
use crate::connection::{Connection, Connections, STREAM_WINDOW_BYTES, Socket};
use crate::gate::Gate;
use crate::listener::{KEEPALIVE, accept};
use crate::peers::Secret;

/// h2 closes a connection whose small unread frames, at up to 256 bytes each, weigh half of this.
/// It is so large that a stream's own window fills first.
const CONNECTION_WINDOW_BYTES: u32 = 128 * STREAM_WINDOW_BYTES;
/// How many cancelled calls may await the server's attention before h2 drops their connection.
/// Its default of 20 is reached by an ordinary burst of expired deadlines.
const PENDING_RESETS: usize = 65_536;
/// The calls that one connection may have open. Its client queues any more.
const STREAMS: u32 = 16_384;
/// A call that a node passes on has its token's prefixes among its headers.
const NODE_HEADER_BYTES: u32 = 256 << 10;
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(10);
/// How long a client whose handshake has failed gets to read why.
const LINGER: Duration = Duration::from_secs(1);

pub(crate) struct Transport {
    gate: Arc<Gate>,
    http2: http2::Builder<TokioExecutor>,
    failed_handshakes: FailedHandshakes,
}

impl Transport {
    pub(crate) fn new(gate: Gate) -> Arc<Self> {
        let is_node = gate.cluster.is_some();
        let mut http2 = http2::Builder::new(TokioExecutor::new());
        http2
            .timer(TokioTimer::new())
            .initial_stream_window_size(STREAM_WINDOW_BYTES)
            .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
            .max_concurrent_streams(STREAMS)
            .keep_alive_interval(KEEPALIVE)
            .max_pending_accept_reset_streams(PENDING_RESETS)
            .max_local_error_reset_streams(None);
        if is_node {
            http2.max_header_list_size(NODE_HEADER_BYTES);
        }
        Arc::new(Self { gate: Arc::new(gate), http2, failed_handshakes: Default::default() })
    }

    /// Serves until the server shuts down and its connections have closed. Dropping it closes them.
    pub(crate) async fn serve(self: Arc<Self>, listener: TcpListener, all: Arc<Connections>) {
        let (mut open, mut stopping) = (JoinSet::new(), std::pin::pin!(self.stopping()));
        loop {
            tokio::select! {
                () = &mut stopping => break,
                Some(_) = open.join_next() => {}
                (stream, peer) = accept(&listener) => {
                    if let Some(socket) = all.accept(stream, &self.gate.engine) {
                        open.spawn(self.clone().converse(socket, peer));
                    }
                }
            }
        }
        drop(listener);
        while open.join_next().await.is_some() {}
    }

    async fn stopping(&self) {
        let _ = self.gate.running.clone().changed().await;
    }

    async fn converse(self: Arc<Self>, socket: Socket, peer: SocketAddr) {
        if socket.connection.is_peer() {
            return Box::pin(self.speak_to_node(socket, peer)).await;
        }
        if let Some(certificates) = self.gate.access.certificates() {
            return Box::pin(self.speak_tls(socket, peer, certificates)).await;
        }
        let connection = socket.connection.clone();
        self.speak_http2(socket, &connection).await;
        if connection.began_with_tls() == Some(true) {
            self.failed_handshakes.tls_on_a_plain_port(peer);
        }
    }

    async fn speak_to_node(&self, socket: Socket, peer: SocketAddr) {
        let connection = socket.connection.clone();
        let secret = self.gate.cluster.as_ref().and_then(|cluster| cluster.dialer.secret.as_ref());
        let Some(secret) = secret else {
            self.speak_http2(socket, &connection).await;
            if connection.began_with_tls() == Some(true) {
                self.failed_handshakes.node(peer, "has a cluster secret, and this node has none");
            }
            return;
        };
        let outcome = tokio::select! {
            Ok(outcome) = timeout(HANDSHAKE_TIMEOUT, secret.acceptor.accept(socket).into_fallible()) => outcome,
            _ = timeout(HANDSHAKE_TIMEOUT, self.stopping()) => return,
        };
        match outcome {
            Ok(stream) => self.speak_http2(stream, &connection).await,
            Err((error, socket)) => {
                Secret::explain(&error).inspect(|why| self.failed_handshakes.node(peer, why));
                linger(socket).await;
            }
        }
    }

    async fn speak_tls(
        &self,
        socket: Socket,
        peer: SocketAddr,
        mut certificates: watch::Receiver<Certificates>,
    ) {
        let connection = socket.connection.clone();
        let handshake = certificates.borrow_and_update().acceptor.accept(socket).into_fallible();
        let outcome = tokio::select! {
            Ok(outcome) = timeout(HANDSHAKE_TIMEOUT, handshake) => outcome,
            _ = timeout(HANDSHAKE_TIMEOUT, self.stopping()) => return,
        };
        let stream = match outcome {
            Ok(stream) => stream,
            Err((error, socket)) => {
                match connection.began_with_tls() {
                    Some(false) => self.failed_handshakes.plain_on_a_tls_port(peer),
                    Some(true) => self.failed_handshakes.explain(peer, &error),
                    // Load balancers probe a port by connecting and leaving.
                    None => {}
                }
                return linger(socket).await;
            }
        };
        let chain = stream.get_ref().1.peer_certificates().unwrap_or_default().to_vec();
        if let Some(own) = chain.first() {
            connection.certificate.get_or_init(|| Sha256::digest(own).into());
        }
        let since = UnixTime::now();
        tokio::select! {
            () = self.speak_http2(stream, &connection) => {}
            true = async { certificates.wait_for(|new| !new.admit(&chain, since)).await.is_ok() } => {
                tracing::info!(%peer, "closed a connection that the new tls-client-ca does not let in");
            }
        }
    }

    async fn speak_http2(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        connection: &Arc<Connection>,
    ) {
        let (gate, connection) = (self.gate.clone(), connection.clone());
        let service = hyper::service::service_fn(move |request: http::Request<_>| {
            gate.clone().pass(connection.clone(), request.map(Body::new))
        });
        let mut serving =
            std::pin::pin!(self.http2.serve_connection(TokioIo::new(stream), service));
        let outcome = tokio::select! {
            outcome = &mut serving => outcome,
            () = self.stopping() => {
                serving.as_mut().graceful_shutdown();
                serving.await
            }
        };
        if let Err(cause) = outcome {
            tracing::debug!(?cause, "a connection failed");
        }
    }
}

/// Closing a socket with unread bytes resets it, and the peer may then lose the alert sent last.
async fn linger(mut socket: Socket) {
    let _ = socket.shutdown().await;
    let _ = timeout(LINGER, tokio::io::copy(&mut socket, &mut tokio::io::sink())).await;
}
