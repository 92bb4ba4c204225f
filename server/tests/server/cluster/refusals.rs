//! Nodes and settings that do not fit a cluster.

use sennitdb_proto::v1::cluster_client::ClusterClient;
use sennitdb_proto::v1::database_client::DatabaseClient;
use sennitdb_proto::v1::*;
use tempfile::TempDir;
use tonic::Code;

use super::nodes::{Nodes, eventually};
use crate::access::{TOKENS, from};
use crate::calls::*;
use crate::harness::{Process, program, saved_forms};

const SECRET: &str = "the-secret-of-the-cluster-0123456789";

#[tokio::test]
async fn a_node_that_does_not_fit_tells_its_callers_why() {
    let files = [("right", SECRET), ("wrong", &SECRET.to_uppercase()), ("tokens", TOKENS)];
    let mut nodes = Nodes::new(&["--cluster-secret-file=right"], &files).found().await;
    let cases: [(&str, &[&str], &str); 5] = [
        ("d", &["--cluster-secret-file=wrong"], "has another cluster secret"),
        ("d", &[], "needs its --cluster-secret-file"),
        (
            "d",
            &["--cluster-secret-file=right", "--protocol=2pl"],
            "has the setting \"protocol adaptive\"",
        ),
        ("d", &["--cluster-secret-file=right", "--token-file=tokens"], "\"token-file unset\""),
        ("b", &["--cluster-secret-file=right"], "another that is running has the name \"b\""),
    ];
    for (name, flags, cause) in cases {
        nodes.start_as(3, name, flags);
        let mut db = nodes.node(3).database().await;
        eventually(async || {
            let status = db.read(from("admin", read_request(0, &["k"]))).await.unwrap_err();
            (status.code() == Code::Unavailable && status.message().contains(cause)).then_some(())
        })
        .await;
        eventually(async || nodes.log(3).contains(cause).then_some(())).await;
    }
    assert!(nodes.log(0).contains("the other side has another cluster secret"), "{}", nodes.log(0));
    assert!(!nodes.log(0).contains(SECRET));
    assert_eq!(nodes.view(0).await.nodes.len(), 3);
}

#[tokio::test]
async fn the_secret_is_the_same_however_its_file_was_saved() {
    let mut nodes = Nodes::new(&[], &[]);
    for (node, saved) in
        saved_forms(&format!("# the cluster's\n{SECRET}\n")).into_iter().enumerate()
    {
        let file = nodes.data(node).with_extension("secret");
        std::fs::write(&file, saved).unwrap();
        nodes.start_as(
            node,
            &format!("n{node}"),
            &[format!("--cluster-secret-file={}", file.display())],
        );
    }
    nodes.admin(0).await.init(InitRequest {}).await.unwrap();
    eventually(async || (nodes.view(0).await.nodes.len() == nodes.running.len()).then_some(()))
        .await;
}

#[tokio::test]
async fn init_on_a_node_that_has_just_started_founds_no_second_cluster() {
    let mut nodes = Nodes::new(&[], &[]).found().await;
    for name in ["d", "e", "f"] {
        nodes.start_as(3, name, &[""; 0]);
        let init = nodes.admin(3).await.init(InitRequest {}).await;
        assert_fails(init, Code::FailedPrecondition, "already part of a cluster");
        nodes.running[3] = None;
        std::fs::remove_dir_all(nodes.data(3)).unwrap();
    }
}

#[tokio::test]
async fn a_call_to_the_wrong_port_or_kind_of_server_says_so() {
    let (single, mut nodes) = (Process::start(&[]), Nodes::new(&[], &[]));
    let init = ClusterClient::new(single.channel().await).init(InitRequest {}).await;
    assert_fails(init, Code::FailedPrecondition, "start it with --node");

    nodes.peer_addresses = vec![String::new(), single.address.clone()];
    nodes.running = vec![None, None];
    nodes.start(0);
    let says = |view: ListNodesResponse| {
        view.refusals.iter().any(|why| why.contains("no node's peer port"))
    };
    eventually(async || says(nodes.view(0).await).then_some(())).await;
    let mut db =
        DatabaseClient::connect(format!("http://{}", nodes.peer_addresses[0])).await.unwrap();
    assert_fails(
        read(&mut db, 0, &["k"]).await,
        Code::Unauthenticated,
        "clients use the address of --listen",
    );
}

#[test]
fn settings_that_cannot_work_are_refused_at_the_start() {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("short"), "a short secret").unwrap();
    std::fs::write(folder.path().join("list.toml"), "node = 'a'\njoin = ['127.0.0.1:1', 'b']")
        .unwrap();
    std::fs::write(folder.path().join("shard.toml"), "node = 'a'\nshard = -1").unwrap();
    for (flags, cause) in [
        ("--join=127.0.0.1:1", "need --node"),
        ("--shard=1", "need --node"),
        ("--commit=multi", "need --node"),
        ("--epoch=auto", "need --node"),
        ("--node=a --shard=256", "from 0 to 255"),
        ("--node=a --commit=all", "multi, epoch"),
        ("--node=a --epoch=10", "auto, or a time"),
        ("--node=a --epoch=6s", "at most 5s"),
        ("--node=a --shard=1 --protocol=ssn", "cannot span shards; those that can are adaptive"),
        ("--config=shard.toml", "from 0 to 255"),
        ("--node=a/b", "letters, digits"),
        ("--node=a --durability=async", "cannot have durability async"),
        ("--node=a --durability=off", "cannot have durability off"),
        ("--node=a --max-transaction-size=1GiB", "at most 512 MiB"),
        ("--node=a --peer-listen=0.0.0.0:0", "--cluster-secret-file"),
        ("--node=a --join=192.0.2.1:7743", "--cluster-secret-file"),
        ("--node=a --cluster-secret-file=short", "at least 32"),
        ("--config=list.toml", "\"b\" in join is not HOST:PORT"),
    ] {
        let mut command = program(folder.path());
        let output = command
            .env("SENNITDB_PEER_LISTEN", "127.0.0.1:0")
            .args(flags.split(' '))
            .output()
            .unwrap();
        let said = String::from_utf8(output.stderr).unwrap();
        assert!(
            !output.status.success() && said.contains(cause) && !said.contains("a short"),
            "{flags}: {said}"
        );
    }
    assert!(!folder.path().join("sennitdb-data").exists());
}
