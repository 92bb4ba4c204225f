//! The settings that make the server a node of a cluster.

use std::path::PathBuf;

use clap::Args;
use sennitdb_server::Node;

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
}

impl NodeSettings {
    /// A server that was meant to be a node must not start as a second database.
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        let is_meant =
            [&self.peer_listen, &self.peer_advertise, &self.join].iter().any(|it| it.is_some())
                || self.cluster_secret_file.is_some();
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
        Some(node)
    }
}
