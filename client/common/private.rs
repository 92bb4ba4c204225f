//! A server or a cluster of a run's own, on loopback ports and with threads in this process.

use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use sennitdb_client::{Client, NodeRole};
use sennitdb_server::{Node, Server};
use tempfile::TempDir;
use tokio::runtime::{Handle, Runtime};
use tokio::task::JoinHandle;

use super::shard_flags::ShardFlags;
use super::traffic::Traffic;

const POLL: Duration = Duration::from_millis(20);
const POLLS: usize = 3000;

/// A data folder that is deleted when it is dropped.
pub(crate) fn temporary_folder(parent: Option<&Path>) -> Result<TempDir> {
    let parent = parent.map_or_else(std::env::temp_dir, Path::to_owned);
    TempDir::with_prefix_in("sennitdb-bench-", &parent)
        .with_context(|| format!("cannot make a data folder in {parent:?}"))
}

pub(crate) struct Private {
    servers: Vec<(Server, Background)>,
    folder: TempDir,
}

impl Private {
    /// With neither `replicas` nor shards it is a single server. `engine` has `folder` as its data
    /// folder, and each server gets so many network `threads`.
    pub(crate) async fn start(
        (engine, folder): (sennitdb_engine::Config, TempDir),
        replicas: Option<u32>,
        sharding: &ShardFlags,
        threads: usize,
    ) -> Result<Self> {
        let mut private = Self { servers: Vec::new(), folder };
        let is_cluster = replicas.is_some() || sharding.shards.is_some();
        let (replicas, shards) = (replicas.unwrap_or(1), sharding.shards.unwrap_or(1));
        for index in 0..shards * replicas {
            let mut config = sennitdb_server::Config::new(engine.clone());
            config.listen = "127.0.0.1:0".into();
            // The workers of all shards would be pinned to the same cores.
            config.engine.pin_workers &= sharding.shards.is_none();
            if is_cluster {
                let mut node = Node::new(format!("node-{}", index + 1));
                node.shard = index / replicas;
                (node.commit, node.epoch) = (sharding.commit(), sharding.epoch());
                node.peer_listen = "127.0.0.1:0".into();
                node.join.extend(
                    private
                        .servers
                        .iter()
                        .filter_map(|(it, _)| it.peer_address().map(String::from)),
                );
                config.engine.data_dir.push(&node.name);
                config.node = Some(node);
            }
            let runtime = Background::start(threads)?;
            private.servers.push((runtime.spawn(Server::start(config)).await??, runtime));
        }
        if is_cluster {
            private.found_cluster().await?;
        }
        Ok(private)
    }

    async fn found_cluster(&self) -> Result<()> {
        let client = Client::connect(&self.addresses()).await?;
        client.init_cluster().await?;
        for _ in 0..POLLS {
            let nodes = client.cluster_status().await?.nodes;
            let voters = nodes
                .iter()
                .filter(|it| matches!(it.role(), NodeRole::Leader | NodeRole::Follower));
            if voters.count() == self.servers.len() {
                return Ok(());
            }
            tokio::time::sleep(POLL).await;
        }
        bail!("the nodes of the private cluster have not all joined")
    }

    /// The totals so far, or `None` for a single server.
    pub(crate) fn traffic(&self) -> Option<Traffic> {
        let mut nodes = self.servers.iter().map(|(server, _)| server.replica());
        nodes.try_fold(Traffic::default(), |sum, node| Some(sum.plus(node?)))
    }

    /// With commas between them.
    pub(crate) fn addresses(&self) -> String {
        Vec::from_iter(self.servers.iter().map(|(server, _)| server.address().to_string()))
            .join(",")
    }

    pub(crate) async fn stop(mut self) -> Result<()> {
        // The first is likely to lead, and the last to stop has nobody to hand over to.
        while let Some((server, _runtime)) = self.servers.pop() {
            server.shut_down().await?;
        }
        Ok(self.folder.close()?)
    }
}

/// A runtime that may be dropped from inside another.
pub(crate) struct Background(Option<Runtime>, Handle);

impl Background {
    pub(crate) fn start(threads: usize) -> Result<Self> {
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        let runtime =
            builder.worker_threads(threads).thread_name("sennitdb-net").enable_all().build()?;
        let handle = runtime.handle().clone();
        Ok(Self(Some(runtime), handle))
    }

    pub(crate) fn spawn<F: Future<Output: Send> + Send + 'static>(
        &self,
        task: F,
    ) -> JoinHandle<F::Output> {
        self.1.spawn(task)
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        self.0.take().into_iter().for_each(Runtime::shutdown_background);
    }
}
