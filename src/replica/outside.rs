//! What a replica needs from the server around it, and what it tells that server.

use std::str::FromStr;
use std::time::Duration;

use bytes::Bytes;

use crate::api::{Config, Error};
use crate::base::Blob;
use crate::shard::{FIRST_SHARD, MOST_SHARDS, ShardId};

const NAME_BYTES: usize = 63;
/// A transaction's record travels in one gRPC message, which cannot pass 4 GiB.
const MOST_TRANSACTION_BYTES: usize = 512 << 20;
/// Replies wait for their epoch, and a leader that hands over waits only so long for them.
const LONGEST_EPOCH: Duration = Duration::from_secs(5);

/// Who a node is, and whom it looks for.
#[derive(Clone, Debug)]
pub struct NodeConfig {
    /// Unique in the cluster.
    pub name: String,
    /// Where the other nodes reach it.
    pub address: String,
    /// The addresses of some nodes, which may include its own and those of nodes that are down.
    pub join: Vec<String>,
    /// Those of the server's settings that all nodes must share, each as a name and a value.
    pub settings: Vec<String>,
    /// Its place among the shards.
    pub sharding: ShardConfig,
}

/// Which shard a node is a replica of, and how commits over several shards become durable.
#[derive(Clone, Copy, Debug, Default)]
pub struct ShardConfig {
    /// The shard.
    pub shard: ShardId,
    /// It must be the same on all nodes.
    pub commit: CommitMode,
    /// The least length of an epoch. With `None`, one ends as soon as the last is decided.
    pub epoch: Option<Duration>,
}

/// Which commits roll back when a shard fails.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum CommitMode {
    /// Those that have to do with it, directly or not.
    #[default]
    Multi,
    /// All of the epoch, on all shards.
    Epoch,
}

impl CommitMode {
    /// The name that the server's `--commit` flag takes.
    pub fn name(self) -> &'static str {
        match self {
            Self::Multi => "multi",
            Self::Epoch => "epoch",
        }
    }
}

impl FromStr for CommitMode {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self, Error> {
        let found = [Self::Multi, Self::Epoch].into_iter().find(|mode| mode.name() == name);
        found.ok_or_else(|| Error::invalid(format!("{name:?} is neither multi nor epoch")))
    }
}

impl NodeConfig {
    pub(crate) fn check(&self, config: &Config) -> Result<(), Error> {
        if !is_name(&self.name) {
            return Err(Error::invalid(format!(
                "the node's name {:?} must be 1 to {NAME_BYTES} letters, digits, dots, dashes or \
                 underscores",
                self.name
            )));
        }
        if config.durability != crate::api::Durability::Sync {
            return Err(Error::invalid(format!(
                "a node of a cluster cannot have durability {}: it must remember what it has \
                 acknowledged",
                config.durability.name()
            )));
        }
        if config.limits.transaction_bytes > MOST_TRANSACTION_BYTES {
            return Err(Error::invalid("in a cluster, max-transaction-size is at most 512 MiB"));
        }
        let ShardConfig { shard, epoch, .. } = self.sharding;
        if shard >= MOST_SHARDS {
            let why = format!("there is no shard {shard}; their numbers are below {MOST_SHARDS}");
            return Err(Error::invalid(why));
        }
        if epoch.is_some_and(|epoch| epoch > LONGEST_EPOCH) {
            return Err(Error::invalid("an epoch lasts at most 5s"));
        }
        if shard != FIRST_SHARD && !crate::protocol::find(config)?.spans_shards {
            let able = crate::protocol::protocols().iter().filter(|it| it.spans_shards);
            return Err(Error::invalid(format!(
                "the protocol {} cannot span shards; those that can are {}",
                config.protocol,
                Vec::from_iter(able.map(|it| it.name)).join(", ")
            )));
        }
        Ok(())
    }
}

pub(super) fn is_name(name: &str) -> bool {
    (1..=NAME_BYTES).contains(&name.len())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"._-".contains(&byte))
}

/// No packet between nodes with these settings is larger. A record of very short keys is about five
/// times as large as they are.
pub fn largest_packet(config: &Config) -> usize {
    config.limits.transaction_bytes.saturating_mul(6).saturating_add(64 << 20)
}

/// The way out of a replica. Its methods are called under the replica's lock, so they must neither
/// block nor call the replica.
pub trait Network: Send + Sync {
    /// Has a packet handed to [`Replica::receive`](super::Replica::receive) at the address. It may
    /// be lost, late or repeated.
    fn send(&self, address: &str, lane: Lane, packet: Bytes);

    /// Tells of a change in where calls should go.
    fn announce(&self, standing: &Standing);
}

/// Packets of different lanes must not wait for each other.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Lane {
    /// Heartbeats, votes and acknowledgements, all of which are small.
    Control,
    /// Entries and pieces of checkpoints.
    Bulk,
}

/// What a node can do for its clients.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    /// Where their calls go.
    pub route: Route,
    /// It has a leader, votes, and has caught up. Another node can be restarted once this holds.
    pub is_healthy: bool,
}

/// Where transactions run.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub enum Route {
    /// No leader is known, or it is not ready.
    #[default]
    Nowhere,
    /// This node leads.
    Here,
    /// The node with this peer address leads.
    There(String),
}

/// The cluster as one node sees it.
#[derive(Clone, Debug, Default)]
pub struct ClusterStatus {
    /// 0 until the node is part of a cluster.
    pub cluster: u64,
    /// The name of the node that reports.
    pub node: String,
    /// That node's shard.
    pub shard: ShardId,
    /// Raft's count of elections in that shard.
    pub term: u64,
    /// The members, by shard and name.
    pub nodes: Vec<NodeStatus>,
    /// In order.
    pub shards: Vec<ShardStatus>,
    /// Why calls cannot be served, if they cannot.
    pub outage: Option<String>,
    /// Waiting a few seconds is unlikely to end the outage.
    pub is_lasting: bool,
    /// The nodes that have been refused of late, each with the cause.
    pub refusals: Vec<String>,
}

/// One shard. The figures may be a second old, and are the last known if it cannot be reached.
#[derive(Clone, Debug)]
pub struct ShardStatus {
    /// Its number.
    pub shard: ShardId,
    /// What it owns, each as its first key and the key after it, which is empty for no bound.
    pub ranges: Vec<(Blob, Blob)>,
    /// How many keys it has.
    pub keys: u64,
    /// The memory that they take.
    pub data_bytes: u64,
    /// A key that has about half of them before it.
    pub middle_key: Option<Blob>,
}

/// What a node has had to do with other shards since it started.
#[derive(Clone, Copy, Debug, Default)]
pub struct Traffic {
    /// The commits over several shards whose home it was.
    pub crossing_commits: u64,
    /// The packets that it has sent with transactions' calls, answers, votes and decisions.
    pub transaction_packets: u64,
    /// Those with reports and rulings on epochs.
    pub epoch_packets: u64,
    /// All others: acknowledgements, signs of life, and news of leaders.
    pub upkeep_packets: u64,
    /// The epochs that have committed on its shard while it led.
    pub committed_epochs: u64,
    /// How often it has rolled epochs back.
    pub rolled_back_epochs: u64,
}

/// One member.
#[derive(Clone, Debug)]
pub struct NodeStatus {
    /// Its name.
    pub name: String,
    /// Its shard.
    pub shard: ShardId,
    /// Its peer address.
    pub address: String,
    /// What it does.
    pub role: Role,
    /// The number of the last commit in its store, when it was last heard from.
    pub commits: u64,
}

/// What a member does.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Role {
    /// It runs the transactions.
    Leader,
    /// It keeps a copy, and votes.
    Follower,
    /// It is catching up, and does not vote yet.
    Learner,
    /// It has not been heard from of late.
    Unreachable,
}
