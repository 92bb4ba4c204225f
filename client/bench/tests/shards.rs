//! `sennitdb bench` over several shards.

use crate::support::closed_port;
use crate::support::program::{run, succeed};
use crate::support::shards::{Shards, eventually};
use crate::{bench, number};

#[tokio::test]
async fn a_private_cluster_reports_what_crosses_and_what_that_costs() {
    let flags = "--target local --shards 2 --sessions 4 --warm-up 300ms --duration 500ms";
    let apart = format!("tpcc --keys 20 --warehouses 2 {flags} --crossing 0");
    let across =
        format!("transfer --keys 100 {flags} --crossing 1 --affinity paired --commit epoch");
    let (apart, across) = tokio::join!(bench("", &apart), bench("", &across));
    assert!(apart["shards"] == 2 && apart["crossing_share"] == 0.0, "{apart}");
    assert!(number(&apart["flushes_per_commit"]) > 0.0, "{apart}");
    let packets = &across["packets_per_commit"];
    let figures = [&across["crossing_share"], &packets["transaction"], &packets["epoch"]];
    assert!(figures.into_iter().all(|figure| number(figure) > 0.0), "{across}");
}

#[tokio::test]
async fn a_running_cluster_lends_its_shards_and_is_left_as_it_was() {
    let shards = Shards::start(2).await;
    let client = shards.through(0).await;
    client.put("~bench/~mine", "kept").await.unwrap();
    client.move_range("~", "", 1).await.unwrap();
    let ranges = async || {
        let shards = client.cluster_status().await.unwrap().shards;
        Vec::from_iter(shards.into_iter().flat_map(|it| it.ranges).map(|it| (it.start, it.shard)))
    };
    let expected = [("".into(), 0), ("~".into(), 1)];
    for workload in ["smallbank --crossing 0.2", "ycsb --mix waudby --crossing 0.5", "hot-counter"]
    {
        let flags = format!("{workload} --spread --keys 40 --sessions 4 --duration 100ms");
        let report = bench(&shards.all(), &flags).await;
        assert!(report["shards"] == 2 && report["invariants_hold"] == true, "{report}");
    }
    let printed = succeed(&shards.all(), "verify --spread --transactions 100").await;
    assert!(printed.contains("shards: 2;"), "{printed}");
    eventually(async || ranges().await == expected).await;
    assert_eq!(client.get("~bench/~mine").await.unwrap().unwrap(), "kept");
}

#[tokio::test]
async fn flags_for_shards_are_refused_where_they_would_do_nothing() {
    let (_reserved, closed) = closed_port();
    for (flags, complaint) in [
        ("transfer --shards 2", "--shards needs --target local"),
        ("transfer --target engine --shards 2", "--shards needs --target local"),
        ("transfer --target local --spread", "--spread is for the cluster at --addr"),
        ("transfer --target local --commit epoch", "need --shards"),
        ("transfer --target local --crossing 0.1", "needs --shards or --spread"),
        ("transfer LOCAL --epoch 0s", "a time above zero"),
        ("transfer LOCAL --crossing 10", "from 0 to 1"),
        ("transfer LOCAL --affinity paired", "--affinity needs --crossing"),
        ("transfer LOCAL --keys 5", "at least 2 for each shard"),
        ("transfer LOCAL --protocol ssn", "wait-hit"),
        ("tatp LOCAL --crossing 0.1", "applies only to transfer"),
        ("ycsb LOCAL --crossing 0.1", "applies only to transfer"),
        ("ycsb LOCAL --mix waudby --keys 59 --crossing 0.1", "at least 20 for each shard"),
        ("smallbank LOCAL --crossing 0.3", "at most 0.2"),
        ("tpcc LOCAL --crossing 0.9", "at most 0.88"),
        ("tpcc LOCAL --warehouses 2", "at least 1 for each shard"),
    ] {
        let line = format!("bench {}", flags.replace("LOCAL", "--target local --shards 3"));
        let (code, _, errors) = run(&closed, &Vec::from_iter(line.split(' '))).await;
        assert!(code == 2 && errors.contains(complaint), "{flags}: {errors}");
    }
}
