//! What a replica writes to its files, as Protocol Buffers. `docs/storage.md` has the files.
//!
//! Entries travel between nodes in the same form. A tag is never given another meaning.

use bytes::Bytes;
use prost::Message;

use super::across::facts::Facts;

/// A place in the log: just after one entry.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub(crate) struct Position {
    #[prost(uint64, tag = "1")]
    pub index: u64,
    #[prost(uint64, tag = "2")]
    pub term: u64,
    /// The number of the last commit up to there.
    #[prost(uint64, tag = "3")]
    pub lsn: u64,
}

/// An entry of the Raft log: a group commit, a change of members, or a new leader's empty first.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Entry {
    #[prost(uint64, tag = "1")]
    pub index: u64,
    #[prost(uint64, tag = "2")]
    pub term: u64,
    /// As in [`Position`]. Until it is in a journal, an entry without records has 0.
    #[prost(uint64, tag = "3")]
    pub lsn: u64,
    /// Encoded as in a single server's log.
    #[prost(bytes = "bytes", tag = "4")]
    pub records: Bytes,
    #[prost(oneof = "Change", tags = "5, 6")]
    pub change: Option<Change>,
    /// That of each record, or 0 for one that is not provisional. Empty if none is.
    #[prost(uint64, repeated, tag = "7")]
    pub epochs: Vec<u64>,
    #[prost(message, optional, boxed, tag = "8")]
    pub facts: Option<Box<Facts>>,
}

impl Entry {
    pub(crate) fn position(&self) -> Position {
        Position { index: self.index, term: self.term, lsn: self.lsn }
    }

    /// About how much memory it takes.
    pub(super) fn weight(&self) -> usize {
        self.records.len() + size_of::<Self>()
    }
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub(crate) enum Change {
    /// Adds a member, or replaces the one with its id.
    #[prost(message, tag = "5")]
    Put(Member),
    #[prost(uint64, tag = "6")]
    Remove(u64),
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Member {
    /// Random. A node that has lost its folder comes back under the same name with another id.
    #[prost(uint64, tag = "1")]
    pub id: u64,
    #[prost(string, tag = "2")]
    pub name: String,
    #[prost(string, tag = "3")]
    pub address: String,
    #[prost(bool, tag = "4")]
    pub is_voter: bool,
}

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Members {
    #[prost(message, repeated, tag = "1")]
    pub present: Vec<Member>,
    /// The ids of the last members to be removed, which are not let in again.
    #[prost(uint64, repeated, tag = "2")]
    pub departed: Vec<u64>,
}

/// What a node must remember beside its entries.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub(crate) struct State {
    #[prost(fixed64, tag = "1")]
    pub cluster: u64,
    #[prost(fixed64, tag = "2")]
    pub id: u64,
    #[prost(uint64, tag = "3")]
    pub term: u64,
    #[prost(fixed64, tag = "4")]
    pub vote: u64,
    /// The index of an entry that is known to be committed.
    #[prost(uint64, tag = "5")]
    pub commit: u64,
    /// See [`Doubt`](super::node::Doubt).
    #[prost(bool, tag = "6")]
    pub has_doubt: bool,
    #[prost(uint32, tag = "7")]
    pub shard: u32,
    /// On the other shards, the `cluster` of shard 0. Their own is that of their Raft group.
    #[prost(fixed64, tag = "8")]
    pub database: u64,
}

/// The payload of one frame of the journal.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Frame {
    #[prost(message, required, tag = "1")]
    pub state: State,
    /// The log goes on from here. If that is not where it had got to, all before is void.
    #[prost(message, optional, tag = "2")]
    pub follows: Option<Position>,
    /// One whose index is taken replaces that entry and all after it.
    #[prost(message, repeated, tag = "3")]
    pub entries: Vec<Entry>,
}

/// The last frame of a checkpoint.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Summary {
    #[prost(fixed64, tag = "1")]
    pub cluster: u64,
    /// The checkpoint is the state after this entry.
    #[prost(message, required, tag = "2")]
    pub position: Position,
    #[prost(message, required, tag = "3")]
    pub members: Members,
    /// The log's [`Identity`](crate::log::Identity), which is the same on all nodes.
    #[prost(bytes = "vec", tag = "4")]
    pub identity: Vec<u8>,
    #[prost(message, optional, tag = "5")]
    pub facts: Option<Facts>,
}
