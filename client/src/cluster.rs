//! Looking after a cluster: its nodes, who leads them, and which shard has which keys.

use std::time::Duration;

use sennitdb_proto::v1::cluster_client::ClusterClient;
use sennitdb_proto::v1::{self, ListNodesResponse, OwnedRange};

use crate::admin::unwrap;
use crate::map::FIRST_SHARD;
use crate::nodes::Channel;
use crate::retry::Backoff;
use crate::scan::copy;
use crate::{Client, Error, ErrorKind};

/// How long a call that meets a change of leader is repeated.
const PATIENCE: Duration = Duration::from_secs(10);
/// How long a move goes on without any headway.
const MOVE_PATIENCE: Duration = Duration::from_secs(30);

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

    /// Removes a shard that owns nothing, with all its nodes. They need not be running.
    pub async fn remove_shard(&self, shard: u32) -> Result<(), Error> {
        let request = || v1::RemoveRequest { name: String::new(), shard: Some(shard) };
        across_leaders(|| async { unwrap(self.cluster().await?.remove(request()).await) }).await
    }

    /// Which shard owns which keys. The ranges are in order, and cover all keys. The client goes by
    /// this map from then on, though it also follows moves by itself.
    pub async fn shard_map(&self) -> Result<Vec<OwnedRange>, Error> {
        let node = &self.nodes().all[self.nodes().place_for(FIRST_SHARD).await?];
        Ok(self.nodes().ask_for_map(node).await.map_err(Error::from_status)?.ranges)
    }

    /// Gives the keys in `[start, end)` to the shard `to`, while transactions go on. An empty `end`
    /// means no upper bound. Returns how many keys it has seen move, which leaves out those of a step
    /// whose answer was lost.
    ///
    /// It goes on through changes of leader. If it fails or is dropped, a part of the range may have
    /// moved, which harms nothing, and the same call moves the rest.
    pub async fn move_range(
        &self,
        start: impl AsRef<[u8]>,
        end: impl AsRef<[u8]>,
        to: u32,
    ) -> Result<u64, Error> {
        self.move_range_with_progress(start, end, to, |_| {}).await
    }

    /// [`Client::move_range`], which tells `progress` about once a second how many keys have moved.
    pub async fn move_range_with_progress(
        &self,
        start: impl AsRef<[u8]>,
        end: impl AsRef<[u8]>,
        to: u32,
        mut progress: impl FnMut(u64),
    ) -> Result<u64, Error> {
        let request = v1::MoveRequest { start: copy(start), end: copy(end), to };
        let (mut moved, mut backoff) = (0, Backoff::new(MOVE_PATIENCE));
        loop {
            let step = async { unwrap(self.cluster().await?.r#move(request.clone()).await) };
            let step = match step.await {
                Ok(step) => step,
                Err(error) if error.is_retryable() && backoff.pause().await => continue,
                Err(error) => return Err(error),
            };
            (moved, backoff) = (moved + step.keys, Backoff::new(MOVE_PATIENCE));
            progress(moved);
            if step.done {
                // The move is done even if the new map cannot be had.
                let _ = self.shard_map().await;
                return Ok(moved);
            }
        }
    }

    async fn cluster(&self) -> Result<ClusterClient<Channel>, Error> {
        let channel = self.nodes().for_calls().await?;
        Ok(ClusterClient::new(channel).max_decoding_message_size(usize::MAX))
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
