//! Graphs: labelled edges between named vertices.

mod listing;
mod options;
mod writes;

use std::sync::{Arc, OnceLock};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt, stream};
use sennitdb_proto::NOT_RUN;
use sennitdb_proto::v1::graph_client::GraphClient;
use sennitdb_proto::v1::{self, CheckGraphResponse, Edge, EdgeEnd, GraphInfo, ListEdgesResponse};

use crate::map::{FIRST_SHARD, Shard};
use crate::nodes::Channel;
use crate::retry::Backoff;
use crate::scan::copy;
use crate::{Client, Error, ErrorKind, Transaction};
pub use listing::Edges;
pub use options::GraphOptions;
pub use writes::EdgeWrites;

const RETRY_FOR: Duration = Duration::from_secs(30);

type Answer<T> = Result<tonic::Response<T>, tonic::Status>;

/// A handle on one graph. It is cheap to clone. Keep it, since it learns which shards have the vertices.
///
/// ```no_run
/// # use futures_util::TryStreamExt;
/// # use sennitdb_client::{Edges, GraphOptions};
/// # async fn example(client: sennitdb_client::Client) -> Result<(), sennitdb_client::Error> {
/// client.create_graph("social", &GraphOptions::default()).await?;
/// let graph = client.graph("social");
/// graph.put("ann", "follows", "bob", "since 2024").await?;
/// let followers: Vec<_> = graph.edges(Edges::incoming("bob").label("follows")).try_collect().await?;
/// # Ok(()) }
/// ```
#[derive(Clone, Debug)]
pub struct Graph {
    client: Client,
    name: Arc<str>,
    retry_for: Duration,
    /// What the keys of its vertices start with. It serves only to choose a node.
    prefix: Arc<OnceLock<Bytes>>,
}

/// Whether a call may be repeated after its answer was lost.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Repeat {
    Freely,
    Never,
}

impl Client {
    /// A handle on the graph of this name. Nothing is sent before its first call.
    pub fn graph(&self, name: &str) -> Graph {
        Graph {
            client: self.clone(),
            name: name.into(),
            retry_for: RETRY_FOR,
            prefix: Arc::default(),
        }
    }

    /// Makes an empty graph. If the answer has a `warning`, its protocol allows half-corrupted edges.
    pub async fn create_graph(
        &self,
        name: &str,
        options: &GraphOptions,
    ) -> Result<GraphInfo, Error> {
        let request = v1::CreateGraphRequest { settings: Some(options.to_settings(name)) };
        let create = |mut service: GraphClient<_>, request| async move {
            service.create_graph(request).await
        };
        let created = self.graph(name).call(FIRST_SHARD, Repeat::Never, request, create).await?;
        created.graph.ok_or_else(Error::unexpected_reply)
    }

    /// Deletes a graph with all its edges. If that is interrupted, the same call finishes it.
    pub async fn drop_graph(&self, name: &str) -> Result<(), Error> {
        let request = v1::DropGraphRequest { graph: name.into() };
        let remove =
            |mut service: GraphClient<_>, request| async move { service.drop_graph(request).await };
        self.graph(name).call(FIRST_SHARD, Repeat::Never, request, remove).await.map(drop)
    }

    /// The graphs that this client may use, in the order of their names.
    pub async fn graphs(&self) -> Result<Vec<GraphInfo>, Error> {
        let (mut graphs, mut cursor, any) = (Vec::new(), String::new(), self.graph(""));
        let list = |mut service: GraphClient<_>, request| async move {
            service.list_graphs(request).await
        };
        loop {
            let page = any
                .call(FIRST_SHARD, Repeat::Freely, v1::ListGraphsRequest { cursor }, list)
                .await?;
            graphs.extend(page.graphs);
            cursor = page.cursor;
            if cursor.is_empty() {
                return Ok(graphs);
            }
        }
    }
}

impl Graph {
    /// For how long a call that has changed nothing is tried again. It is 30 seconds unless this is set.
    #[must_use]
    pub fn retry_for(self, retry_for: Duration) -> Self {
        Self { retry_for, ..self }
    }

    /// Makes an edge, or replaces its value.
    pub async fn put(
        &self,
        source: impl AsRef<[u8]>,
        label: impl AsRef<[u8]>,
        target: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.write(EdgeWrites::default().put(source, label, target, value)).await
    }

    /// Replaces an edge's value, and fails with [`ErrorKind::FailedPrecondition`] if it is not there.
    pub async fn update(
        &self,
        source: impl AsRef<[u8]>,
        label: impl AsRef<[u8]>,
        target: impl AsRef<[u8]>,
        value: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.write(EdgeWrites::default().update(source, label, target, value)).await
    }

    /// Removes an edge, if it is there.
    pub async fn delete(
        &self,
        source: impl AsRef<[u8]>,
        label: impl AsRef<[u8]>,
        target: impl AsRef<[u8]>,
    ) -> Result<(), Error> {
        self.write(EdgeWrites::default().delete(source, label, target)).await
    }

    /// Writes all of these edges or none. After [`ErrorKind::OutcomeUnknown`] it may have happened.
    pub async fn write(&self, edges: EdgeWrites) -> Result<(), Error> {
        self.write_with_keys(edges, |_| {}).await
    }

    /// [`Graph::write`], in one transaction with the writes and checks of plain keys that `mutate` makes.
    /// The graph's protocol must be `transaction`.
    pub async fn write_with_keys(
        &self,
        edges: EdgeWrites,
        mutate: impl FnOnce(&mut Transaction),
    ) -> Result<(), Error> {
        let mut txn = self.client.autocommit();
        mutate(&mut txn);
        let shard = self.shard_of(&edges.vertex.unwrap_or_default()).await?;
        let request = v1::WriteEdgesRequest {
            txn_id: 0,
            graph: (*self.name).into(),
            writes: edges.writes,
            mutations: txn.into_mutations(),
        };
        let write = |mut service: GraphClient<_>, request| async move {
            service.write_edges(request).await
        };
        self.call(shard, Repeat::Never, request, write).await.map(drop)
    }

    /// An edge's value, or `None` if there is no such edge.
    pub async fn get(
        &self,
        source: impl AsRef<[u8]>,
        label: impl AsRef<[u8]>,
        target: impl AsRef<[u8]>,
    ) -> Result<Option<Bytes>, Error> {
        let edge = writes::edge(source, label, target, "");
        let shard = self.shard_of(&edge.source).await?;
        let request = v1::GetEdgeRequest {
            graph: (*self.name).into(),
            edge: Some(edge),
            ..Default::default()
        };
        let get =
            |mut service: GraphClient<_>, request| async move { service.get_edge(request).await };
        Ok(self.call(shard, Repeat::Freely, request, get).await?.value)
    }

    /// One page of edges. It may be short or empty although more follow: go on with
    /// [`Edges::after`] until the cursor is empty.
    pub async fn page(&self, edges: Edges) -> Result<ListEdgesResponse, Error> {
        let request = v1::ListEdgesRequest { graph: (*self.name).into(), ..edges.request };
        let list =
            |mut service: GraphClient<_>, request| async move { service.list_edges(request).await };
        self.call(self.shard_of(&request.vertex).await?, Repeat::Freely, request, list).await
    }

    /// The edges of all pages. Each page is of a moment of its own.
    pub fn edges(
        &self,
        edges: Edges,
    ) -> impl Stream<Item = Result<Edge, Error>> + Send + Unpin + use<> {
        let pages = stream::try_unfold((self.clone(), Some(edges)), |(graph, next)| async move {
            let Some(edges) = next else { return Ok::<_, Error>(None) };
            let ListEdgesResponse { edges: found, cursor } = graph.page(edges.clone()).await?;
            let next = (!cursor.is_empty()).then(|| edges.after(cursor));
            Ok(Some((stream::iter(found.into_iter().map(Ok)), (graph, next))))
        });
        Box::pin(pages.try_flatten())
    }

    /// Looks for half-corrupted edges, while writes go on, and gives the findings page by page. With
    /// `repair_from`, that end of each such edge is copied to the other.
    pub fn check(
        &self,
        repair_from: Option<EdgeEnd>,
    ) -> impl Stream<Item = Result<CheckGraphResponse, Error>> + Send + Unpin + use<> {
        let repair_from = repair_from.unwrap_or_default().into();
        Box::pin(stream::try_unfold(
            (self.clone(), Some(Bytes::new())),
            move |(graph, next)| async move {
                let Some(cursor) = next else { return Ok(None) };
                let request =
                    v1::CheckGraphRequest { graph: (*graph.name).into(), repair_from, cursor };
                let check = |mut service: GraphClient<_>, request| async move {
                    service.check_graph(request).await
                };
                let found = graph.call(FIRST_SHARD, Repeat::Freely, request, check).await?;
                let next = Some(found.cursor.clone()).filter(|cursor| !cursor.is_empty());
                Ok(Some((found, (graph, next))))
            },
        ))
    }

    /// How the graph is set up.
    pub async fn info(&self) -> Result<GraphInfo, Error> {
        self.describe(b"", b"").await?.graph.ok_or_else(Error::unexpected_reply)
    }

    /// The start and the end of the keys that the vertices in `[start, end)` have, to give to
    /// [`Client::move_range`]. An empty `end` means no upper bound.
    pub async fn key_range(
        &self,
        start: impl AsRef<[u8]>,
        end: impl AsRef<[u8]>,
    ) -> Result<(Bytes, Bytes), Error> {
        self.describe(start.as_ref(), end.as_ref()).await.map(|it| (it.start_key, it.end_key))
    }

    async fn describe(&self, start: &[u8], end: &[u8]) -> Result<v1::DescribeGraphResponse, Error> {
        let graph = (*self.name).into();
        let request =
            v1::DescribeGraphRequest { graph, start_vertex: copy(start), end_vertex: copy(end) };
        let describe = |mut service: GraphClient<_>, request| async move {
            service.describe_graph(request).await
        };
        self.call(FIRST_SHARD, Repeat::Freely, request, describe).await
    }

    /// A guess, which is right unless a name has a zero byte or the map is out of date.
    async fn shard_of(&self, vertex: &[u8]) -> Result<Shard, Error> {
        let nodes = self.client.nodes();
        if nodes.all.len() == 1 {
            return Ok(FIRST_SHARD);
        }
        let prefix = match self.prefix.get() {
            Some(prefix) => prefix,
            None => {
                let (prefix, _) = self.key_range("", "").await?;
                self.prefix.get_or_init(|| prefix)
            }
        };
        Ok(nodes.map.owner(&[prefix, vertex].concat()))
    }

    async fn call<R: Clone, T, F: Future<Output = Answer<T>>>(
        &self,
        shard: Shard,
        repeat: Repeat,
        request: R,
        send: impl Fn(GraphClient<Channel>, R) -> F,
    ) -> Result<T, Error> {
        let mut backoff = Backoff::new(self.retry_for);
        loop {
            let error = match self.client.channel_to(shard).await {
                Err(error) => error,
                Ok(channel) => {
                    let service = GraphClient::new(channel).max_decoding_message_size(usize::MAX);
                    match send(service, request.clone()).await {
                        Ok(response) => return Ok(response.into_inner()),
                        Err(status) => self.explain(status, shard, repeat),
                    }
                }
            };
            if !(error.is_retryable() && backoff.pause().await) {
                return Err(error);
            }
        }
    }

    fn explain(&self, status: tonic::Status, shard: Shard, repeat: Repeat) -> Error {
        let has_not_run = status.metadata().get(NOT_RUN.0).is_some_and(|value| value == NOT_RUN.1);
        let is_lost = std::error::Error::source(&status).is_some()
            || status.code() == tonic::Code::Unavailable;
        let error = Error::from_status(status);
        if is_lost {
            self.client.forget_channel(shard);
        }
        let is_in_doubt =
            error.kind() == ErrorKind::Unavailable && !has_not_run && repeat == Repeat::Never;
        if is_in_doubt { Error::outcome_unknown(&error) } else { error }
    }
}
