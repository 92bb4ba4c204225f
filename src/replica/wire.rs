//! The packets between nodes, as Protocol Buffers, and their translation to the `raft` crate's types.
//!
//! A later release may add fields, which this one skips. One that needs more than that raises
//! [`VERSION`], and says in its greeting which versions it can speak.

use bytes::Bytes;
use prost::Message;
use raft::eraftpb::{self, EntryType, MessageType};

use super::across::wire::{Gossip, Note, Parcel};
use super::stored::{Entry, Position};

pub(crate) const VERSION: u32 = 1;
/// A node that can speak this one knows of shards. Its packets are still those of the version before.
pub(super) const SHARDS_VERSION: u32 = 2;

#[derive(Clone, PartialEq, Message)]
pub(crate) struct Packet {
    /// The version that it is written in.
    #[prost(uint32, tag = "1")]
    pub version: u32,
    /// 0 from a node that is in none yet.
    #[prost(fixed64, tag = "2")]
    pub cluster: u64,
    #[prost(fixed64, tag = "3")]
    pub from: u64,
    /// Random for each start of the sender.
    #[prost(fixed64, tag = "4")]
    pub run: u64,
    /// The run of the receiver that the sender has accepted, if any. Only a greeting counts without.
    #[prost(fixed64, tag = "5")]
    pub echo: u64,
    /// How many frames the sender's journal has ever synced.
    #[prost(uint64, tag = "6")]
    pub flushes: u64,
    #[prost(oneof = "Body", tags = "7, 8, 9, 10, 11, 12, 13")]
    pub body: Option<Body>,
    #[prost(uint32, tag = "14")]
    pub shard: u32,
    /// The `cluster` of shard 0, if the sender knows it.
    #[prost(fixed64, tag = "15")]
    pub database: u64,
}

#[derive(Clone, PartialEq, prost::Oneof)]
pub(crate) enum Body {
    #[prost(message, tag = "7")]
    Greeting(Greeting),
    #[prost(message, tag = "8")]
    Raft(Raft),
    #[prost(message, tag = "9")]
    Piece(Piece),
    /// Answers a piece. Its `offset` is the one that is wanted next, and it has no `bytes`.
    #[prost(message, tag = "10")]
    Want(Piece),
    /// These three may come from another shard, and need no greeting before them.
    #[prost(message, tag = "11")]
    Parcel(Parcel),
    #[prost(message, tag = "12")]
    Note(Note),
    #[prost(message, tag = "13")]
    Gossip(Gossip),
}

/// Every node sends it to every other several times a second.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Greeting {
    #[prost(string, tag = "1")]
    pub name: String,
    #[prost(string, tag = "2")]
    pub address: String,
    /// The newest version that the sender can speak.
    #[prost(uint32, tag = "3")]
    pub newest_version: u32,
    /// Those that all nodes must agree on, each as `NAME VALUE`.
    #[prost(string, repeated, tag = "4")]
    pub settings: Vec<String>,
    /// What [`Packet::flushes`] was when this run began.
    #[prost(uint64, tag = "5")]
    pub flushes_at_start: u64,
    /// It is in no cluster, and has a single server's data.
    #[prost(bool, tag = "6")]
    pub has_own_data: bool,
    /// It answers a greeting, and is not answered in turn.
    #[prost(bool, tag = "7")]
    pub is_answer: bool,
    /// About the run that [`Packet::echo`] names.
    #[prost(enumeration = "Verdict", tag = "8")]
    pub verdict: i32,
    /// The peer address of its leader, if it has one.
    #[prost(string, tag = "9")]
    pub leader: String,
    #[prost(uint64, tag = "10")]
    pub term: u64,
    /// The last term in which it has led during this run.
    #[prost(uint64, tag = "11")]
    pub led_term: u64,
    /// The end of its log.
    #[prost(message, required, tag = "12")]
    pub last: Position,
    /// The last entry in its store.
    #[prost(message, required, tag = "13")]
    pub applied: Position,
    #[prost(bool, tag = "14")]
    pub is_healthy: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, prost::Enumeration)]
pub(crate) enum Verdict {
    None = 0,
    /// The receiver's folder lacks what it has told the sender.
    Forgetful = 1,
    Removed = 2,
    NameTaken = 3,
    ClusterFull = 4,
}

/// A part of a checkpoint's file.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Piece {
    #[prost(message, required, tag = "1")]
    pub position: Position,
    /// Of the whole file.
    #[prost(uint64, tag = "2")]
    pub size: u64,
    #[prost(uint64, tag = "3")]
    pub offset: u64,
    #[prost(bytes = "bytes", tag = "4")]
    pub bytes: Bytes,
}

/// The fields of the `raft` crate's message that are in use. That crate's own decoder can be made to
/// overflow the stack (RUSTSEC-2024-0437), so it is never given a peer's bytes.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Raft {
    #[prost(int32, tag = "1")]
    pub kind: i32,
    #[prost(uint64, tag = "2")]
    pub term: u64,
    /// With `log_term`, also the position of a snapshot, whose file has been sent ahead.
    #[prost(uint64, tag = "3")]
    pub index: u64,
    #[prost(uint64, tag = "4")]
    pub log_term: u64,
    #[prost(message, repeated, tag = "5")]
    pub entries: Vec<Entry>,
    #[prost(uint64, tag = "6")]
    pub commit: u64,
    #[prost(uint64, tag = "7")]
    pub commit_term: u64,
    #[prost(bool, tag = "8")]
    pub reject: bool,
    #[prost(uint64, tag = "9")]
    pub reject_hint: u64,
    #[prost(bytes = "bytes", tag = "10")]
    pub context: Bytes,
}

/// No other kind is taken from a peer. In particular, no proposal is ever forwarded.
const KINDS: [MessageType; 10] = [
    MessageType::MsgAppend,
    MessageType::MsgAppendResponse,
    MessageType::MsgHeartbeat,
    MessageType::MsgHeartbeatResponse,
    MessageType::MsgRequestPreVote,
    MessageType::MsgRequestPreVoteResponse,
    MessageType::MsgRequestVote,
    MessageType::MsgRequestVoteResponse,
    MessageType::MsgSnapshot,
    MessageType::MsgTimeoutNow,
];

impl Raft {
    pub(super) fn of(message: &eraftpb::Message) -> Self {
        let snapshot = message.snapshot.as_ref().map(eraftpb::Snapshot::get_metadata);
        Self {
            kind: message.msg_type as i32,
            term: message.term,
            index: snapshot.map_or(message.index, |it| it.index),
            log_term: snapshot.map_or(message.log_term, |it| it.term),
            entries: message.entries.iter().map(Entry::of).collect(),
            commit: message.commit,
            commit_term: message.commit_term,
            reject: message.reject,
            reject_hint: message.reject_hint,
            context: message.context.clone(),
        }
    }

    /// `None` if it is malformed.
    pub(super) fn to_raft(&self, from: u64, to: u64) -> Option<eraftpb::Message> {
        let msg_type = KINDS.into_iter().find(|kind| *kind as i32 == self.kind)?;
        let follows = |(entry, place): (&Entry, u64)| {
            self.index.checked_add(place) == Some(entry.index) && entry.term <= self.term
        };
        (self.term > 0 && self.entries.iter().zip(1..).all(follows)).then(|| eraftpb::Message {
            msg_type,
            from,
            to,
            term: self.term,
            index: self.index,
            log_term: self.log_term,
            entries: self.entries.iter().map(Entry::to_raft).collect(),
            commit: self.commit,
            commit_term: self.commit_term,
            reject: self.reject,
            reject_hint: self.reject_hint,
            context: self.context.clone(),
            ..eraftpb::Message::default()
        })
    }
}

/// What the `raft` crate has no field for rides in its entry's `context`.
impl Entry {
    pub(super) fn of(entry: &eraftpb::Entry) -> Self {
        let rest = Self::decode(&*entry.context).expect("only `to_raft` fills in a context");
        // The crate keeps its own description of a change in `data`.
        let records = if rest.change.is_some() { Bytes::new() } else { entry.data.clone() };
        Self { index: entry.index, term: entry.term, records, ..rest }
    }

    pub(super) fn to_raft(&self) -> eraftpb::Entry {
        let rest = Self { index: 0, term: 0, records: Bytes::new(), ..self.clone() };
        eraftpb::Entry {
            entry_type: match self.change {
                Some(_) => EntryType::EntryConfChange,
                None => EntryType::EntryNormal,
            },
            index: self.index,
            term: self.term,
            data: self.records.clone(),
            context: rest.encode_to_vec().into(),
            ..eraftpb::Entry::default()
        }
    }
}

impl Body {
    pub(super) fn is_across(&self) -> bool {
        matches!(self, Self::Parcel(_) | Self::Note(_) | Self::Gossip(_))
    }
}
