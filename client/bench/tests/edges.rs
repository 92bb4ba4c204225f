//! `sennitdb bench edges`.

use crate::support::closed_port;
use crate::support::program::run;
use crate::support::shards::{Shards, eventually};
use crate::{bench, number};

#[tokio::test(flavor = "multi_thread")]
async fn each_protocol_shows_the_faults_that_it_allows_and_no_others() {
    let shards = Shards::start(2).await;
    for (protocol, halves, cycles, rule) in [
        ("transaction", false, Some(false), ""),
        ("ordered", false, Some(false), "collision"),
        ("reciprocal", false, None, "collision"),
        ("none", true, None, ""),
    ] {
        let flags = format!(
            "edges --edge-protocol {protocol} --keys 12 --sessions 12 --hop-delay 3ms --duration 1s"
        );
        let report = bench(&shards.all(), &flags).await;
        assert!(
            report["invariants_hold"] == true && report["edge_protocol"] == protocol,
            "{report}"
        );
        assert_eq!(number(&report["half_corrupted_edges"]) > 0.0, halves, "{report}");
        assert!(
            cycles.is_none_or(|it| it == (number(&report["edge_order_violations"]) > 0.0)),
            "{report}"
        );
        assert!(rule.is_empty() || number(&report["aborts"][rule]) > 0.0, "{report}");
    }
    let client = shards.through(0).await;
    assert_eq!(
        (client.graphs().await.unwrap(), client.shard_map().await.unwrap().len()),
        (vec![], 1)
    );
    eventually(async || client.status().await.unwrap().keys == 0).await;
}

#[tokio::test]
async fn delta_is_measured_on_a_private_server_with_a_warning() {
    let line = "bench edges --target local --edge-protocol delta --delta 1s --keys 4 --hop-delay 2ms --duration 300ms";
    let (code, out, errors) = run("", &Vec::from_iter(line.split(' '))).await;
    assert!(code == 0 && errors.contains("warning: under delta"), "{errors}");
    assert!(out.contains("within-delta") && out.contains("under delta, "), "{out}");
}

#[tokio::test]
async fn flags_for_edges_are_refused_where_they_would_do_nothing() {
    let (_reserved, closed) = closed_port();
    for (flags, complaint) in [
        ("transfer --edge-protocol none", "--edge-protocol does not apply"),
        ("edges --target engine", "needs a SennitDB server"),
        ("edges --unary", "--unary does not apply"),
        ("edges --delta 5ms", "--delta needs --edge-protocol delta"),
        ("edges --keys 2 --edges-per-write 3", "at most --keys"),
        ("edges --target local --hop-delay 2s", "1s at most"),
    ] {
        let (code, _, errors) =
            run(&closed, &Vec::from_iter(format!("bench {flags}").split(' '))).await;
        assert!(code == 2 && errors.contains(complaint), "{flags}: {errors}");
    }
}
