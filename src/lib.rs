//! The engine of SennitDB: an ordered, multi-version, in-memory key-value store with a redo log,
//! run by a pool of workers under a concurrency-control protocol of your choice.
//!
//! The engine knows nothing of networks or async runtimes. A caller opens a [`Session`], submits
//! batches of [`Call`]s and is handed batches of [`Reply`]s.
//!
//! ```
//! use sennitdb_engine::{Call, Config, Engine, Mutation, Reply, Request, Tag};
//!
//! let engine = Engine::open(&Config::in_memory())?;
//! let (replies, inbox) = std::sync::mpsc::channel::<Vec<Reply>>();
//! let session = engine.session(move |batch| drop(replies.send(batch)));
//!
//! let put = Mutation::Put { key: "greeting".into(), value: "hello".into() };
//! session.submit([Call::new(Tag::default(), Call::AUTOCOMMIT, Request::Write(vec![put]))]);
//! assert!(inbox.recv()?[0].result.is_ok());
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A call flows one way, and the modules follow it:
//!
//! ```text
//! session ─▶ worker ─▶ txn ─▶ protocol ─▶ store ─▶ log ─▶ reply
//! ```

mod account;
mod blob;
mod call;
mod clock;
mod config;
mod engine;
mod error;
mod histogram;
mod hot_table;
mod key_range;
mod log;
mod machine;
mod memory;
mod pool;
mod protocol;
mod receipts;
mod rules;
mod session;
#[cfg(test)]
mod sim;
mod stats;
mod store;
mod sync;
mod txn;
mod views;
mod worker;

pub use account::Account;
pub use blob::Blob;
pub use call::{
    Begin, Call, Entry, Filter, Isolation, Mutation, Read, Reply, Request, Response, Scan, Tag,
};
pub use config::{Config, Durability, Limits};
pub use engine::Engine;
pub use error::{Conflict, Error, ErrorKind};
pub use histogram::Histogram;
#[cfg(fuzzing)]
pub use log::fuzz;
pub use log::{BackupContents, check_backup, restore};
pub use protocol::{ProtocolInfo, Setting, protocols};
pub use rules::{KeyClass, Rule};
pub use session::Session;
pub use stats::Status;
pub use views::{HotKey, OpenTransaction, WaitsFor};
