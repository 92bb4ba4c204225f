//! The settings of a connection: where the server is, and how to prove who is calling.

use std::time::Duration;

use futures_util::future::select_ok;
use sennitdb_proto::LEADER_SERVICE;
use tonic::Code;
use tonic::metadata::{Ascii, MetadataValue};
use tonic::transport::Endpoint;
#[cfg(feature = "tls")]
use tonic::transport::{Certificate, ClientTlsConfig, Identity};

use crate::nodes::{Headers, Node, Nodes};
use crate::{Client, Error, ErrorKind, advice};

const STREAM_WINDOW_BYTES: u32 = 1 << 20;
/// h2 closes a connection whose small unread frames, at up to 256 bytes each, weigh half of this.
/// It is so large that a stream's own window fills first.
const CONNECTION_WINDOW_BYTES: u32 = 128 * STREAM_WINDOW_BYTES;
/// Watches may be left unread in their hundreds, so each has a smaller window, and their
/// connection the largest that HTTP/2 allows.
const WATCH_WINDOW_BYTES: u32 = 256 << 10;
const ALL_WATCHES_WINDOW_BYTES: u32 = (1 << 31) - 1;
/// A server that has vanished without closing the connection is noticed after twice this.
const KEEPALIVE: Duration = Duration::from_secs(10);
/// The same where another node may be ready to take its place.
const NODE_KEEPALIVE: Duration = Duration::from_millis(1500);
/// A server that will not talk to this client hangs up within a round trip.
const GREETING: Duration = Duration::from_secs(1);

/// The settings of a [`Client`].
#[derive(Clone)]
#[must_use]
pub struct ClientBuilder {
    address: String,
    connect_timeout: Duration,
    request_bytes: usize,
    token: Option<String>,
    #[cfg(feature = "tls")]
    tls: Option<TlsSettings>,
}

#[cfg(feature = "tls")]
#[derive(Clone, Default)]
struct TlsSettings {
    config: ClientTlsConfig,
    has_own_roots: bool,
    has_identity: bool,
}

impl ClientBuilder {
    pub(crate) fn new(address: &str) -> Self {
        Self {
            address: address.into(),
            connect_timeout: Duration::from_secs(5),
            request_bytes: 16 << 20,
            token: None,
            #[cfg(feature = "tls")]
            tls: None,
        }
    }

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

    /// A secret from the server's token file.
    pub fn token(mut self, token: impl Into<String>) -> Self {
        self.token = Some(token.into());
        self
    }

    /// Connects, and fails if nothing listens at any of the addresses or the two sides disagree about
    /// TLS. A token is first checked by the first call.
    pub async fn connect(self) -> Result<Client, Error> {
        let headers =
            Headers { token: self.token.as_deref().map(bearer).transpose()?, is_stale: false };
        let addresses = Vec::from_iter(self.address.split(',').map(str::trim));
        let mut all = Vec::new();
        for address in &addresses {
            let keepalive = if addresses.len() > 1 { NODE_KEEPALIVE } else { KEEPALIVE };
            let endpoint = (self.endpoint(address)?.connect_timeout(self.connect_timeout))
                .http2_keep_alive_interval(keepalive)
                .keep_alive_timeout(keepalive);
            let with_windows = |stream: u32, connection: u32| {
                endpoint
                    .clone()
                    .initial_stream_window_size(stream)
                    .initial_connection_window_size(connection)
            };
            let watches = with_windows(WATCH_WINDOW_BYTES, ALL_WATCHES_WINDOW_BYTES).connect_lazy();
            let calls = with_windows(STREAM_WINDOW_BYTES, CONNECTION_WINDOW_BYTES);
            let calls = match addresses.len() {
                1 => calls.connect().await.map_err(|cause| cannot_reach(address, &cause))?,
                _ => calls.connect_lazy(),
            };
            all.push(Node::new(calls, watches));
        }
        let nodes = Nodes { all: all.into(), headers, map: Default::default() };
        let is_cluster = match addresses.len() {
            1 => self.greet(&nodes).await?,
            _ => self.greet_any(&nodes, &addresses).await.map(|()| true)?,
        };
        Ok(Client::new(nodes, is_cluster, self.request_bytes))
    }

    /// Returns whether the server is a node of a cluster.
    ///
    /// A server that wants TLS, or another certificate, shows it only once the connection is used.
    /// Left to the first call, that would be retried, or put a write in doubt.
    async fn greet(&self, nodes: &Nodes) -> Result<bool, Error> {
        let greeting = nodes.check(&nodes.all[0], LEADER_SERVICE);
        let answer = tokio::time::timeout(GREETING.min(self.connect_timeout), greeting).await;
        let Ok(Err(status)) = answer else { return Ok(answer.is_ok()) };
        let Some(cause) = std::error::Error::source(&status) else { return Ok(false) };
        let what = format!("the server at {} hung up", self.address);
        Err(Error::unreachable(&what, cause).advised(|_| Some(self.advice_on_hanging_up())))
    }

    async fn greet_any(&self, nodes: &Nodes, addresses: &[&str]) -> Result<(), Error> {
        let greetings = nodes.all.iter().zip(addresses).map(|(node, address)| {
            Box::pin(async move {
                let Err(status) = nodes.leads(node).await else {
                    return Ok(Ok(()));
                };
                if status.code() == Code::NotFound {
                    let why = format!(
                        "the server at {address} is no node of a cluster, so give its address alone"
                    );
                    return Ok(Err(Error::new(ErrorKind::InvalidArgument, why)));
                }
                Err(cannot_reach(&self.address, &status))
            })
        });
        let late =
            || Error::new(ErrorKind::Unavailable, format!("no server at {} answers", self.address));
        tokio::time::timeout(self.connect_timeout, select_ok(greetings))
            .await
            .map_err(|_| late())??
            .0
    }

    fn advice_on_hanging_up(&self) -> &'static str {
        #[cfg(feature = "tls")]
        if let Some(tls) = &self.tls {
            return if tls.has_identity { advice::OTHER_IDENTITY } else { advice::IDENTITY };
        }
        advice::USE_TLS
    }

    fn endpoint(&self, address: &str) -> Result<Endpoint, Error> {
        #[cfg(feature = "tls")]
        if let Some(TlsSettings { config, has_own_roots, .. }) = self.tls.clone() {
            let config = if has_own_roots { config } else { config.with_native_roots() };
            return parse("https", address)?
                .tls_config(config.timeout(self.connect_timeout))
                .map_err(|cause| {
                    let cause = Error::unreachable("cannot use the certificates for TLS", &cause);
                    Error::new(ErrorKind::InvalidArgument, cause.to_string())
                        .advised(advice::on_own_certificates)
                });
        }
        parse("http", address)
    }
}

fn parse(scheme: &str, address: &str) -> Result<Endpoint, Error> {
    let endpoint = Endpoint::from_shared(format!("{scheme}://{address}")).ok().filter(|endpoint| {
        endpoint.uri().port().is_some() && endpoint.uri().authority().is_some_and(|a| a == address)
    });
    let malformed = || format!("the address {address:?} is not HOST:PORT");
    endpoint.ok_or_else(|| Error::new(ErrorKind::InvalidArgument, malformed()))
}

fn cannot_reach(address: &str, cause: &dyn std::error::Error) -> Error {
    Error::unreachable(&format!("cannot reach a server at {address}"), cause)
        .advised(advice::on_handshake)
}

#[cfg(feature = "tls")]
impl ClientBuilder {
    /// Uses TLS, and trusts the system's certificate authorities unless [`Self::tls_ca`] is set.
    pub fn tls(self) -> Self {
        self.with_tls(|tls| tls)
    }

    /// Uses TLS, and trusts only the authorities in this PEM text.
    pub fn tls_ca(self, pem: impl AsRef<[u8]>) -> Self {
        self.with_tls(|tls| TlsSettings {
            config: tls.config.ca_certificate(Certificate::from_pem(pem)),
            has_own_roots: true,
            ..tls
        })
    }

    /// Uses TLS, and presents this certificate. Both it and its key are PEM text.
    pub fn tls_identity(self, certificate: impl AsRef<[u8]>, key: impl AsRef<[u8]>) -> Self {
        self.with_tls(|tls| TlsSettings {
            config: tls.config.identity(Identity::from_pem(certificate, key)),
            has_identity: true,
            ..tls
        })
    }

    /// Uses TLS, and expects this name in the server's certificate instead of the address's host.
    pub fn tls_name(self, name: impl Into<String>) -> Self {
        self.with_tls(|tls| TlsSettings { config: tls.config.domain_name(name), ..tls })
    }

    fn with_tls(mut self, change: impl FnOnce(TlsSettings) -> TlsSettings) -> Self {
        self.tls = Some(change(self.tls.unwrap_or_default()));
        self
    }
}

fn bearer(token: &str) -> Result<MetadataValue<Ascii>, Error> {
    let value = MetadataValue::try_from(format!("Bearer {}", token.trim()))
        .ok()
        .filter(|_| token.is_ascii());
    let mut value = value.ok_or_else(|| {
        Error::new(ErrorKind::InvalidArgument, "a token is printable ASCII on one line")
    })?;
    value.set_sensitive(true);
    Ok(value)
}

/// Leaves out the token and the key.
impl std::fmt::Debug for ClientBuilder {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("ClientBuilder").field("address", &self.address).finish_non_exhaustive()
    }
}
