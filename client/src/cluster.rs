//! Looking after a cluster: founding it, listing its nodes, moving the lead, and removing a node.

use std::time::Duration;

use sennitdb_proto::v1::cluster_client::ClusterClient;
use sennitdb_proto::v1::{self, ListNodesResponse};

use crate::admin::unwrap;
use crate::nodes::Channel;
use crate::retry::Backoff;
use crate::{Client, Error, ErrorKind};

/// How long a call that meets a change of leader is repeated.
const PATIENCE: Duration = Duration::from_secs(10);

impl Client {
    /// Makes the node at the client's first address the first member of a new cluster, with the data
    /// that it has. The other nodes then join by themselves.
    pub async fn init_cluster(&self) -> Result<(), Error> {
        let first = self.nodes().channel(&self.nodes().all[0]);
        unwrap(ClusterClient::new(first).init(v1::InitRequest {}).await).map(drop)
    }

    /// The cluster's nodes, as its leader sees them or, failing that, some other node.
    pub async fn cluster_status(&self) -> Result<ListNodesResponse, Error> {
        unwrap(self.cluster().await?.list_nodes(v1::ListNodesRequest {}).await)
    }

    /// Hands the lead to the named node. No commit is left in doubt by that.
    pub async fn lead(&self, name: &str) -> Result<(), Error> {
        let request = || v1::LeadRequest { name: name.into() };
        across_leaders(|| async { unwrap(self.cluster().await?.lead(request()).await) }).await
    }

    /// Removes the named node from the cluster. If it leads, it hands over first.
    pub async fn remove_node(&self, name: &str) -> Result<(), Error> {
        let request = || v1::RemoveRequest { name: name.into(), shard: None };
        across_leaders(|| async { unwrap(self.cluster().await?.remove(request()).await) }).await
    }

    async fn cluster(&self) -> Result<ClusterClient<Channel>, Error> {
        self.nodes().for_calls().await.map(ClusterClient::new)
    }
}

async fn across_leaders<T, F: Future<Output = Result<T, Error>>>(
    call: impl Fn() -> F,
) -> Result<(), Error> {
    let mut backoff = Backoff::new(PATIENCE);
    loop {
        match call().await {
            Err(error) if error.kind() == ErrorKind::Aborted && backoff.pause().await => {}
            outcome => return outcome.map(drop),
        }
    }
}
