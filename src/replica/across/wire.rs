//! The packets between shards, as Protocol Buffers.

use bytes::Bytes;
use prost::Message;

use super::facts::Charter;

/// Letters on one link. It may have none, and then only acknowledges or shows that its sender lives.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Parcel {
    #[prost(uint64, tag = "1")]
    pub link: u64,
    #[prost(bool, tag = "2")]
    pub is_from_home: bool,
    /// That of the surrogates' leader. With 0, the home asks for it.
    #[prost(uint64, tag = "3")]
    pub term: u64,
    /// How many letters the sender has sent before these, and how many it has received.
    #[prost(uint64, tag = "4")]
    pub first: u64,
    #[prost(uint64, tag = "5")]
    pub received: u64,
    #[prost(bytes = "bytes", repeated, tag = "6")]
    pub letters: Vec<Bytes>,
    /// The sender does not have this link, or not any more.
    #[prost(bool, tag = "7")]
    pub is_reset: bool,
    /// The sender's.
    #[prost(string, tag = "8")]
    pub address: String,
}

/// A word about an epoch, between a shard's leader and the coordinator.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Note {
    #[prost(enumeration = "NoteKind", tag = "1")]
    pub kind: i32,
    #[prost(uint64, tag = "2")]
    pub epoch: u64,
    /// In a ruling, the shard's last epoch that has committed.
    #[prost(uint64, tag = "3")]
    pub committed: u64,
    /// In a report.
    #[prost(message, repeated, tag = "4")]
    pub tally: Vec<Dealings>,
    /// The sender's.
    #[prost(uint64, tag = "5")]
    pub term: u64,
    #[prost(string, tag = "6")]
    pub address: String,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub(crate) enum NoteKind {
    /// The shard is still working towards its report.
    Busy = 0,
    /// All its records of the epoch are durable. This is the thesis's `PREPARE-ACK`.
    Report = 1,
    /// It has nothing in the epoch.
    Absent = 2,
    /// It will report no epoch up to this one, and wants to know what became of them.
    Resign = 3,
    /// From the coordinator, which misses the shard's report. This is the thesis's `PREPARE`.
    Call = 4,
    /// From the coordinator: all the shard's epochs up to this one are decided.
    Ruling = 5,
}

/// One line of a [`Tally`](crate::shard::Tally).
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Dealings {
    #[prost(uint32, tag = "1")]
    pub home: u32,
    #[prost(uint32, tag = "2")]
    pub surrogate: u32,
    #[prost(uint64, tag = "3")]
    pub link: u64,
    #[prost(uint64, tag = "4")]
    pub transactions: u64,
}

/// What a node knows of the shards.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Gossip {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub address: String,
    /// As in a greeting.
    #[prost(string, repeated, tag = "3")]
    pub settings: Vec<String>,
    #[prost(bool, tag = "4")]
    pub is_answer: bool,
    /// The sender is empty, and could found its shard.
    #[prost(bool, tag = "5")]
    pub wants_charter: bool,
    #[prost(message, repeated, tag = "6")]
    pub bulletins: Vec<Bulletin>,
    #[prost(message, repeated, tag = "7")]
    pub charters: Vec<Charter>,
    /// The newest that is settled.
    #[prost(bytes = "vec", tag = "8")]
    pub map: Vec<u8>,
}

/// A shard as its leader sees it.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Bulletin {
    #[prost(uint32, tag = "1")]
    pub shard: u32,
    #[prost(fixed64, tag = "2")]
    pub group: u64,
    /// The later of two has the higher term, or else the higher serial number.
    #[prost(uint64, tag = "3")]
    pub term: u64,
    #[prost(uint64, tag = "4")]
    pub serial: u64,
    /// Its peer address.
    #[prost(string, tag = "5")]
    pub leader: String,
    #[prost(message, repeated, tag = "6")]
    pub nodes: Vec<Listed>,
    #[prost(uint64, tag = "7")]
    pub keys: u64,
    #[prost(uint64, tag = "8")]
    pub data_bytes: u64,
    /// Empty if it has too few keys.
    #[prost(bytes = "vec", tag = "9")]
    pub middle_key: Vec<u8>,
}

/// A node in a bulletin or a charter.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Listed {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub address: String,
    /// Unreachable, leader, follower or learner, from 0 on.
    #[prost(uint32, tag = "3")]
    pub role: u32,
    #[prost(uint64, tag = "4")]
    pub commits: u64,
}
