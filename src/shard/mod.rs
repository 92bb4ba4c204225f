//! What a shard knows of the others: who owns which keys, what they say to each other about a
//! transaction, and which commits are still in doubt. A single server has none of this.
//!
//! The shard on which a transaction begins is its *home*. For each other shard that it needs, the
//! home opens a *surrogate* there, and sends it [letters](Letter). Its commit has two layers, from
//! Waudby, "High Performance Concurrency Control and Commit Protocols in OLTP Databases":
//!
//! ```text
//! home        read ─▶ write, VALIDATE ─▶ decide ─▶ log ┐
//! surrogate    └──────── VERIFIED ─┘      └──────▶ log ┤    in memory: section 3.6
//!                                                      ▼
//! shard 0                         reports ─▶ ruling on the epoch ─▶ reply    durable: chapter 6
//! ```
//!
//! The decision in memory frees the transaction's keys at once. Its log records are *provisional*
//! until shard 0 has ruled on their epoch, and so is every commit that builds on them.
//!
//! # Invariants
//!
//! 1. All parts of a transaction commit with one timestamp, which is later than that of everything
//!    that any of them read or overwrote. No conflicting commit comes between a vote and the decision.
//! 2. All parts log their records in one epoch, which is no earlier than that of anything they read.
//! 3. Nobody hears of a commit, or of anything that depends on it, while it is provisional.
//! 4. A surrogate may abort at any moment, even after its vote. The [`Ledger`] then shows that a part
//!    is missing, and the epoch is rolled back.
//! 5. A commit takes effect on a shard only if that has owned its keys since it first touched them.

mod ledger;
mod letter;
mod map;
mod placement;
mod split;
mod touched;
mod wire;

use std::sync::atomic::{AtomicBool, AtomicU64};

use parking_lot::Mutex;

pub(crate) use ledger::{Epoch, Ledger, Tally, Ticket};
pub(crate) use letter::{
    Answer, Ask, Body, Decision, Letter, LinkId, Opening, PartId, Post, Rank, Vote,
};
pub(crate) use map::Handover;
pub use map::{MOST_SHARDS, Map, ShardId};
pub(crate) use placement::{Placement, View};
pub use split::split_keeper;
pub(crate) use split::{Extent, extents, idempotency_key, keeper, merge, merge_sums, split};
pub(crate) use touched::Touched;

use crate::api::Error;

/// The shard that keeps the map, and rules on the epochs.
pub const FIRST_SHARD: ShardId = 0;

pub(crate) const RANGE_MOVED: &str = "range-moved";
pub(crate) const SHARD_LOST: &str = "shard-lost";
pub(crate) const EPOCH_ROLLED_BACK: &str = "epoch-rolled-back";
pub(crate) const SNAPSHOT_MOVED: &str = "snapshot-moved";
pub(crate) const WOUNDED: &str = "wounded";

/// What the workers of a shard share with its node.
pub(crate) struct Sharding {
    pub placement: Placement,
    pub ledger: Mutex<Ledger>,
    /// Every commit is provisional, even one that has nothing to do with other shards.
    pub doubts_all: AtomicBool,
    /// The transactions with a home here that have committed on several shards.
    pub crossings: AtomicU64,
    #[cfg(test)]
    pub omitted: Mutex<Option<Guard>>,
}

/// A safeguard that a test can take out, to see that the simulator then finds a fault.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Guard {
    /// All parts of a reader go by one time.
    AgreedSnapshot,
    /// A writer waits for a predecessor that has voted.
    VotesStand,
    /// An epoch commits only if no part of its transactions is missing.
    Tallies,
    /// Where deadlocks are likely, parts vote in the order of their shards.
    VotesInOrder,
}

impl Sharding {
    pub(crate) fn new(shard: ShardId) -> Self {
        Self {
            placement: Placement::new(shard),
            ledger: Mutex::default(),
            doubts_all: AtomicBool::new(false),
            crossings: AtomicU64::new(0),
            #[cfg(test)]
            omitted: Mutex::default(),
        }
    }

    #[cfg(test)]
    pub(crate) fn has(&self, guard: Guard) -> bool {
        *self.omitted.lock() != Some(guard)
    }

    #[cfg(not(test))]
    pub(crate) fn has(&self, _: Guard) -> bool {
        true
    }
}

pub(crate) fn range_moved() -> Error {
    let why = "keys that the transaction uses are moving to another shard, or have just moved";
    Error::aborted_without_key(RANGE_MOVED, why)
}

pub(crate) fn shard_lost(shard: ShardId) -> Error {
    let why = format!(
        "the transaction needs shard {shard}, which cannot be reached or has changed its leader"
    );
    Error::aborted_without_key(SHARD_LOST, &why)
}

pub(crate) fn epoch_rolled_back() -> Error {
    let why = "the transaction was rolled back with its epoch, because a shard failed meanwhile";
    Error::aborted_without_key(EPOCH_ROLLED_BACK, why)
}
