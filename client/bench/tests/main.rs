//! `sennitdb bench`.

#![allow(clippy::unwrap_used)]

mod edges;
mod shards;
#[path = "../../tests/support/mod.rs"]
mod support;

use std::process::{Command, Stdio};

use serde_json::Value;

use crate::support::program::{run, succeed};
use crate::support::{closed_port, start, start_protocol, until};

/// Each workload and mix, at a size that makes its transactions conflict.
const WORKLOADS: &str = include_str!("workloads.txt");

/// Standard error is not checked, since `--compare` reports its progress there.
async fn bench(address: &str, flags: &str) -> Value {
    let line = format!("bench --json {flags}");
    let (code, out, errors) = run(address, &line.split(' ').collect::<Vec<_>>()).await;
    assert_eq!(code, 0, "sennitdb {line}\n{out}{errors}");
    serde_json::from_str(&out).unwrap()
}

fn number(value: &Value) -> f64 {
    value.as_f64().unwrap()
}

/// One protocol's runs keep less than a core busy, so two go side by side.
#[tokio::test(flavor = "multi_thread", worker_threads = 2)]
async fn every_workload_passes_its_audit_under_every_protocol() {
    let protocols = sennitdb_engine::protocols();
    let halves = protocols.chunks(protocols.len().div_ceil(2));
    tokio::task::JoinSet::from_iter(halves.map(audit_every_workload)).join_all().await;
}

async fn audit_every_workload(protocols: &[sennitdb_engine::ProtocolInfo]) {
    for protocol in protocols {
        let (server, client) = start_protocol(protocol.name).await;
        for workload in WORKLOADS.lines() {
            let flags = format!("{workload} --sessions 6 --duration 200ms");
            let report = bench(&server.address().to_string(), &flags).await;
            assert!(
                report["invariants_hold"] == true && number(&report["commits"]) > 0.0,
                "{report}"
            );
        }
        assert_eq!(client.status().await.unwrap().keys, 0);
    }
}

#[tokio::test]
async fn a_swap_reports_its_watchers_delay_and_a_report_can_be_one_plot() {
    let folder = tempfile::TempDir::new().unwrap();
    let plot = folder.path().join("plot.svg");
    let flags = format!(
        "swap --target local --keys 50 --watchers 3 --duration 200ms --report {}",
        plot.display()
    );
    let report = bench("", &flags).await;
    assert!(number(&report["watch_delay_ms"]["max"]) > 0.0, "{report}");
    assert!(std::fs::read_to_string(plot).unwrap().starts_with("<svg"));
}

#[tokio::test]
async fn read_committed_breaks_the_invariants_without_failing_the_program() {
    let (server, _) = start().await;
    for workload in ["smallbank --keys 4", "tpcc --keys 100 --warehouses 1", "tpce --keys 2"] {
        let flags = format!("{workload} --isolation read-committed --sessions 16 --duration 1s");
        let report = bench(&server.address().to_string(), &flags).await;
        assert_eq!(report["invariants_hold"], false, "{report}");
    }
}

#[tokio::test]
async fn the_aborts_by_kind_add_up_and_spare_the_readers_of_tpce() {
    let report = bench("", "tpce --target engine --keys 3 --sessions 16 --duration 500ms").await;
    let sum = |field: &str| report[field].as_object().unwrap().values().map(number).sum::<f64>();
    assert!(sum("aborts") > 0.0 && sum("aborts") == sum("aborts_by_kind"), "{report}");
    assert_eq!(report["aborts_by_kind"]["market-watch"], 0, "{report}");
}

#[tokio::test]
async fn the_hot_counter_causes_aborts_under_ssn_and_none_under_orpe() {
    for protocol in ["ssn", "orpe"] {
        let (server, client) = start_protocol(protocol).await;
        let flags = "hot-counter --keys 100 --sessions 16 --duration 1s";
        assert!(number(&bench(&server.address().to_string(), flags).await["commits"]) > 0.0);
        let hot_keys = client.hot_keys(1000).await.unwrap();
        let counter = hot_keys.iter().find(|hot| hot.key["~bench/123456/".len()] == b'n');
        assert_eq!(counter.is_some_and(|counter| counter.conflicts > 0), protocol == "ssn");
    }
}

#[tokio::test]
async fn under_orpe_transfers_between_ten_keys_abort_less_than_a_tenth() {
    let (server, _) = start_protocol("orpe").await;
    let flags = "transfer --keys 10 --sessions 64 --warm-up 1s --duration 1s";
    let report = bench(&server.address().to_string(), flags).await;
    assert!(number(&report["commits"]) > 0.0 && number(&report["abort_rate"]) < 0.1, "{report}");
}

#[tokio::test]
async fn by_default_transfers_between_ten_keys_hardly_abort_and_no_kind_starves() {
    let (server, _) = start().await;
    let address = server.address().to_string();
    let report = bench(&address, "transfer --keys 10 --warm-up 500ms --duration 1s").await;
    assert!(number(&report["commits"]) > 0.0 && number(&report["abort_rate"]) < 0.02, "{report}");
    for target in ["", " --unary --sessions 16", " --target engine"] {
        let report =
            bench(&address, &format!("contention --keys 1000 --mix long --duration 2s{target}"))
                .await;
        assert!(number(&report["commits_per_second_by_kind"]["long-update"]) > 0.0, "{report}");
        let attempts = report["most_attempts_by_kind"].as_object().unwrap().values().map(number);
        assert!((2.0..=10.0).contains(&attempts.fold(0.0, f64::max)), "{report}");
    }
}

#[tokio::test]
async fn an_open_loop_starts_no_more_than_its_rate_over_many_sessions() {
    let (server, _) = start().await;
    let flags = "transfer --keys 1000 --sessions 2500 --rate 200 --warm-up 100ms --duration 1s";
    let report = bench(&server.address().to_string(), flags).await;
    assert!((1.0..300.0).contains(&number(&report["commits"])), "{report}");
}

#[tokio::test]
async fn an_interrupt_prints_what_was_measured_and_cleans_up() {
    let (server, client) = start().await;
    let child = Command::new(env!("CARGO_BIN_EXE_sennitdb"))
        .env("SENNITDB_ADDR", server.address().to_string())
        .args(["bench", "transfer", "--keys=10", "--sessions=2", "--duration=60s", "--json"])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    until(&client, |status| status.commits > 100).await;
    let signal = format!("kill -INT {}", child.id());
    assert!(Command::new("sh").args(["-c", &signal]).status().unwrap().success());
    let output = tokio::task::spawn_blocking(|| child.wait_with_output()).await.unwrap().unwrap();
    let report: Value = serde_json::from_slice(&output.stdout).unwrap();
    assert!(report["invariants_hold"] == true && number(&report["seconds"]) < 60.0, "{report}");
    assert_eq!(client.status().await.unwrap().keys, 0);
}

#[tokio::test]
async fn a_comparison_runs_each_protocol_at_each_point_and_writes_its_page() {
    let (server, _) = start().await;
    let folder = tempfile::tempdir().unwrap();
    let page = folder.path().join("report.html");
    let flags = format!(
        "ycsb --keys 50 --sessions 4 --duration 100ms --compare --protocol ssn,2pl --rounds 2 \
         --sweep theta=0.5,0.9 --report {}",
        page.display()
    );
    let comparison = bench(&server.address().to_string(), &flags).await;
    let contenders = comparison["contenders"].as_array().unwrap();
    let points: Vec<_> = contenders.iter().flat_map(|c| c["points"].as_array().unwrap()).collect();
    assert_eq!((contenders.len(), points.len()), (2, 4));
    assert!(points.iter().all(|point| point["runs"].as_array().unwrap().len() == 2));
    assert!(std::fs::read_to_string(page).unwrap().matches("<svg").count() >= 3);
}

#[tokio::test]
async fn smallbank_runs_on_every_kind_of_target_and_touches_nothing_else() {
    let (server, client) = start().await;
    client.put("~bench/mine", "kept").await.unwrap();
    for target in ["", " --unary", " --target local", " --target engine --workers 2"] {
        let line =
            format!("bench smallbank --json --keys 20 --sessions 8 --duration 300ms{target}");
        let report: Value =
            serde_json::from_str(&succeed(&server.address().to_string(), &line).await).unwrap();
        assert_eq!(report["invariants_hold"], true);
        assert!(number(&report["commits_per_second"]) > 0.0 && number(&report["abort_rate"]) < 1.0);
        assert!(number(&report["latency_ms"]["p50"]) <= number(&report["latency_ms"]["p99"]));
        let (mean, max) = (&report["latency_ms"]["mean"], &report["latency_ms"]["max"]);
        assert!(0.0 < number(mean) && number(mean) <= number(max), "{report}");
    }
    assert_eq!(client.status().await.unwrap().keys, 1);
}

#[tokio::test]
async fn the_audit_notices_money_that_no_transaction_accounts_for() {
    use futures_util::TryStreamExt;

    let (server, client) = start().await;
    let address = server.address().to_string();
    let meddle = async {
        until(&client, |status| status.keys == 60).await;
        let last = client.begin().scan(sennitdb_client::Scan::all().reverse()).try_next().await;
        client.add(last.unwrap().unwrap().key, 1).await.unwrap();
    };
    let bench =
        run(&address, &["bench", "smallbank", "--keys=20", "--sessions=1", "--duration=3s"]);
    let ((code, out, _), ()) = tokio::join!(bench, meddle);
    assert!(code == 1 && out.contains("FAILED: 1 broken"), "{out}");
}

#[tokio::test]
async fn a_comparison_says_which_forms_of_a_peer_it_lacks() {
    let (_reserved, closed) = closed_port();
    let flags = format!(
        "sibench --duration 100ms --compare --protocol ssn --rounds 1 --peer redis://{closed} \
         --peer etcd://{closed}"
    );
    let comparison = bench(&closed, &flags).await;
    let reasons = comparison["left_out"].as_array().unwrap();
    let starts =
        ["Redis cannot run sibench", "etcd failed", "no best form of sibench is written for etcd"];
    assert_eq!(reasons.len(), starts.len(), "{comparison}");
    for (reason, start) in reasons.iter().zip(starts) {
        assert!(reason.as_str().unwrap().starts_with(start), "{comparison}");
    }
}

#[tokio::test]
async fn flags_for_peers_are_refused_where_they_would_do_nothing() {
    let (_reserved, closed) = closed_port();
    for (flags, complaint) in [
        ("--target local --form best", "need a postgres://"),
        ("--target engine --clients 4", "need a postgres://"),
        ("--compare --form best", "need a --peer"),
        (&format!("--target redis://{closed} --clients best --rate 9"), "give a number"),
    ] {
        let words = Vec::from_iter(["bench", "transfer"].into_iter().chain(flags.split(' ')));
        let (code, _, errors) = run(&closed, &words).await;
        assert!(code == 2 && errors.contains(complaint), "{flags}: {errors}");
    }
}

#[tokio::test]
async fn a_sweep_overrides_its_flag_and_keeps_the_others() {
    let (_reserved, closed) = closed_port();
    let flags = format!(
        "transfer --addr {closed} --timeout 5m --keys 10 --sessions 9 --duration 100ms --compare \
         --protocol ssn --rounds 1 --sweep sessions=2,3"
    );
    let comparison = bench(&closed, &flags).await;
    for (index, sessions) in [2, 3].into_iter().enumerate() {
        let run = &comparison["contenders"][0]["points"][index]["runs"][0];
        assert!(run["sessions"] == sessions && run["keys"] == 10, "{run}");
    }
}

#[tokio::test]
async fn a_peer_that_fails_is_left_out_of_a_comparison() {
    let (_reserved, closed) = closed_port();
    let flags = format!(
        "transfer --keys 10 --duration 100ms --compare --protocol ssn --rounds 1 --peer redis://{closed}"
    );
    let comparison = bench(&closed, &flags).await;
    assert_eq!(comparison["contenders"][0]["name"], "ssn");
    assert!(comparison["left_out"][0].as_str().unwrap().contains("cannot reach Redis"));
}
