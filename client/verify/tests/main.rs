//! `sennitdb verify` against live servers. It exits with 1 on an anomaly that the level forbids.

#![allow(clippy::unwrap_used)]

#[path = "../../tests/support/mod.rs"]
mod support;

use sennitdb_client::Client;
use sennitdb_engine::protocols;
use sennitdb_server::Server;
use serde_json::Value;
use tokio::io::{AsyncReadExt, copy};
use tokio::net::{TcpListener, TcpStream};

use crate::support::program::succeed;

async fn start(protocol: &str) -> (Server, String) {
    let (server, _) = crate::support::start_protocol(protocol).await;
    let address = server.address().to_string();
    (server, address)
}

/// The names of the anomalies found, and whether the `adya` crate finds the history serializable.
async fn verify(address: &str, level: &str) -> (Vec<String>, bool) {
    let folder = tempfile::TempDir::new().unwrap();
    let file = folder.path().join("history.json");
    let line = format!(
        "verify --json --transactions 3000 --isolation {level} --history {}",
        file.display()
    );
    let report: Value = serde_json::from_str(&succeed(address, &line).await).unwrap();
    assert!(report["committed"].as_u64().unwrap() > 600, "{report}");
    let names =
        report["anomalies"].as_array().unwrap().iter().map(|a| a["name"].as_str().unwrap().into());

    let saved = std::fs::read_to_string(file).unwrap();
    // A life that ends in a delete is saved as a key of ten digits.
    let reads_of_such = saved.split(r#"["r",10000"#).skip(1);
    assert!(reads_of_such.filter(|rest| rest[5..].starts_with(",[")).count() > 100);
    let history = adya::History::from_json(&saved).unwrap();
    let options = adya::Opts { models: vec!["serializable".into()], ..Default::default() };
    let second_opinion = adya::check(&history, adya::Workload::ListAppend, &options);
    (names.collect(), second_opinion.valid == adya::Valid::True)
}

#[tokio::test]
async fn every_protocol_is_serializable_and_keeps_its_weaker_promises() {
    for protocol in protocols() {
        let (_server, address) = start(protocol.name).await;
        assert_eq!(verify(&address, "serializable").await, (Vec::new(), true), "{}", protocol.name);
        for level in ["mixed", "repeatable-read", "snapshot", "read-committed", "read-uncommitted"]
        {
            succeed(&address, &format!("verify --transactions 1000 --isolation {level}")).await;
        }
        assert_eq!(Client::connect(&address).await.unwrap().status().await.unwrap().keys, 0);
    }
}

#[tokio::test]
async fn weak_levels_show_the_anomalies_that_they_allow() {
    let (_server, address) = start("ssn").await;
    assert_eq!(verify(&address, "snapshot").await, (vec!["G2-item".into(), "G2".into()], false));
    let (found, is_serializable) = verify(&address, "read-committed").await;
    let expected = ["G-single-item", "G-single", "G2-item", "G2"];
    assert!(
        !is_serializable && expected.iter().all(|name| found.iter().any(|f| f == name)),
        "{found:?}"
    );
    let printed = succeed(&address, "verify --transactions 100").await;
    assert!(printed.starts_with("no anomaly in 100 transactions"), "{printed}");
}

#[tokio::test]
async fn every_protocol_is_serializable_on_a_private_cluster() {
    for protocol in protocols() {
        let line = format!(
            "verify --target local --replicas 3 --transactions 300 --protocol {}",
            protocol.name
        );
        assert!(succeed("", &line).await.starts_with("no anomaly in 300 transactions"));
    }
}

#[tokio::test]
async fn transactions_are_serializable_across_private_shards_or_keep_to_one() {
    let verify = async |flags| {
        let line = format!("verify --json --target local --shards 3 --transactions 200 {flags}");
        serde_json::from_str::<Value>(&succeed("", &line).await).unwrap()
    };
    let (across, apart) = tokio::join!(
        verify("--protocol wait-hit --commit epoch --epoch 1ms"),
        verify("--crossing 0")
    );
    assert!(across["shards"] == 3 && across["crossing_share"].as_f64() > Some(0.1), "{across}");
    assert!(across["packets_per_commit"]["transaction"].as_f64() > Some(0.0), "{across}");
    assert!(apart["crossing_share"].as_f64() < Some(0.05), "{apart}");
}

/// Passes bytes on, and cuts each connection after so many have come back.
async fn flaky_proxy(server: String, reply_bytes: u64) -> String {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let address = listener.local_addr().unwrap().to_string();
    tokio::spawn(async move {
        for connections in 0.. {
            let (near, far) =
                (listener.accept().await.unwrap().0, TcpStream::connect(&server).await.unwrap());
            [&near, &far].iter().for_each(|socket| socket.set_nodelay(true).unwrap());
            let ((mut calls, mut back), (replies, mut on)) = (near.into_split(), far.into_split());
            let mut replies = replies.take(if connections < 20 { reply_bytes } else { u64::MAX });
            tokio::spawn(async move {
                tokio::select! { _ = copy(&mut calls, &mut on) => {}, _ = copy(&mut replies, &mut back) => {} }
            });
        }
    });
    address
}

#[tokio::test]
async fn a_commit_whose_answer_is_lost_is_judged_by_what_it_left() {
    let (_server, address) = start("adaptive").await;
    let printed =
        succeed(&flaky_proxy(address, 3000).await, "verify --json --transactions 3000").await;
    let report: Value = serde_json::from_str(&printed).unwrap();
    assert!(
        report["unknown"].as_u64().unwrap() > 10 && report["anomalies"] == serde_json::json!([]),
        "{report}"
    );
}
