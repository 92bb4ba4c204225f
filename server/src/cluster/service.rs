//! The `Cluster` service.

use std::sync::Arc;

use bytes::Bytes;
use sennitdb_engine::Blob;
use sennitdb_engine::replica::{Replica, Role};
use sennitdb_proto::v1::{self, *};
use tonic::{Request, Response, Status};

use super::{Cluster, moving};
use crate::access::Caller;
use crate::blocking::blocking;
use crate::convert;
use crate::unary::Unary;

type Reply<T> = Result<Response<T>, Status>;

pub(crate) struct ClusterService {
    /// `None` on a single server.
    pub cluster: Option<Arc<Cluster>>,
    pub unary: Arc<Unary>,
}

impl ClusterService {
    fn cluster(&self) -> Result<&Arc<Cluster>, Status> {
        let why = "this is a single server; start it with --node to make it a node of a cluster";
        self.cluster.as_ref().ok_or_else(|| Status::failed_precondition(why))
    }

    /// The replica would list only the nodes of its own shard.
    fn check_name(&self, name: &str) -> Result<(), Status> {
        let status = self.cluster()?.replica.status();
        let names = Vec::from_iter(status.nodes.iter().map(|node| &*node.name));
        if status.shards.len() < 2 || names.contains(&name) {
            return Ok(());
        }
        let (name, names) = (Blob::new(name.as_bytes()), names.join(", "));
        Err(Status::not_found(format!("no node is named {name:?}; the nodes are {names}")))
    }

    async fn change(
        &self,
        change: impl FnOnce(&Replica) -> Result<(), sennitdb_engine::Error> + Send + 'static,
    ) -> Result<(), Status> {
        let cluster = self.cluster()?.clone();
        blocking(move || change(&cluster.replica))
            .await
            .map_err(|error| convert::failure(&error).into())
    }
}

fn owned(start: &[u8], end: &[u8], shard: u32) -> OwnedRange {
    OwnedRange { start: Bytes::copy_from_slice(start), end: Bytes::copy_from_slice(end), shard }
}

#[tonic::async_trait]
impl v1::cluster_server::Cluster for ClusterService {
    async fn init(&self, _: Request<InitRequest>) -> Reply<InitResponse> {
        self.change(Replica::init).await.map(|()| Response::new(InitResponse {}))
    }

    async fn list_nodes(&self, _: Request<ListNodesRequest>) -> Reply<ListNodesResponse> {
        let status = self.cluster()?.status();
        let nodes = status.nodes.into_iter().map(|node| {
            let role = match node.role {
                Role::Leader => NodeRole::Leader,
                Role::Follower => NodeRole::Follower,
                Role::Learner => NodeRole::Learner,
                Role::Unreachable => NodeRole::Unreachable,
            };
            Node {
                name: node.name,
                shard: node.shard,
                role: role.into(),
                peer_address: node.address,
                last_commit: node.commits,
            }
        });
        let shards = status.shards.into_iter().map(|it| Shard {
            shard: it.shard,
            ranges: it.ranges.iter().map(|(start, end)| owned(start, end, it.shard)).collect(),
            keys: it.keys,
            data_bytes: it.data_bytes,
            split_key: it.middle_key.as_deref().map(Bytes::copy_from_slice).unwrap_or_default(),
        });
        Ok(Response::new(ListNodesResponse {
            nodes: nodes.collect(),
            cluster_id: if status.cluster == 0 {
                String::new()
            } else {
                format!("{:016x}", status.cluster)
            },
            name: status.node,
            term: status.term,
            outage: status.outage.unwrap_or_default(),
            refusals: status.refusals,
            shards: shards.collect(),
            shard: status.shard,
        }))
    }

    async fn lead(&self, request: Request<LeadRequest>) -> Reply<LeadResponse> {
        let name = request.into_inner().name;
        self.check_name(&name)?;
        self.change(move |replica| replica.lead(&name))
            .await
            .map(|()| Response::new(LeadResponse {}))
    }

    async fn remove(&self, request: Request<RemoveRequest>) -> Reply<RemoveResponse> {
        match request.into_inner() {
            RemoveRequest { name, shard: None } => {
                self.check_name(&name)?;
                self.change(move |replica| replica.remove(&name)).await?;
            }
            RemoveRequest { name, shard: Some(shard) } if name.is_empty() => {
                self.change(move |replica| replica.remove_shard(shard)).await?;
                tracing::info!(shard, "removed a shard");
            }
            _ => return Err(Status::invalid_argument("give a node's name or a shard, not both")),
        }
        Ok(Response::new(RemoveResponse {}))
    }

    async fn r#move(&self, request: Request<MoveRequest>) -> Reply<MoveResponse> {
        let (cluster, caller) = (self.cluster()?, Caller::of(&request)?);
        moving::advance(cluster, &self.unary, &caller, request.into_inner())
            .await
            .map(Response::new)
    }

    async fn get_map(&self, request: Request<GetMapRequest>) -> Reply<GetMapResponse> {
        let cluster = self.cluster()?;
        let map = cluster.replica.map();
        let starts = Caller::of(&request)?.grant.view_of(&map);
        let ends = starts.iter().skip(1).map(|(start, _)| &**start).chain([&[][..]]);
        let ranges = starts.iter().zip(ends).map(|((start, shard), end)| owned(start, end, *shard));
        Ok(Response::new(GetMapResponse {
            version: map.version(),
            ranges: ranges.collect(),
            shard: cluster.replica.shard(),
            leads: cluster.is_led_here(),
        }))
    }
}
