//! The settings that make the server a node of a cluster.

use std::path::PathBuf;
use std::time::Duration;

use clap::Args;
use clap::builder::{PossibleValue, PossibleValuesParser, TypedValueParser};
use sennitdb_engine::replica::MOST_SHARDS;
use sennitdb_server::{CommitMode, Node};

const CLUSTER: &str = "Cluster";

#[derive(Args, Debug)]
pub(crate) struct NodeSettings {
    /// Makes the server a node of a cluster, under this name
    #[arg(long, value_name = "NAME", help_heading = CLUSTER)]
    node: Option<String>,
    /// The address to listen on for the other nodes [default: 127.0.0.1:7743]
    #[arg(long, value_name = "HOST:PORT", help_heading = CLUSTER)]
    peer_listen: Option<String>,
    /// The address at which they reach it [default: that of --peer-listen, with NAME for 0.0.0.0]
    #[arg(long, value_name = "HOST:PORT", help_heading = CLUSTER)]
    peer_advertise: Option<String>,
    /// The peer addresses of the nodes; they may include this one's, and some may be down
    #[arg(long, value_name = "HOST:PORT,...", help_heading = CLUSTER)]
    join: Option<String>,
    /// A file with the secret that all nodes share; only a cluster on loopback may go without
    #[arg(long, value_name = "FILE", help_heading = CLUSTER)]
    cluster_secret_file: Option<PathBuf>,
    /// The shard that this node is a replica of [default: 0]
    #[arg(long, value_name = "N", value_parser = shard, help_heading = CLUSTER)]
    shard: Option<u32>,
    /// Which commits roll back when a shard fails; the same on all nodes [default: multi]
    #[arg(long, value_name = "MODE", value_parser = commit(), help_heading = CLUSTER)]
    commit: Option<CommitMode>,
    /// The least length of an epoch; with auto, one ends once the last is decided [default: auto]
    #[arg(long, value_name = "auto|TIME", value_parser = epoch, help_heading = CLUSTER)]
    epoch: Option<Epoch>,
}

/// `None` is `auto`.
#[derive(Clone, Copy, Debug)]
struct Epoch(Option<Duration>);

impl NodeSettings {
    /// A server that was meant to be a node must not start as a second database.
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        let is_meant =
            [&self.peer_listen, &self.peer_advertise, &self.join].iter().any(|it| it.is_some())
                || self.cluster_secret_file.is_some()
                || self.shard.is_some()
                || self.commit.is_some()
                || self.epoch.is_some();
        let why = "the settings of a cluster need --node, with a name for this node";
        (self.node.is_some() || !is_meant).then_some(()).ok_or(why)
    }

    pub(crate) fn node(&self) -> Option<Node> {
        let mut node = Node::new(self.node.as_ref()?);
        node.peer_listen = self.peer_listen.clone().unwrap_or(node.peer_listen);
        node.peer_advertise.clone_from(&self.peer_advertise);
        let addresses = self.join.iter().flat_map(|list| list.split(',')).map(str::trim);
        node.join = addresses.filter(|address| !address.is_empty()).map(String::from).collect();
        node.secret_file.clone_from(&self.cluster_secret_file);
        node.shard = self.shard.unwrap_or(node.shard);
        node.commit = self.commit.unwrap_or(node.commit);
        node.epoch = self.epoch.map_or(node.epoch, |epoch| epoch.0);
        Some(node)
    }
}

fn shard(text: &str) -> Result<u32, String> {
    let shard = text.parse().ok().filter(|shard| *shard < MOST_SHARDS);
    shard.ok_or_else(|| format!("expected a number from 0 to {}", MOST_SHARDS - 1))
}

fn commit() -> impl TypedValueParser<Value = CommitMode> {
    let modes = [
        (CommitMode::Multi, "those that have to do with that shard, directly or not"),
        (CommitMode::Epoch, "all of the epoch, on all shards"),
    ];
    PossibleValuesParser::new(modes.map(|(mode, help)| PossibleValue::new(mode.name()).help(help)))
        .try_map(|name| name.parse::<CommitMode>())
}

fn epoch(text: &str) -> Result<Epoch, &'static str> {
    match humantime::parse_duration(text) {
        _ if text == "auto" => Ok(Epoch(None)),
        Ok(time) if !time.is_zero() => Ok(Epoch(Some(time))),
        _ => Err("expected auto, or a time above zero, such as 10ms"),
    }
}
