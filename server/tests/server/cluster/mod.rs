//! Clusters of real processes, called as a stock gRPC client behind a load balancer would.

mod forwarding;
mod nodes;
mod refusals;
mod shards;
mod watches;

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use sennitdb_proto::v1::admin_client::AdminClient;
use sennitdb_proto::v1::*;
use sennitdb_proto::{NOT_RUN, STALE};
use tonic::{Code, Request};

use crate::access::{TOKENS, from};
use crate::calls::*;
use crate::harness::{Process, fetch, metric, program};
use nodes::{NAMES, Nodes, eventually};

fn stale<T>(message: T) -> Request<T> {
    let mut request = Request::new(message);
    request.metadata_mut().insert(STALE, "true".parse().unwrap());
    request
}

#[tokio::test]
async fn any_node_takes_any_call_on_the_data_of_the_release() {
    let nodes = Nodes::new(&[], &[]);
    std::fs::create_dir(nodes.data(0)).unwrap();
    for file in
        Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/fixtures/folder-2").read_dir().unwrap()
    {
        let file = file.unwrap();
        std::fs::copy(file.path(), nodes.data(0).join(file.file_name())).unwrap();
    }
    let nodes = nodes.found().await;
    let mut dbs = [
        nodes.node(0).database().await,
        nodes.node(1).database().await,
        nodes.node(2).database().await,
    ];
    let mut watch = dbs[2].watch(WatchRequest::default()).await.unwrap().into_inner();
    watch.message().await.unwrap();

    let txn = begin(&mut dbs[1], "").await;
    assert_eq!(read(&mut dbs[2], txn, &["stock/apples"]).await.unwrap(), ["7"]);
    write(&mut dbs[0], txn, &[add("stock/apples", 1), put("large", &"x".repeat(2 << 20))])
        .await
        .unwrap();
    commit(&mut dbs[1], txn).await.unwrap();
    assert_eq!(watch.message().await.unwrap().unwrap().changes[0].key, "large");
    let refusal = write(&mut dbs[1], 0, &[add("stock/apples", -9)]).await.unwrap_err();
    assert_eq!(Failure::from(refusal).refusal.unwrap().bound, Some(0));
    let oversized = [put("k", &"x".repeat(17 << 20))];
    assert_fails(
        write(&mut dbs[2], 0, &oversized).await,
        Code::ResourceExhausted,
        "over the limit",
    );

    let mut admin = AdminClient::new(nodes.node(1).channel().await);
    assert_eq!(admin.list_rules(ListRulesRequest {}).await.unwrap().get_ref().rules.len(), 1);
    assert_eq!(admin.status(StatusRequest {}).await.unwrap().get_ref().watches, 1);
    eventually(async || {
        let values = dbs[1]
            .read(stale(read_request(0, &["stock/apples"])))
            .await
            .unwrap()
            .into_inner()
            .values;
        (values[0].value.as_deref() == Some(b"8")).then_some(())
    })
    .await;
    admin.checkpoint(stale(CheckpointRequest {})).await.unwrap();
    let own = admin.status(stale(StatusRequest {})).await.unwrap().into_inner();
    assert_eq!((own.watches, own.checkpoints, own.keys), (0, 1, 6));

    let (mut pieces, mut backup) =
        (admin.backup(BackupRequest::default()).await.unwrap().into_inner(), Vec::new());
    while let Some(piece) = pieces.message().await.unwrap() {
        backup.extend(piece.data);
    }
    let file = nodes.data(9).with_extension("backup");
    std::fs::write(&file, backup).unwrap();
    sennitdb_engine::restore(&file, &nodes.data(9), false).unwrap();
    let restored = Process::spawn(program(Path::new("/")).arg("--data-dir").arg(nodes.data(9)));
    assert_eq!(read(&mut restored.database().await, 0, &["stock/apples"]).await.unwrap(), ["8"]);

    let page = fetch(&nodes.logged_address(1, "serving metrics"), "/metrics");
    let names = ["cluster_leading", "cluster_healthy", "cluster_nodes{role=\"follower\"}"];
    assert_eq!(names.map(|name| metric(&page, name)), [0.0, 1.0, 2.0]);
}

#[tokio::test]
async fn a_forwarded_call_keeps_its_callers_role_and_prefixes() {
    let files = [("tokens.toml", TOKENS), ("secret", &"s".repeat(32))];
    let nodes = Nodes::new(&["--token-file=tokens.toml", "--cluster-secret-file=secret"], &files)
        .found()
        .await;
    let (mut leader, mut follower) =
        (nodes.node(0).database().await, nodes.node(1).database().await);
    let put_as =
        |who, key| from(who, WriteRequest { mutations: vec![put(key, "1")], ..Default::default() });
    follower.write(put_as("shop", "shop/1")).await.unwrap();
    assert_fails(
        follower.write(put_as("shop", "bank/1")).await,
        Code::PermissionDenied,
        "prefixes",
    );
    assert_fails(
        follower.write(put_as("reader", "shop/1")).await,
        Code::PermissionDenied,
        "only read",
    );
    assert_fails(follower.write(put_as("nobody", "shop/1")).await, Code::Unauthenticated, "token");
    let lead = from("writer", LeadRequest { name: "b".into() });
    assert_fails(
        nodes.admin(1).await.lead(lead).await,
        Code::PermissionDenied,
        "Cluster service needs",
    );

    // What would be an admin's voucher on the peer port counts for nothing from a client.
    for db in [&mut leader, &mut follower] {
        let (mut request, voucher) =
            (put_as("reader", "bank/1"), [&[8, 2, 26, 32][..], &[0; 32]].concat());
        request.metadata_mut().insert_bin(
            "sennitdb-caller-bin",
            tonic::metadata::MetadataValue::from_bytes(&voucher),
        );
        assert_fails(db.write(request).await, Code::PermissionDenied, "only read");
    }

    let txn = follower.begin(from("shop", BeginRequest::default())).await.unwrap().get_ref().txn_id;
    assert_fails(
        follower.commit(from("writer", commit_request(txn))).await,
        Code::NotFound,
        "unknown",
    );
    leader.commit(from("shop", commit_request(txn))).await.unwrap();
}

/// CockroachDB, issue 10023.
#[tokio::test]
async fn a_forwarded_write_is_never_sent_twice_and_a_lost_leader_is_replaced() {
    let mut nodes = Nodes::new(&[], &[]).found().await;
    for signal in ["KILL", "STOP"] {
        let leader = nodes.whole().await;
        let db = nodes.node((leader + 1) % 3).database().await;
        let is_over = Arc::new(AtomicBool::new(false));
        let writers = (0..8).map(|writer| {
            let (mut db, is_over) = (db.clone(), is_over.clone());
            tokio::spawn(async move {
                let mut outcomes = Vec::new();
                while !(is_over.load(SeqCst) && outcomes.last() == Some(&true)) {
                    let key = format!("{signal}/{writer}/{:06}", outcomes.len());
                    let outcome = write(&mut db, 0, &[add(&key, 1)]).await;
                    outcomes.push(outcome.is_ok());
                }
                outcomes
            })
        });
        let writers = Vec::from_iter(writers);
        nodes.node(leader).until(|status| status.commits > 100).await;
        nodes.node(leader).signal(signal);
        let others = [(leader + 1) % 3, (leader + 2) % 3];
        let is_replaced = async || {
            nodes.serves(others[0], "leader").await || nodes.serves(others[1], "leader").await
        };
        eventually(async || is_replaced().await.then_some(())).await;
        is_over.store(true, SeqCst);
        let mut db = db.clone();
        for (writer, outcomes) in writers.into_iter().enumerate() {
            let outcomes = outcomes.await.unwrap();
            let rows = scan(&mut db, 0, &format!("{signal}/{writer}/")).await.unwrap();
            assert!(rows.iter().all(|(_, sum)| sum == "1"), "{rows:?}");
            let is_there =
                |number: usize| rows.iter().any(|(key, _)| key.ends_with(&format!("{number:06}")));
            assert!(outcomes.iter().enumerate().all(|(number, is_ok)| !is_ok || is_there(number)));
        }
        nodes.start(leader);
    }
}

#[tokio::test]
async fn a_rolling_restart_needs_no_election_by_timeout_and_a_wiped_node_takes_its_old_name() {
    let mut nodes = Nodes::new(&[], &[]).found().await;
    for (node, name) in NAMES.iter().enumerate() {
        nodes.admin(node).await.lead(LeadRequest { name: (*name).into() }).await.unwrap();
        assert_eq!(nodes.whole().await, node);
        let (mut db, heir) = (nodes.node(node).database().await, (node + 1) % 3);
        write(&mut db, 0, &[add("n", 1)]).await.unwrap();
        let (_calls, mut replies) = open_session(&mut db).await;
        assert!(nodes.running[node].take().unwrap().terminate().success());
        assert_eq!(
            replies.message().await.unwrap_err().metadata().get(NOT_RUN.0).unwrap(),
            NOT_RUN.1
        );
        assert!(
            nodes.log(node).split("shutting down").last().unwrap().contains("following"),
            "{}",
            nodes.log(node)
        );
        assert_eq!(
            read(&mut nodes.node(heir).database().await, 0, &["n"]).await.unwrap(),
            [(node + 1).to_string()]
        );
        if node == 2 {
            std::fs::remove_dir_all(nodes.data(node)).unwrap();
        }
        nodes.start(node);
        nodes.whole().await;
    }
    let view = nodes.view(2).await;
    assert_eq!(
        Vec::from_iter(view.nodes.iter().map(|node| &node.peer_address)),
        Vec::from_iter(&nodes.peer_addresses)
    );
}

#[tokio::test]
async fn without_a_majority_calls_fail_and_name_what_is_missing() {
    let mut nodes = Nodes::new(&[], &[]).found().await;
    let mut db = nodes.node(0).database().await;
    write(&mut db, 0, &[put("k", "1")]).await.unwrap();
    (nodes.running[1], nodes.running[2]) = (None, None);
    assert_fails(write(&mut db, 0, &[put("k", "2")]).await, Code::Unavailable, "unknown");
    assert_fails(read(&mut db, 0, &["k"]).await, Code::Unavailable, "cannot reach b, c");
    assert!(!nodes.serves(0, "").await);
    let roles = Vec::from_iter(nodes.view(0).await.nodes.iter().map(Node::role));
    assert_eq!(roles, [NodeRole::Follower, NodeRole::Unreachable, NodeRole::Unreachable]);
    assert_eq!(
        db.read(stale(read_request(0, &["k"]))).await.unwrap().get_ref().values[0].value,
        Some("1".into())
    );

    nodes.start(1);
    nodes.whole().await;
    write(&mut db, 0, &[put("k", "3")]).await.unwrap();
}
