//! The server's settings.

use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use sennitdb_engine::replica::CommitMode;

/// How to run a [`Server`](crate::Server).
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    /// `HOST:PORT` to listen on. Port 0 picks a free one.
    pub listen: String,
    /// `HOST:PORT` on which to serve Prometheus metrics, without TLS or a token.
    pub metrics_listen: Option<String>,
    /// The largest request message, which for a `Session` is one batch.
    pub request_bytes: usize,
    /// How long a shutdown waits for clients to take their last replies.
    pub shutdown_grace: Duration,
    /// The most connections open at once.
    pub connections: usize,
    /// The file of bearer tokens. Without one, whoever can connect may do everything.
    pub token_file: Option<PathBuf>,
    /// Serves TLS instead of plain text.
    pub tls: Option<Tls>,
    /// Where the program counts the log lines that it has had to drop, for the metrics to report.
    pub dropped_log_lines: Option<Arc<AtomicU64>>,
    /// Makes the server a node of a cluster.
    pub node: Option<Node>,
    /// The engine's settings.
    pub engine: sennitdb_engine::Config,
}

impl Config {
    /// The default settings around an engine.
    pub fn new(engine: sennitdb_engine::Config) -> Self {
        Self {
            listen: "127.0.0.1:7741".into(),
            metrics_listen: None,
            request_bytes: 16 << 20,
            shutdown_grace: Duration::from_secs(3),
            connections: 20_000,
            token_file: None,
            tls: None,
            dropped_log_lines: None,
            node: None,
            engine,
        }
    }
}

/// The PEM files with which to serve TLS.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Tls {
    /// The server's certificate, followed by any intermediate ones.
    pub certificate: PathBuf,
    /// Its private key.
    pub key: PathBuf,
    /// If set, every client must present a certificate that this authority has signed.
    pub client_ca: Option<PathBuf>,
}

impl Tls {
    /// TLS in which only the server has a certificate.
    pub fn new(certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self { certificate: certificate.into(), key: key.into(), client_ca: None }
    }
}

/// The settings of a cluster's node.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Node {
    /// Unique in the cluster.
    pub name: String,
    /// `HOST:PORT` to listen on for the other nodes. Port 0 picks a free one.
    pub peer_listen: String,
    /// `HOST:PORT` at which they reach it. The default is `peer_listen`, with the node's name in
    /// place of a host that stands for every interface.
    pub peer_advertise: Option<String>,
    /// The peer addresses of some nodes, which may include its own and those of nodes that are down.
    pub join: Vec<String>,
    /// The file of the secret that the nodes share. Only a cluster on loopback may go without.
    pub secret_file: Option<PathBuf>,
    /// The shard that it is a replica of, from 0 to 255.
    pub shard: u32,
    /// Which commits roll back when a shard fails. It must be the same on all nodes.
    pub commit: CommitMode,
    /// The least length of an epoch, up to 5 s. With `None`, one ends as soon as the last is decided.
    pub epoch: Option<Duration>,
}

impl Node {
    /// A node of shard 0, on loopback, that waits to be found.
    pub fn new(name: impl Into<String>) -> Self {
        Self {
            name: name.into(),
            peer_listen: "127.0.0.1:7743".into(),
            peer_advertise: None,
            join: Vec::new(),
            secret_file: None,
            shard: 0,
            commit: CommitMode::default(),
            epoch: None,
        }
    }
}
