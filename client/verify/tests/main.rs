//! `sennitdb verify` against live servers. It exits with 1 on an anomaly that the level forbids.

#![allow(clippy::unwrap_used)]

#[path = "../../tests/support/mod.rs"]
mod support;

use sennitdb_client::Client;
use sennitdb_engine::protocols;
use sennitdb_server::Server;
use serde_json::Value;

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
