//! A cluster in this process whose shards have one node each.

use std::time::Duration;

use sennitdb_client::Client;
use sennitdb_server::{Config, Node, Server};
use tempfile::TempDir;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpSocket, TcpStream};

pub(crate) struct Shards {
    /// By shard.
    servers: Vec<Option<Server>>,
    pub addresses: Vec<String>,
    pub folder: TempDir,
    /// For calls, peers and metrics. A node can bind them, and they stay its own while it is down.
    ports: Vec<[TcpSocket; 3]>,
}

impl Shards {
    /// All are healthy, and shard 0 has every key.
    pub(crate) async fn start(count: usize) -> Self {
        let ports = Vec::from_iter((0..count).map(|_| [(); 3].map(|()| reserve())));
        let mut shards = Self {
            servers: (0..count).map(|_| None).collect(),
            addresses: ports.iter().map(|[calls, ..]| address(calls)).collect(),
            folder: TempDir::new().unwrap(),
            ports,
        };
        shards.start_node(0).await;
        Client::connect(&shards.addresses[0]).await.unwrap().init_cluster().await.unwrap();
        for shard in 1..count {
            shards.start_node(shard).await;
        }
        for shard in 0..count {
            let client = shards.through(shard).await;
            eventually(async || client.is_serving().await.unwrap()).await;
        }
        shards
    }

    /// With commas between them.
    pub(crate) fn all(&self) -> String {
        self.addresses.join(",")
    }

    /// A client that knows only this shard.
    pub(crate) async fn through(&self, shard: usize) -> Client {
        Client::connect(&self.addresses[shard]).await.unwrap()
    }

    pub(crate) async fn start_node(&mut self, shard: usize) {
        let name = format!("n{shard}");
        let mut config =
            Config::new(sennitdb_engine::Config::durable(self.folder.path().join(&name)));
        let mut node = Node::new(name);
        let [calls, peers, metrics] = self.ports[shard].each_ref().map(address);
        node.join = vec![address(&self.ports[0][1])];
        (node.peer_listen, node.shard) = (peers, shard as u32);
        (config.listen, config.metrics_listen, config.node) = (calls, Some(metrics), Some(node));
        (config.engine.workers, config.engine.pin_workers) = (1.try_into().unwrap(), false);
        self.servers[shard] = Some(Server::start(config).await.unwrap());
    }

    /// How many packets all nodes have sent to other shards for the sake of transactions.
    pub(crate) async fn transaction_packets(&self) -> u64 {
        let mut total = 0;
        for [.., metrics] in &self.ports {
            let mut stream = TcpStream::connect(address(metrics)).await.unwrap();
            let request = b"GET /metrics HTTP/1.1\r\nhost: node\r\nconnection: close\r\n\r\n";
            stream.write_all(request).await.unwrap();
            let mut page = String::new();
            stream.read_to_string(&mut page).await.unwrap();
            let (_, rest) = page.split_once("shard_packets_total{kind=\"transaction\"} ").unwrap();
            total += rest.lines().next().unwrap().parse::<u64>().unwrap();
        }
        total
    }

    /// How many transactions have committed on several shards.
    pub(crate) fn crossing_commits(&self) -> u64 {
        let replicas = self.servers.iter().flatten().filter_map(Server::replica);
        replicas.map(|replica| replica.traffic().crossing_commits).sum()
    }

    pub(crate) async fn stop(&mut self, shard: usize) {
        self.servers[shard].take().unwrap().shut_down().await.unwrap();
    }
}

fn reserve() -> TcpSocket {
    let socket = TcpSocket::new_v4().unwrap();
    socket.set_reuseaddr(true).unwrap();
    socket.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    socket
}

fn address(socket: &TcpSocket) -> String {
    socket.local_addr().unwrap().to_string()
}

#[track_caller]
pub(crate) fn eventually(mut condition: impl AsyncFnMut() -> bool) -> impl Future<Output = ()> {
    let caller = std::panic::Location::caller();
    async move {
        let waiting = async {
            while !condition().await {
                tokio::time::sleep(Duration::from_millis(10)).await;
            }
        };
        let waited = tokio::time::timeout(Duration::from_secs(60), waiting).await;
        assert!(waited.is_ok(), "the condition at {caller} never came true");
    }
}
