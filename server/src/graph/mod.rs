//! The `Graph` service. The [`sennitdb_graph`] crate has the protocols, and this module runs them on
//! the engine. The node that is called takes each step itself, on whichever shard has the keys.

mod definitions;
mod store;
mod wire;

use std::sync::Arc;

use bytes::Bytes;
use prost::Message;
use sennitdb_engine::Call;
use sennitdb_graph::{Definition, Graph, Leftovers, Listing, Protocol, catalog};
use sennitdb_proto::v1::{self, *};
use tokio::sync::oneshot;
use tonic::{Request, Response, Status};

use crate::access::{Caller, Role, shutting_down};
use crate::cluster::Cluster;
use crate::convert;
use crate::gauge::KeepUntilEncoded;
use crate::unary::Unary;
use definitions::Definitions;
use store::EngineStore;

/// What a write's task takes, beside its edges.
const TASK_BYTES: usize = 8 << 10;

type Reply<T> = Result<Response<T>, Status>;

pub(crate) struct GraphService {
    unary: Arc<Unary>,
    /// `None` on a single server.
    cluster: Option<Arc<Cluster>>,
    definitions: Arc<Definitions>,
}

impl GraphService {
    pub(crate) fn new(unary: Arc<Unary>, cluster: Option<Arc<Cluster>>) -> Self {
        Self { unary, cluster, definitions: Arc::default() }
    }

    fn store<T>(&self, request: &Request<T>, txn_id: u64) -> Result<EngineStore, Status> {
        let caller = Caller::of(request)?;
        let txn = caller.name(txn_id);
        Ok(EngineStore::new(self.unary.clone(), self.cluster.clone(), caller, txn))
    }

    /// A transaction reads the definition itself, since it may outlast any copy.
    async fn open(
        &self,
        store: &EngineStore,
        name: &str,
        role: Role,
    ) -> Result<Arc<Definition>, Status> {
        store.caller.grant.admit_graph(name, role).map_err(Status::permission_denied)?;
        if store.txn == Call::AUTOCOMMIT {
            return self.definitions.find(store, name).await.map_err(wire::status);
        }
        let definition = catalog::find(store, name).await.map_err(wire::status)?;
        require_transactions(&definition, "take part in a transaction").map(|()| definition.into())
    }

    async fn write(
        &self,
        mut store: EngineStore,
        request: WriteEdgesRequest,
    ) -> Result<(), Status> {
        let definition = self.open(&store, &request.graph, Role::Write).await?;
        let actions = request.writes.iter().map(wire::action).collect::<Result<Vec<_>, _>>()?;
        if !request.mutations.is_empty() {
            require_transactions(&definition, "be written together with plain keys")?;
            let mutations = convert::admitted(&request.mutations, &store.caller.grant);
            store.plain_writes =
                mutations.map_err(|error| Status::from(convert::failure(&error)))?;
        }
        let weight = TASK_BYTES + 3 * request.encoded_len() + actions.len() * convert::CALL_BYTES;
        let (charge, definitions) =
            (store.caller.connection.unanswered.charge(weight), self.definitions.clone());
        let (answer, answered) = oneshot::channel();
        // A write that stopped with its client would be in the way until it is taken for dead.
        tokio::spawn(async move {
            let (graph, mut leftovers) = (Graph::new(&store, &definition), Leftovers::default());
            let _ = answer.send(graph.write(&actions, &mut leftovers).await);
            graph.tidy(leftovers).await;
            if store.txn == Call::AUTOCOMMIT {
                store.plain_writes.clear();
                definitions.sweep_if_dropped(&store, &definition).await;
            }
            drop(charge);
        });
        answered.await.map_err(|_| shutting_down())?.map_err(wire::status)
    }

    /// Any error ends the caller's transaction, and so does a call that is given up.
    async fn in_transaction<T>(
        &self,
        (caller, txn): (Caller, u64),
        call: impl Future<Output = Result<T, Status>>,
    ) -> Result<T, Status> {
        let guard = self.unary.guard(&caller, txn);
        call.await.inspect(|_| guard.disarm())
    }
}

fn require_transactions(definition: &Definition, to: &str) -> Result<(), Status> {
    let why = || format!("only the edges of a graph with the protocol transaction can {to}");
    (definition.protocol == Protocol::Transaction).then_some(()).ok_or_else(|| wire::refusal(why()))
}

/// The page counts against its client's memory for as long as the response is not encoded.
fn with_page<T>(message: T, store: EngineStore) -> Response<T> {
    let mut response = Response::new(message);
    response.extensions_mut().insert(KeepUntilEncoded(Arc::new(store)));
    response
}

#[tonic::async_trait]
impl v1::graph_server::Graph for GraphService {
    async fn create_graph(
        &self,
        request: Request<CreateGraphRequest>,
    ) -> Reply<CreateGraphResponse> {
        let store = self.store(&request, 0)?;
        let settings = request.into_inner().settings.unwrap_or_default();
        store
            .caller
            .grant
            .admit_graph(&settings.name, Role::Write)
            .map_err(Status::permission_denied)?;
        let (protocol, hop_delay) = wire::settings(&settings)?;
        let created = catalog::create(&store, &settings.name, protocol, hop_delay).await;
        let graph = wire::info(&created.map_err(wire::status)?);
        if !graph.warning.is_empty() {
            tracing::warn!(graph = ?settings.name, "{}", graph.warning);
        }
        Ok(Response::new(CreateGraphResponse { graph: Some(graph) }))
    }

    async fn drop_graph(&self, request: Request<DropGraphRequest>) -> Reply<DropGraphResponse> {
        let (store, name) = (self.store(&request, 0)?, request.into_inner().graph);
        store.caller.grant.admit_graph(&name, Role::Write).map_err(Status::permission_denied)?;
        Definitions::drop_graph(&store, &name).await.map_err(wire::status)?;
        tracing::info!(graph = ?name, "dropped a graph");
        Ok(Response::new(DropGraphResponse {}))
    }

    async fn list_graphs(&self, request: Request<ListGraphsRequest>) -> Reply<ListGraphsResponse> {
        let (store, mut after) = (self.store(&request, 0)?, request.into_inner().cursor);
        // The cursor is a name, so a page goes on until it has one that the caller may see.
        loop {
            let (all, more) = catalog::list(&store, &after).await.map_err(wire::status)?;
            let is_visible =
                |it: &&Definition| store.caller.grant.admit_graph(&it.name, Role::Read).is_ok();
            let visible = Vec::from_iter(all.iter().filter(is_visible));
            match all.last().filter(|_| more) {
                Some(last) if visible.is_empty() => after.clone_from(&last.name),
                _ => {
                    let last = visible.last().filter(|_| more);
                    let cursor = last.map(|it| it.name.clone()).unwrap_or_default();
                    let graphs = visible.into_iter().map(wire::info).collect();
                    return Ok(Response::new(ListGraphsResponse { graphs, cursor }));
                }
            }
        }
    }

    async fn describe_graph(
        &self,
        request: Request<DescribeGraphRequest>,
    ) -> Reply<DescribeGraphResponse> {
        let store = self.store(&request, 0)?;
        let DescribeGraphRequest { graph, start_vertex, end_vertex } = request.into_inner();
        let definition = self.open(&store, &graph, Role::Read).await?;
        let (start_key, end_key) =
            definition.key_range(&start_vertex, &end_vertex).map_err(wire::status)?;
        Ok(Response::new(DescribeGraphResponse {
            graph: Some(wire::info(&definition)),
            start_key,
            end_key,
        }))
    }

    async fn write_edges(&self, request: Request<WriteEdgesRequest>) -> Reply<WriteEdgesResponse> {
        let store = self.store(&request, request.get_ref().txn_id)?;
        self.in_transaction(store.owner(), self.write(store, request.into_inner())).await?;
        Ok(Response::new(WriteEdgesResponse {}))
    }

    async fn get_edge(&self, request: Request<GetEdgeRequest>) -> Reply<GetEdgeResponse> {
        let (store, request) =
            (self.store(&request, request.get_ref().txn_id)?, request.into_inner());
        let get = async {
            let definition = self.open(&store, &request.graph, Role::Read).await?;
            let (edge, end) =
                (wire::edge(&request.edge.unwrap_or_default()), wire::end(request.end)?);
            Graph::new(&store, &definition).get(&edge, end).await.map_err(wire::status)
        };
        Ok(Response::new(GetEdgeResponse { value: self.in_transaction(store.owner(), get).await? }))
    }

    async fn list_edges(&self, request: Request<ListEdgesRequest>) -> Reply<ListEdgesResponse> {
        let store = self.store(&request, request.get_ref().txn_id)?;
        let ListEdgesRequest { graph, vertex, end, label, limit, cursor, all_vertices, .. } =
            request.into_inner();
        let vertex = (!all_vertices).then_some(vertex);
        let list = async {
            let definition = self.open(&store, &graph, Role::Read).await?;
            let listing =
                Listing { vertex, end: wire::end(end)?, label, limit: limit as usize, cursor };
            Graph::new(&store, &definition).list(&listing).await.map_err(wire::status)
        };
        let page = self.in_transaction(store.owner(), list).await?;
        let edges =
            page.edges.into_iter().map(|(edge, value)| wire::to_edge(edge, value)).collect();
        Ok(with_page(ListEdgesResponse { edges, cursor: page.cursor }, store))
    }

    async fn check_graph(&self, request: Request<CheckGraphRequest>) -> Reply<CheckGraphResponse> {
        let (store, request) = (self.store(&request, 0)?, request.into_inner());
        let trusted =
            (request.repair_from != 0).then(|| wire::end(request.repair_from)).transpose()?;
        let role = if trusted.is_some() { Role::Write } else { Role::Read };
        let definition = self.open(&store, &request.graph, role).await?;
        let found = Graph::new(&store, &definition).check(&request.cursor, trusted).await;
        let found = found.map_err(wire::status)?;
        let half_corrupted = found.half_corrupted.into_iter().map(|it| HalfCorruptedEdge {
            edge: Some(wire::to_edge(it.edge, Bytes::new())),
            at_source: it.at_source,
            at_target: it.at_target,
        });
        let response = CheckGraphResponse {
            edges: found.edges,
            busy_edges: found.busy,
            settled_writes: found.settled,
            half_corrupted: half_corrupted.collect(),
            cursor: found.cursor,
        };
        Ok(with_page(response, store))
    }
}
