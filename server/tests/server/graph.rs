//! The `Graph` service over plain gRPC: transactions, tokens, and plain writes near a graph.

use futures_util::FutureExt;
use sennitdb_proto::v1::graph_client::GraphClient;
use sennitdb_proto::v1::*;
use tonic::transport::Channel;
use tonic::{Code, Status};

use crate::access::{TOKENS, code, from};
use crate::calls::put;
use crate::harness::{Database, Process};

struct Desk {
    _server: Process,
    graphs: GraphClient<Channel>,
    database: Database,
}

fn edge(source: &str, target: &str) -> Edge {
    let [source, target] = [source, target].map(|name| name.to_owned().into());
    Edge { source, label: "owns".into(), target, value: "yes".into() }
}

fn putting(graph: &str, txn_id: u64, edge: Edge) -> WriteEdgesRequest {
    let writes = vec![EdgeWrite { kind: Some(edge_write::Kind::Put(edge)) }];
    WriteEdgesRequest { txn_id, graph: graph.into(), writes, mutations: Vec::new() }
}

fn creating(name: &str, protocol: EdgeProtocol) -> CreateGraphRequest {
    let settings =
        GraphSettings { name: name.into(), protocol: protocol.into(), ..Default::default() };
    CreateGraphRequest { settings: Some(settings) }
}

impl Desk {
    /// With the graphs `shop/g` and `other`, and `stepwise` under another protocol than the default.
    async fn new() -> Self {
        let server =
            Process::with_files(&[("tokens", TOKENS.as_bytes())], &["--token-file=tokens"]);
        let (mut graphs, database) =
            (GraphClient::new(server.channel().await), server.database().await);
        for (name, protocol) in [
            ("shop/g", EdgeProtocol::Unspecified),
            ("other", EdgeProtocol::Transaction),
            ("stepwise", EdgeProtocol::Ordered),
        ] {
            graphs.create_graph(from("writer", creating(name, protocol))).await.unwrap();
        }
        Self { _server: server, graphs, database }
    }

    async fn begin(&mut self) -> u64 {
        self.database
            .begin(from("admin", BeginRequest::default()))
            .await
            .unwrap()
            .into_inner()
            .txn_id
    }

    async fn commit(&mut self, txn_id: u64) -> Code {
        code(
            self.database
                .commit(from("admin", CommitRequest { txn_id, ..Default::default() }))
                .await,
        )
    }

    async fn write(&mut self, who: &str, request: WriteEdgesRequest) -> Result<(), Status> {
        self.graphs.write_edges(from(who, request)).await.map(drop)
    }

    async fn write_keys(&mut self, txn_id: u64, mutations: Vec<Mutation>) -> Result<(), Status> {
        let request = WriteRequest { txn_id, mutations, ..Default::default() };
        self.database.write(from("admin", request)).await.map(drop)
    }

    /// How many edges reach the vertex.
    async fn incoming(&mut self, graph: &str, txn_id: u64, vertex: &'static str) -> usize {
        let (graph, vertex, end) = (graph.into(), vertex.into(), EdgeEnd::Target.into());
        let request = ListEdgesRequest { txn_id, graph, vertex, end, ..Default::default() };
        self.graphs.list_edges(from("admin", request)).await.unwrap().into_inner().edges.len()
    }

    async fn keys(&mut self) -> Vec<Entry> {
        self.database
            .scan(from("admin", ScanRequest::default()))
            .await
            .unwrap()
            .into_inner()
            .entries
    }
}

#[tokio::test]
async fn edges_take_part_in_a_transaction_and_any_error_ends_it() {
    let mut desk = Desk::new().await;
    let [first, second] = [desk.begin().await, desk.begin().await];
    // Each finds that the lamp has no owner, and takes it.
    for (txn, owner) in [(first, "ann"), (second, "bob")] {
        assert_eq!(desk.incoming("other", txn, "lamp").await, 0);
        desk.write("admin", putting("other", txn, edge(owner, "lamp"))).await.unwrap();
        desk.write_keys(txn, vec![put(owner, "paid")]).await.unwrap();
    }
    assert_eq!(
        [desk.incoming("other", first, "lamp").await, desk.incoming("other", 0, "lamp").await],
        [1, 0]
    );
    assert_eq!([desk.commit(first).await, desk.commit(second).await], [Code::Ok, Code::Aborted]);
    assert_eq!(desk.incoming("other", 0, "lamp").await, 1);

    let update = EdgeWrite { kind: Some(edge_write::Kind::Update(edge("no", "such"))) };
    for (request, expected) in [
        (putting("stepwise", 0, edge("a", "b")), Code::FailedPrecondition),
        (putting("absent", 0, edge("a", "b")), Code::NotFound),
        (putting("other", 0, edge("", "b")), Code::InvalidArgument),
        (
            WriteEdgesRequest { writes: vec![update], ..putting("other", 0, edge("a", "b")) },
            Code::FailedPrecondition,
        ),
        (
            WriteEdgesRequest {
                writes: vec![EdgeWrite::default()],
                ..putting("other", 0, edge("a", "b"))
            },
            Code::InvalidArgument,
        ),
    ] {
        let txn_id = desk.begin().await;
        desk.write("admin", putting("other", txn_id, edge("cy", "lamp"))).await.unwrap();
        assert_eq!(
            code(desk.write("admin", WriteEdgesRequest { txn_id, ..request }).await),
            expected
        );
        assert_eq!(desk.commit(txn_id).await, Code::NotFound);
    }
    assert_eq!(desk.incoming("other", 0, "lamp").await, 1);
}

#[tokio::test]
async fn a_tokens_role_and_prefixes_apply_to_graphs_and_to_the_keys_that_come_with_edges() {
    let mut desk = Desk::new().await;
    let with = |key| WriteEdgesRequest {
        mutations: vec![put(key, "")],
        ..putting("shop/g", 0, edge("a", "b"))
    };
    assert_eq!(code(desk.write("shop", with("elsewhere")).await), Code::PermissionDenied);
    assert_eq!(desk.incoming("shop/g", 0, "b").await, 0);
    desk.write("shop", with("shop/k")).await.unwrap();

    for (who, graph, reads) in [
        ("shop", "other", Code::PermissionDenied),
        ("shop", "absent", Code::PermissionDenied),
        ("reader", "other", Code::Ok),
    ] {
        let (mut graphs, graph, edge) = (desk.graphs.clone(), || graph.to_owned(), edge("a", "b"));
        let check = |repair_from| {
            from(who, CheckGraphRequest { graph: graph(), repair_from, ..Default::default() })
        };
        let changes = [
            code(desk.write(who, putting(&graph(), 0, edge.clone())).await),
            code(graphs.create_graph(from(who, creating(&graph(), EdgeProtocol::None))).await),
            code(graphs.drop_graph(from(who, DropGraphRequest { graph: graph() })).await),
            code(graphs.check_graph(check(1)).await),
        ];
        assert_eq!(changes, [Code::PermissionDenied; 4], "{who}");
        let get = GetEdgeRequest { graph: graph(), edge: Some(edge), ..Default::default() };
        let list = ListEdgesRequest { graph: graph(), all_vertices: true, ..Default::default() };
        let looks = [
            code(graphs.get_edge(from(who, get)).await),
            code(graphs.list_edges(from(who, list)).await),
            code(
                graphs
                    .describe_graph(from(
                        who,
                        DescribeGraphRequest { graph: graph(), ..Default::default() },
                    ))
                    .await,
            ),
            code(graphs.check_graph(check(0)).await),
        ];
        assert_eq!(looks, [reads; 4], "{who}");
    }
    for (who, expected) in [("shop", "shop/g"), ("reader", "other shop/g stepwise")] {
        let listed =
            desk.graphs.list_graphs(from(who, ListGraphsRequest::default())).await.unwrap();
        let names = listed.into_inner().graphs.into_iter().map(|it| it.settings.unwrap().name);
        assert_eq!(Vec::from_iter(names).join(" "), expected);
    }
}

#[tokio::test]
async fn no_plain_write_changes_a_graph() {
    let mut desk = Desk::new().await;
    desk.write("admin", putting("other", 0, edge("a", "b"))).await.unwrap();
    let rows = desk.keys().await;
    assert_eq!(rows.len(), 5);
    for Entry { key, .. } in rows.clone() {
        let end = [&key, &[0][..]].concat().into();
        for kind in [
            mutation::Kind::Put(Put { key: key.clone(), ..Default::default() }),
            mutation::Kind::Add(Add { key: key.clone(), ..Default::default() }),
            mutation::Kind::Delete(Delete { key: key.clone() }),
            mutation::Kind::DeleteRange(DeleteRange { start: key, end }),
        ] {
            let mutations = vec![Mutation { kind: Some(kind) }];
            let beside_edges = WriteEdgesRequest {
                mutations: mutations.clone(),
                ..putting("other", 0, edge("c", "d"))
            };
            for refused in
                [desk.write_keys(0, mutations).await, desk.write("admin", beside_edges).await]
            {
                assert!(refused.unwrap_err().message().contains("only the Graph service"));
            }
        }
    }
    let last = Mutation {
        kind: Some(mutation::Kind::Put(Put { key: vec![255; 9].into(), ..Default::default() })),
    };
    let everything = Mutation { kind: Some(mutation::Kind::DeleteRange(DeleteRange::default())) };
    desk.write_keys(0, vec![put("first", ""), last]).await.unwrap();
    desk.write_keys(0, vec![everything]).await.unwrap();
    assert_eq!(desk.keys().await, rows);
}

#[tokio::test]
async fn a_write_outlives_its_caller_and_leaves_nothing_in_a_graph_that_is_dropped_meanwhile() {
    let mut desk = Desk::new().await;
    let (before, mut slow) = (desk.keys().await, creating("slow", EdgeProtocol::None));
    slow.settings.as_mut().unwrap().hop_delay_us = 1_000_000;
    desk.graphs.create_graph(from("admin", slow)).await.unwrap();
    let mut graphs = desk.graphs.clone();
    let write = tokio::spawn(async move {
        graphs.write_edges(from("admin", putting("slow", 0, edge("a", "b")))).map(drop).await;
    });
    while desk.keys().await.len() < before.len() + 2 {}
    write.abort();
    desk.graphs.drop_graph(from("admin", DropGraphRequest { graph: "slow".into() })).await.unwrap();
    assert_eq!(code(desk.write("admin", putting("slow", 0, edge("c", "d"))).await), Code::NotFound);
    // By then it has written its second end.
    tokio::time::sleep(std::time::Duration::from_secs(1)).await;
    let swept = async { while desk.keys().await != before {} };
    tokio::time::timeout(std::time::Duration::from_secs(30), swept).await.unwrap();
}
