//! A cluster of server processes on loopback. Each node gets new ports whenever it starts.

use std::path::PathBuf;
use std::time::Duration;

use sennitdb_proto::v1::cluster_client::ClusterClient;
use sennitdb_proto::v1::*;
use tempfile::TempDir;
use tonic::transport::Channel;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_check_response::ServingStatus;
use tonic_health::pb::health_client::HealthClient;

use crate::access::from;
use crate::harness::{Process, address_in, program};

pub(super) const NAMES: [&str; 3] = ["a", "b", "c"];

pub(super) struct Nodes {
    pub running: Vec<Option<Process>>,
    pub peer_addresses: Vec<String>,
    flags: Vec<String>,
    folder: TempDir,
}

/// Waits for at most about a minute.
pub(super) async fn eventually<T>(mut attempt: impl AsyncFnMut() -> Option<T>) -> T {
    for _ in 0..3000 {
        if let Some(found) = attempt().await {
            return found;
        }
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    panic!("it never happens");
}

impl Nodes {
    /// No node is running yet. All will get these flags, and can read these files.
    pub(super) fn new(flags: &[&str], files: &[(&str, &str)]) -> Self {
        let folder = TempDir::new().unwrap();
        files
            .iter()
            .for_each(|(name, text)| std::fs::write(folder.path().join(name), text).unwrap());
        let flags = flags.iter().map(ToString::to_string).collect();
        Self { running: Vec::new(), peer_addresses: Vec::new(), flags, folder }
    }

    /// Starts three nodes, and founds a cluster on the first.
    pub(super) async fn found(mut self) -> Self {
        (0..3).for_each(|node| self.start(node));
        self.admin(0).await.init(from("admin", InitRequest {})).await.unwrap();
        self.whole().await;
        self
    }

    pub(super) fn data(&self, node: usize) -> PathBuf {
        self.folder.path().join(node.to_string())
    }

    pub(super) fn start(&mut self, node: usize) {
        self.start_as(node, NAMES[node], &self.flags.clone());
    }

    pub(super) fn start_as(&mut self, node: usize, name: &str, flags: &[impl AsRef<str>]) {
        self.running.resize_with(self.running.len().max(node + 1), || None);
        self.peer_addresses.resize(self.running.len(), String::new());
        (self.running[node], self.peer_addresses[node]) = Default::default();
        let log = std::fs::File::create(self.data(node).with_extension("log")).unwrap();
        let mut command = program(self.folder.path());
        command.env("SENNITDB_PEER_LISTEN", "127.0.0.1:0").args([
            "--node",
            name,
            "--log-level=info",
            "--pin-workers=false",
        ]);
        command.args(["--metrics-listen=127.0.0.1:0", "--join", &self.peer_addresses.join(",")]);
        command
            .arg("--data-dir")
            .arg(self.data(node))
            .args(flags.iter().map(AsRef::as_ref))
            .stderr(log);
        self.running[node] = Some(Process::spawn(&mut command));
        self.peer_addresses[node] = self.logged_address(node, "listening for peers");
    }

    pub(super) fn log(&self, node: usize) -> String {
        std::fs::read_to_string(self.data(node).with_extension("log")).unwrap()
    }

    pub(super) fn logged_address(&self, node: usize, words: &str) -> String {
        address_in(self.log(node).lines().find(|line| line.contains(words)).unwrap())
    }

    pub(super) fn node(&self, node: usize) -> &Process {
        self.running[node].as_ref().unwrap()
    }

    pub(super) async fn admin(&self, node: usize) -> ClusterClient<Channel> {
        ClusterClient::new(self.node(node).channel().await)
    }

    pub(super) async fn view(&self, node: usize) -> ListNodesResponse {
        self.admin(node)
            .await
            .list_nodes(from("admin", ListNodesRequest {}))
            .await
            .unwrap()
            .into_inner()
    }

    pub(super) async fn serves(&self, node: usize, service: &str) -> bool {
        let mut health = HealthClient::new(self.node(node).channel().await);
        let reply = health.check(HealthCheckRequest { service: service.into() }).await;
        reply.unwrap().get_ref().status() == ServingStatus::Serving
    }

    /// Waits until those of the first three that run are healthy, and returns the leader.
    pub(super) async fn whole(&self) -> usize {
        eventually(async || {
            let mut leader = None;
            for node in (0..3).filter(|node| self.running[*node].is_some()) {
                self.serves(node, "").await.then_some(())?;
                leader = leader.or(self.serves(node, "leader").await.then_some(node));
            }
            leader
        })
        .await
    }
}
