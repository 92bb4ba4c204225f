//! The async client of SennitDB.
//!
//! A [`Client`] is cheap to clone, and all its clones share one stream to the server, or one to each
//! shard. Calls made at the same time travel together, so throughput grows with the number of tasks
//! that use it.
//!
//! ```
//! use sennitdb_client::{Client, Error};
//!
//! /// Takes one item from stock, if there is one.
//! async fn buy(client: &Client, buyer: &str) -> Result<bool, Error> {
//!     client
//!         .transact(async |txn| {
//!             if txn.get("stock").await?.is_none_or(|stock| stock == "0") {
//!                 return Ok(false);
//!             }
//!             txn.add("stock", -1);
//!             txn.put(format!("order/{buyer}"), "1");
//!             Ok(true)
//!         })
//!         .await
//! }
//! # #[tokio::main] async fn main() -> Result<(), Box<dyn std::error::Error>> {
//! # let mut config = sennitdb_server::Config::new(sennitdb_engine::Config::in_memory());
//! # config.listen = "127.0.0.1:0".into();
//! # let server = sennitdb_server::Server::start(config).await?;
//! # let address = server.address().to_string();
//!
//! let client = Client::connect(&address).await?;
//! client.put("stock", "1").await?;
//! assert!(buy(&client, "first").await?);
//! assert!(!buy(&client, "second").await?);
//! # Ok(()) }
//! ```

#![forbid(unsafe_code)]

mod admin;
mod advice;
mod builder;
mod client;
mod cluster;
mod error;
mod frames;
mod graph;
mod link;
mod lookout;
mod map;
mod nodes;
mod options;
mod retry;
mod scan;
mod transact;
mod transaction;
mod unsent;
mod watch;

pub use builder::ClientBuilder;
pub use bytes::Bytes;
pub use client::Client;
pub use error::{Error, ErrorKind};
pub use graph::{EdgeWrites, Edges, Graph, GraphOptions};
pub use options::TransactionOptions;
pub use scan::{Entry, Scan, prefix_end};
pub use sennitdb_proto::v1::{
    Change, CheckGraphResponse, Conflict, Edge, EdgeEnd, EdgeProtocol, GraphInfo, GraphSettings,
    HalfCorruptedEdge, Histogram, HotKey, Isolation, KeyClass, ListEdgesResponse,
    ListNodesResponse, Node, NodeRole, OpenTransaction, OwnedRange, Refusal, RefusalReason, Rule,
    Shard, StatusResponse, WaitsFor,
};
pub use transaction::{Outcome, Transaction};
pub use watch::{Changes, Watch, Watcher};
