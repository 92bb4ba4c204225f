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
mod blocking;
mod cluster;
mod config;
mod connection;
mod convert;
mod database;
mod error;
mod gate;
mod gauge;
mod graph;
mod health;
mod listener;
mod messages;
mod metrics;
mod peers;
mod reserved;
mod server;
mod session;
mod transport;
mod txn_id;
mod unary;
mod watch;

pub use config::{Config, Node, Tls};
pub use error::Error;
pub use sennitdb_engine::replica::CommitMode;
pub use server::Server;
