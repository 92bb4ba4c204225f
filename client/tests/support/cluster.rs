//! A cluster of three nodes in this process.

use std::time::Duration;

use sennitdb_client::{Client, NodeRole};
use sennitdb_server::{Config, Node, Server};
use tempfile::TempDir;

pub(crate) const NAMES: [&str; 3] = ["a", "b", "c"];

pub(crate) struct Cluster {
    pub servers: [Option<Server>; 3],
    /// With commas between them.
    pub addresses: String,
    pub folder: TempDir,
}

impl Cluster {
    /// The nodes are running, and have not been told to found a cluster.
    pub(crate) async fn unfounded() -> Self {
        let mut cluster = Self {
            servers: Default::default(),
            addresses: String::new(),
            folder: TempDir::new().unwrap(),
        };
        for node in 0..3 {
            cluster.start_at(node, "127.0.0.1:0").await;
        }
        let addresses = cluster.servers.iter().flatten().map(|server| server.address().to_string());
        cluster.addresses = Vec::from_iter(addresses).join(",");
        cluster
    }

    pub(crate) async fn start() -> (Self, Client) {
        let cluster = Self::unfounded().await;
        let client = Client::connect(&cluster.addresses).await.unwrap();
        client.init_cluster().await.unwrap();
        cluster.whole().await;
        (cluster, client)
    }

    pub(crate) fn address(&self, node: usize) -> String {
        self.addresses.split(',').nth(node).unwrap().into()
    }

    pub(crate) async fn start_at(&mut self, number: usize, address: &str) {
        let mut config =
            Config::new(sennitdb_engine::Config::durable(self.folder.path().join(NAMES[number])));
        let mut node = Node::new(NAMES[number]);
        node.peer_listen = "127.0.0.1:0".into();
        node.join = self
            .servers
            .iter()
            .flatten()
            .filter_map(|it| it.peer_address().map(Into::into))
            .collect();
        (config.listen, config.node, config.engine.pin_workers) =
            (address.into(), Some(node), false);
        self.servers[number] = Some(Server::start(config).await.unwrap());
    }

    pub(crate) async fn stop(&mut self, node: usize) {
        self.servers[node].take().unwrap().shut_down().await.unwrap();
    }

    /// Waits until all three are healthy, and returns the leader.
    pub(crate) async fn whole(&self) -> usize {
        for node in 0..3 {
            let client = Client::connect(&self.address(node)).await.unwrap();
            for attempt in 0.. {
                assert!(attempt < 3000, "{:?}", client.cluster_status().await);
                if client.is_serving().await.unwrap() {
                    break;
                }
                tokio::time::sleep(Duration::from_millis(20)).await;
            }
        }
        let nodes =
            Client::connect(&self.addresses).await.unwrap().cluster_status().await.unwrap().nodes;
        nodes.iter().position(|node| node.role() == NodeRole::Leader).unwrap()
    }
}
