//! Which shard a call is for. Every node that the call passes works that out anew.
//!
//! A request that makes no sense here stays on this node's shard, whose leader says what is wrong.

use sennitdb_engine::replica::{FIRST_SHARD, ShardId};
use sennitdb_proto::v1::{LeadRequest, RemoveRequest};
use tonic::Status;
use tonic::body::Body;

use super::framing::{self, TXN_ID_BYTES};
use super::method::Leader;
use super::peek::Peeked;
use crate::access::Caller;
use crate::cluster::Cluster;
use crate::txn_id;

/// More than any request that names a node.
const NAMING_BYTES: usize = 256;

/// Also returns the body that is to go there.
pub(super) async fn find(
    cluster: &Cluster,
    caller: &Caller,
    leader: Leader,
    body: Body,
) -> Result<(ShardId, Body), Status> {
    let own = cluster.replica.shard();
    let bytes = match leader {
        Leader::Own => return Ok((own, body)),
        Leader::First => return Ok((FIRST_SHARD, body)),
        Leader::OfTransaction => TXN_ID_BYTES,
        Leader::OfHeir | Leader::OfRemoved => NAMING_BYTES,
    };
    let mut body = Peeked::read(body, bytes, &caller.lease).await;
    let shard = match leader {
        Leader::OfHeir => match body.message() {
            Some(LeadRequest { name }) => cluster.shard_of(&name)?,
            None => None,
        },
        Leader::OfRemoved => match body.message() {
            Some(RemoveRequest { shard: Some(_), .. }) => Some(FIRST_SHARD),
            Some(RemoveRequest { name, .. }) => match cluster.shard_of(&name)? {
                Some(shard) if cluster.is_down_to_one_node(caller, shard).await => {
                    body = Peeked::of(&RemoveRequest { name: String::new(), shard: Some(shard) })?;
                    Some(FIRST_SHARD)
                }
                shard => shard,
            },
            None => None,
        },
        _ => match txn_id::home(framing::txn_id(body.front())) {
            Some(home) if cluster.hears_of(home).await => Some(home),
            _ => None,
        },
    };
    Ok((shard.unwrap_or(own), Body::new(body)))
}
