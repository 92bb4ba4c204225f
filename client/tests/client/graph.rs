//! Graphs, on one server and on two shards.

use std::time::Duration;

use futures_util::TryStreamExt;
use futures_util::future::join_all;
use sennitdb_client::{
    Client, Edge, EdgeProtocol, EdgeWrites, Edges, ErrorKind, Graph, GraphOptions, RefusalReason,
};

use crate::support::shards::{Shards, eventually};
use crate::support::start;

const PROTOCOLS: [EdgeProtocol; 5] = {
    use EdgeProtocol::*;
    [Transaction, Ordered, Reciprocal, Delta, None]
};

async fn shown(graph: &Graph, edges: Edges) -> String {
    let show =
        |it: Edge| String::from_utf8([it.source, it.label, it.target, it.value].concat()).unwrap();
    graph.edges(edges.page_size(2)).map_ok(show).try_collect::<Vec<_>>().await.unwrap().join(" ")
}

/// The vertices from `m` on are on shard 1.
async fn divided(client: &Client, name: &str, options: GraphOptions) -> Graph {
    client.create_graph(name, &options).await.unwrap();
    let graph = client.graph(name);
    let (start, end) = graph.key_range("m", "").await.unwrap();
    client.move_range(start, end, 1).await.unwrap();
    graph
}

async fn half_corrupted(graph: &Graph) -> usize {
    let pages = graph.check(None).try_collect::<Vec<_>>().await.unwrap();
    pages.iter().map(|page| page.half_corrupted.len()).sum()
}

#[tokio::test]
async fn every_call_works_under_every_protocol_on_one_server() {
    let (_server, client) = start().await;
    let play = async |protocol: EdgeProtocol| {
        let name = protocol.as_str_name();
        let created =
            client.create_graph(name, &GraphOptions::default().protocol(protocol)).await.unwrap();
        let warns = [EdgeProtocol::Delta, EdgeProtocol::None].contains(&protocol);
        assert_eq!(created.warning.contains("half-corrupted"), warns);
        let again = client.create_graph(name, &GraphOptions::default()).await.unwrap_err();
        assert_eq!(again.kind(), ErrorKind::FailedPrecondition);

        let graph = client.graph(name);
        let edges = EdgeWrites::default()
            .put("a", ">", "b", "1")
            .put("a", ">", "c", "2")
            .put("a", "=", "b", "");
        graph.write(edges.put("c", ">", "b", "3")).await.unwrap();
        graph.update("a", ">", "b", "4").await.unwrap();
        graph.delete("a", ">", "c").await.unwrap();
        let absent = graph.update("a", ">", "c", "5").await.unwrap_err();
        assert_eq!(absent.refusal().unwrap().reason(), RefusalReason::CheckFailed);
        assert_eq!(shown(&graph, Edges::outgoing("a")).await, "a=b a>b4");
        assert_eq!(shown(&graph, Edges::incoming("b").label(">")).await, "a>b4 c>b3");
        assert_eq!(shown(&graph, Edges::all()).await, "a=b a>b4 c>b3");
        assert_eq!(
            graph.page(Edges::outgoing("")).await.unwrap_err().kind(),
            ErrorKind::InvalidArgument
        );

        let odd = [&b"\0"[..], b"\xff\0\x01", b"a\0"];
        graph.put(odd[0], odd[1], odd[2], odd[1]).await.unwrap();
        let found = graph.page(Edges::incoming(odd[2])).await.unwrap().edges.remove(0);
        assert_eq!([found.source, found.label, found.target], odd);
        assert_eq!(graph.get(odd[0], odd[1], odd[2]).await.unwrap().unwrap(), odd[1]);
        assert_eq!(graph.get("a", "=", "c").await.unwrap(), None);

        client.drop_graph(name).await.unwrap();
        assert_eq!(graph.get("a", ">", "b").await.unwrap_err().kind(), ErrorKind::NotFound);
    };
    join_all(PROTOCOLS.map(play)).await;
    assert_eq!((client.graphs().await.unwrap(), client.status().await.unwrap().keys), (vec![], 0));
}

#[tokio::test]
async fn edges_and_plain_keys_commit_together_or_not_at_all() {
    let (_server, client) = start().await;
    client.create_graph("g", &GraphOptions::default()).await.unwrap();
    client
        .create_graph("r", &GraphOptions::default().protocol(EdgeProtocol::Reciprocal))
        .await
        .unwrap();
    let claim = async |graph: &str, owner: &str| {
        let edges = EdgeWrites::default().put(owner, "owns", "lamp", "");
        let claimed = client
            .graph(graph)
            .write_with_keys(edges, |txn| {
                txn.check_absent("sold");
                txn.put("sold", owner);
            })
            .await;
        claimed.map_err(|error| error.refusal().unwrap().reason())
    };
    assert_eq!(claim("r", "cy").await, Err(RefusalReason::WrongState));
    assert_eq!(
        [claim("g", "ann").await, claim("g", "bob").await],
        [Ok(()), Err(RefusalReason::CheckFailed)]
    );
    assert_eq!(shown(&client.graph("g"), Edges::incoming("lamp")).await, "annownslamp");
    assert_eq!(client.get("sold").await.unwrap().unwrap(), "ann");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_thesis_protocols_take_no_transaction_over_two_shards() {
    let shards = Shards::start(2).await;
    let client = Client::connect(&shards.all()).await.unwrap();
    let mut graphs = Vec::new();
    for protocol in PROTOCOLS {
        graphs.push(
            divided(&client, protocol.as_str_name(), GraphOptions::default().protocol(protocol))
                .await,
        );
    }
    for (graph, protocol) in graphs.iter().zip(PROTOCOLS) {
        let before = shards.crossing_commits();
        let write = async |number: u32| {
            let (value, near) = (number.to_string(), ["a", "z"][number as usize % 2]);
            graph
                .write(
                    EdgeWrites::default()
                        .put("a", "", "z", &value)
                        .put("y", "", "b", &value)
                        .near(near),
                )
                .await
        };
        assert!(join_all((0..6).map(write)).await.iter().all(Result::is_ok));
        assert_eq!(shards.crossing_commits() > before, protocol == EdgeProtocol::Transaction);
        if PROTOCOLS[..2].contains(&protocol) {
            assert_eq!(
                graph.get("a", "", "z").await.unwrap(),
                graph.get("y", "", "b").await.unwrap()
            );
        }
        assert!(half_corrupted(graph).await == 0 || PROTOCOLS[3..].contains(&protocol));
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_write_whose_node_stops_between_the_ends_is_erased_at_both() {
    let mut shards = Shards::start(2).await;
    let client = shards.through(0).await;
    let slow =
        GraphOptions::default().protocol(EdgeProtocol::Ordered).hop_delay(Duration::from_secs(1));
    let graph = divided(&client, "g", slow).await;
    let far = shards.through(1).await;
    let doomed = far.graph("g").retry_for(Duration::ZERO);
    let write = tokio::spawn(async move {
        doomed
            .write(EdgeWrites::default().put("a", "", "z", "lost").put("b", "", "y", "lost"))
            .await
    });
    // The definition, and the first edge's second end.
    eventually(async || client.status().await.unwrap().keys == 2).await;
    shards.stop(1).await;
    assert!(write.await.unwrap().is_err());
    shards.start_node(1).await;

    assert_eq!(shown(&graph, Edges::all()).await + &shown(&graph, Edges::incoming("z")).await, "");
    graph.put("a", "", "z", "kept").await.unwrap();
    eventually(async || {
        assert_eq!(half_corrupted(&graph).await, 0);
        client.status().await.unwrap().keys + far.status().await.unwrap().keys == 3
    })
    .await;
    assert_eq!(shown(&graph, Edges::incoming("z")).await, "azkept");
}
