//! A replica: one of several servers that are one database, kept in step by Raft.
//!
//! Consensus is TiKV's `raft` crate. The leader runs transactions as a single server does, and each
//! group commit becomes an entry of the Raft log. A commit is *settled* once a majority has flushed
//! it. Followers apply settled entries to their stores, and run no transaction that writes.
//!
//! ```text
//! workers ─▶ log ─▶ ┌──────┐ ◀─ packets ─▶ the other nodes
//! replies ◀──────── │ node │ ─▶ writer  ─▶ journal       entries and votes, one flush a batch
//!          ticks ─▶ └──────┘ ─▶ applier ─▶ store         while it follows, and to roll back
//!                            ─▶ courier ─▶ files         old entries and checkpoints, for laggards
//! ```
//!
//! The `Node` decides everything and never touches a disk, a socket or a clock, so a
//! slow disk holds up no heartbeat. The other three are step machines with a queue each. A
//! [`Replica`] gives them threads, and the simulator steps them by hand.
//!
//! A cluster may have several such groups, each of which is a shard. The `across` module has what
//! passes between them.
//!
//! # Invariants
//!
//! 1. Records are proposed only in the term in which they were made, in order and without gaps.
//! 2. No verdict leaves the leader before a majority has confirmed its lead *after* the verdict was
//!    reached. An entry that commits is such a proof. Failing that, a read index is.
//! 3. A node runs transactions only while its store equals its whole log, and all of that is
//!    committed. One that stops leading first rolls its store back to the last settled record.
//! 4. A checkpoint is exactly the state after one committed entry.
//! 5. A node that has forgotten what it told a peer does not vote under its old id.
//!
//! This module is public only for the `sennitdb-server` crate, and may change in any release.

pub(crate) mod across;
mod applier;
mod assemble;
mod checkpoint;
mod courier;
mod folder;
mod journal;
mod log;
mod members;
pub(crate) mod node;
mod outside;
mod parts;
mod queue;
mod salvage;
mod storage;
pub(crate) mod stored;
mod threads;
pub(crate) mod wire;
mod writer;

pub use crate::shard::{FIRST_SHARD, MOST_SHARDS, Map, ShardId, split_keeper};
pub use crate::watch::{Leg, LegWatcher, Merger, Report, Shards};
pub use outside::{
    ClusterStatus, CommitMode, Lane, Network, NodeConfig, NodeStatus, Role, Route, ShardConfig,
    ShardStatus, Standing, Traffic, largest_packet,
};
pub use salvage::salvage;
pub use threads::Replica;
#[cfg(all(test, not(feature = "race-tests")))]
pub(crate) use {
    applier::Applier,
    assemble::Assembly,
    checkpoint::{Checkpoint, found},
    courier::Courier,
    parts::{Guard, Parts},
    salvage::salvage_on,
    writer::Writer,
};
