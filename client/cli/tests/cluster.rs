//! `sennitdb cluster`, and the other commands on a cluster.

use serde_json::{Value, json};

use crate::support::cluster::Cluster;
use crate::support::program::{run, succeed};

pub(crate) async fn fails(address: &str, line: &str, cause: &str) {
    let (code, out, errors) = run(address, &Vec::from_iter(line.split(' '))).await;
    assert!(
        code != 0 && [&out, &errors].iter().any(|it| it.contains(cause)),
        "{line}: {out}{errors}"
    );
}

async fn roles(address: &str) -> Value {
    let status: Value =
        serde_json::from_str(&succeed(address, "cluster status --json").await).unwrap();
    status["nodes"]
        .as_array()
        .unwrap()
        .iter()
        .map(|it| json!([it["name"], it["shard"], it["role"]]))
        .collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_cluster_is_founded_led_shrunk_and_salvaged() {
    let mut cluster = Cluster::unfounded().await;
    let all = cluster.addresses.clone();
    fails(&all, "cluster status", "in no cluster yet").await;
    fails(&all, "health", "not serving").await;
    succeed(&all, "cluster init").await;
    cluster.whole().await;
    fails(&cluster.address(1), "cluster init", "already part of a cluster").await;

    succeed(&cluster.address(2), "cluster lead b").await;
    assert_eq!(
        roles(&all).await,
        json!([["a", 0, "follower"], ["b", 0, "leader"], ["c", 0, "follower"]])
    );
    fails(&all, "cluster lead d", "the nodes are a, b, c").await;
    succeed(&cluster.address(0), "put k 1").await;
    assert!(succeed(&cluster.address(2), "top --count 1").await.contains("adaptive"));

    succeed(&cluster.address(1), "cluster remove b").await;
    assert_eq!(roles(&all).await.as_array().unwrap().len(), 2);
    assert_eq!(succeed(&all, "add k 1").await, "2\n");

    let folder = cluster.folder.path().join("c").display().to_string();
    fails(&all, &format!("cluster salvage --data-dir {folder}"), "locked by another server").await;
    for node in 0..3 {
        cluster.stop(node).await;
    }
    succeed(&all, &format!("cluster salvage --data-dir {folder}")).await;
    fails(
        &all,
        &format!("cluster salvage --data-dir {folder}"),
        "not the folder of a cluster's node",
    )
    .await;
    let single =
        crate::support::start_with(sennitdb_engine::Config::durable(folder), "127.0.0.1:0").await;
    assert_eq!(succeed(&single.address().to_string(), "get k").await, "2");
}

#[tokio::test]
async fn one_command_benchmarks_a_private_cluster() {
    let printed =
        succeed("", "bench smallbank --target local --replicas 3 --keys 100 --duration 300ms")
            .await;
    assert!(printed.contains("3 replicas") && printed.contains("the invariants hold"), "{printed}");
    fails(
        "",
        "bench smallbank --target local --replicas 3 --durability off",
        "cannot have durability off",
    )
    .await;
    fails("", "bench smallbank --target engine --replicas 3", "needs --target local").await;
}
