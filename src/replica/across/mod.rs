//! What a node does with the nodes of other shards. Each shard is a Raft group of its own.
//!
//! | between                          | passes                               | see             |
//! | -------------------------------- | ------------------------------------ | --------------- |
//! | the leaders of any two shards    | the letters of transactions          | [`links`]       |
//! | each leader and that of shard 0  | reports and rulings on epochs        | [`coordinator`] |
//! | any node and the one above it    | who leads which shard, and the map   | [`directory`]   |
//!
//! What must outlast a leader goes through the Raft log, as [`facts`].

pub(super) mod coordinator;
pub(super) mod directory;
pub(super) mod facts;
pub(super) mod links;
pub(crate) mod wire;

/// A shard that has been silent for this long is given up on. An election takes less.
const LOST_TICKS: u64 = 40;
