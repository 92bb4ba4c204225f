//! Making a connection to another node's peer port.

use std::sync::Arc;
use std::time::Duration;

use hyper::client::conn::http2;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::{TcpStream, lookup_host};
use tokio::sync::watch;
use tokio_rustls::rustls::pki_types::ServerName;
use tonic::body::Body;

use super::Secret;

const CONNECT_TIMEOUT: Duration = Duration::from_secs(2);
/// How much of a response this node takes before its own client does.
pub(crate) const REPLY_WINDOW_BYTES: u32 = 64 << 10;
/// So large that streams which are not read, such as watches, hold up no other.
const CONNECTION_WINDOW_BYTES: u32 = (1 << 31) - 1;

pub(crate) type Sender = http2::SendRequest<Body>;

#[derive(Clone)]
pub(crate) struct Dialer {
    pub secret: Option<Arc<Secret>>,
}

/// Why there is no connection. The text completes "the node at ADDRESS".
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct Failure {
    pub why: String,
    /// The node is there, and its settings or ours are at fault.
    pub is_refusal: bool,
}

impl Failure {
    pub(super) fn refusal(why: &str) -> Self {
        Self { why: why.into(), is_refusal: true }
    }

    pub(super) fn unreachable(cause: impl std::fmt::Display) -> Self {
        Self { why: format!("cannot be reached: {cause}"), is_refusal: false }
    }
}

/// Dropping it cuts the connection, whatever is on its way.
pub(crate) struct Line(watch::Sender<()>);

impl Line {
    /// Waits until the connection has ended by itself.
    pub(crate) async fn ended(&self) {
        self.0.closed().await;
    }
}

/// Runs a connection's tasks until its [`Line`] is dropped.
#[derive(Clone)]
struct Tasks(watch::Receiver<()>);

impl<F: Future<Output: Send> + Send + 'static> hyper::rt::Executor<F> for Tasks {
    fn execute(&self, task: F) {
        let mut line = self.0.clone();
        tokio::spawn(async move {
            tokio::select! { biased; _ = task => {}, _ = line.changed() => {} }
        });
    }
}

impl Dialer {
    /// With `patience`, the connection ends if the node takes longer than that to answer a ping.
    pub(crate) async fn dial(
        &self,
        address: &str,
        patience: Option<Duration>,
    ) -> Result<(Sender, Line), Failure> {
        let connected =
            tokio::time::timeout(CONNECT_TIMEOUT, self.connect(address, patience)).await;
        connected.unwrap_or_else(|_| Err(Failure::unreachable("it does not answer")))
    }

    async fn connect(
        &self,
        address: &str,
        patience: Option<Duration>,
    ) -> Result<(Sender, Line), Failure> {
        let found = Vec::from_iter(lookup_host(address).await.map_err(Failure::unreachable)?);
        if self.secret.is_none() && !found.iter().all(|it| it.ip().to_canonical().is_loopback()) {
            return Err(Failure::refusal(
                "is not on loopback, so every node needs --cluster-secret-file",
            ));
        }
        let stream = TcpStream::connect(&*found).await.map_err(Failure::unreachable)?;
        stream.set_nodelay(true).map_err(Failure::unreachable)?;
        let Some(secret) = &self.secret else { return speak_http2(stream, patience).await };
        // The key is all that is checked, so any name will do.
        let name = ServerName::from(std::net::IpAddr::from([0; 4]));
        let stream = secret.connector.connect(name, stream).await.map_err(|error| {
            Secret::explain(&error).map_or_else(|| Failure::unreachable(&error), Failure::refusal)
        })?;
        speak_http2(stream, patience).await
    }
}

async fn speak_http2(
    stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
    patience: Option<Duration>,
) -> Result<(Sender, Line), Failure> {
    let (line, tasks) = watch::channel(());
    let tasks = Tasks(tasks);
    let mut settings = http2::Builder::new(tasks.clone());
    settings
        .timer(TokioTimer::new())
        .initial_stream_window_size(REPLY_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES);
    if let Some(patience) = patience {
        settings.keep_alive_interval(patience / 2).keep_alive_timeout(patience);
    }
    let (sender, connection) =
        settings.handshake(TokioIo::new(stream)).await.map_err(Failure::unreachable)?;
    hyper::rt::Executor::execute(&tasks, connection);
    Ok((sender, Line(line)))
}
