//! The SennitDB server: the engine behind gRPC.
//!
//! The `sennitdb-server` program is a thin shell around [`Server`], which tests and tools can also
//! run inside their own process.
//!
//! ```
//! # #[tokio::main] async fn main() -> Result<(), sennitdb_server::Error> {
//! use sennitdb_server::{Config, Server};
//!
//! let mut config = Config::new(sennitdb_engine::Config::in_memory());
//! config.listen = "127.0.0.1:0".into();
//! let server = Server::start(config).await?;
//! println!("listening on {}", server.address());
//! server.shut_down().await
//! # }
//! ```

#![forbid(unsafe_code)]

mod access;
mod admin;
mod backup;
mod connection;
mod convert;
mod database;
mod gate;
mod gauge;
mod health;
mod metrics;
mod server;
mod session;
mod unary;

use std::path::PathBuf;
use std::time::Duration;

pub use access::Tls;
pub use server::Server;

/// How to run a [`Server`].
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
            engine,
        }
    }
}

/// Why a server could not start, or did not stop cleanly.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The address is malformed, not this machine's, or in use.
    #[error("cannot listen on {address:?}: {cause}")]
    Listen {
        /// The address as it was given.
        address: String,
        /// What the system said.
        cause: std::io::Error,
    },
    /// The token file, a certificate or a key cannot be used.
    #[error("{0}")]
    Access(String),
    /// The settings or the data folder were refused, or the disk failed.
    #[error(transparent)]
    Engine(#[from] sennitdb_engine::Error),
}
