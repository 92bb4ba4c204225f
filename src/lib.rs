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
//! The modules are layers, and each imports only from those to its right:
//!
//! ```text
//! replica ─▶ runtime ─▶ protocol ─▶ txn ─▶ rules ─▶ watch ─▶ log ─▶ shard ─▶ store ─▶ api ─▶ base
//! ```

mod api;
mod base;
mod log;
mod protocol;
#[doc(hidden)]
pub mod replica;
mod rules;
mod runtime;
mod shard;
#[cfg(test)]
mod sim;
mod store;
mod txn;
mod watch;

pub use api::{
    Account, Begin, Call, Change, Changes, Config, Conflict, Durability, Entry, Error, ErrorKind,
    Filter, HotKey, Isolation, KeyClass, Limits, Mutation, OpenTransaction, Read, Refusal,
    RefusalReason, Reply, Request, Response, Rule, Scan, Setting, Status, Tag, WaitsFor, Watch,
};
pub use base::{Blob, Histogram};
pub use protocol::{ProtocolInfo, protocols};
#[cfg(fuzzing)]
pub use runtime::fuzz;
pub use runtime::{BackupContents, Engine, Session, check_backup, restore};
pub use watch::Watcher;
