//! What the server asks about the cluster's shards. News of the others may be a second old.

use std::collections::BTreeSet;
use std::time::Duration;

use sennitdb_engine::replica::{FIRST_SHARD, MOST_SHARDS, ShardId};
use tokio::time::{Instant, sleep};
use tonic::Status;

use super::Cluster;
use crate::access::Caller;

/// How long the news of a new shard may take to get round.
const NEWS: Duration = Duration::from_millis(1500);
const PAUSE: Duration = Duration::from_millis(20);

impl Cluster {
    /// Whether there is such a shard. One that is not known is waited for a little, since it may be new.
    pub(crate) async fn hears_of(&self, shard: ShardId) -> bool {
        if [FIRST_SHARD, self.replica.shard()].contains(&shard)
            || self.replica.leader_of(shard).is_some()
        {
            return true;
        }
        self.counts_in(shard).await
    }

    /// The same, but the shard must be a member, and not only have a leader.
    pub(super) async fn counts_in(&self, shard: ShardId) -> bool {
        let deadline = Instant::now() + NEWS;
        while !self.replica.status().shards.iter().any(|it| it.shard == shard) {
            if shard >= MOST_SHARDS || Instant::now() >= deadline {
                return false;
            }
            sleep(PAUSE).await;
        }
        true
    }

    /// That of the node with this name. Where several shards have one, this node's own comes first.
    pub(crate) fn shard_of(&self, name: &str) -> Result<Option<ShardId>, Status> {
        let status = self.replica.status();
        let named = status.nodes.iter().filter(|node| node.name == name);
        let shards = BTreeSet::from_iter(named.map(|node| node.shard));
        if shards.contains(&status.shard) {
            return Ok(Some(status.shard));
        }
        if shards.len() > 1 {
            return Err(Status::failed_precondition(format!(
                "the shards {shards:?} each have a node named {name:?}; call a node of the one that \
                 you mean"
            )));
        }
        Ok(shards.first().copied())
    }

    /// Whether removing a node of the shard means removing the shard. Its leader knows best, so the
    /// answer is no while the call can still go there.
    pub(crate) async fn is_down_to_one_node(&self, caller: &Caller, shard: ShardId) -> bool {
        let nodes = self.replica.status().nodes.iter().filter(|node| node.shard == shard).count();
        if shard == FIRST_SHARD || nodes != 1 {
            return false;
        }
        if shard == self.replica.shard() {
            return true;
        }
        let Some(leader) = self.replica.leader_of(shard) else { return true };
        self.connect(caller, shard, &leader).await.is_err()
    }
}
