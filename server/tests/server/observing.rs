//! Metrics and logs.

use serde_json::Value;

use crate::calls::*;
use crate::harness::{Process, metric};

/// Runs a conflict between two transactions with awkward labels. Returns the metrics and the log.
async fn observe(format: &str) -> (String, String) {
    let flags =
        ["--protocol=ssn", "--metrics-listen=127.0.0.1:0", "--slow-transaction=1ms", format];
    let server = Process::with_files(&[], &flags);
    let db = &mut server.database().await;
    let (slow, _open) = (begin(db, "two\nlines \x1b[2J").await, begin(db, "").await);
    read(db, slow, &["private-key"]).await.unwrap();
    tokio::time::sleep(std::time::Duration::from_millis(5)).await;
    write(db, 0, &[put("private-key", "1")]).await.unwrap();
    tokio::time::sleep(std::time::Duration::from_millis(150)).await;
    write(db, slow, &[put("private-key", "2")]).await.unwrap_err();

    server.logs("write-conflict", 1).await;
    assert!(server.fetch("/").await.starts_with("HTTP/1.1 404"));
    (server.fetch("/metrics").await, server.log())
}

#[tokio::test]
async fn the_metrics_follow_what_happened_and_a_slow_transaction_is_logged_on_one_line() {
    let (page, log) = observe("--log-format=text").await;
    let value = |name: &str| metric(&page, name);
    for name in [
        "commits_total",
        "aborts_total{rule=\"write-conflict\"}",
        "transaction_duration_seconds_count",
        "transaction_duration_seconds_bucket{le=\"+Inf\"}",
        "log_flush_duration_seconds_count",
        "open_transactions",
        "keys",
    ] {
        assert_eq!(value(name), 1.0, "{name}");
    }
    assert!(value("transaction_duration_seconds_sum") >= value("log_flush_duration_seconds_sum"));
    assert!(
        value("oldest_transaction_seconds") > 0.15 && value("memory_bytes{part=\"data\"}") > 0.0
    );
    assert!(value("resident_memory_bytes") > 1e6 && value("queued_calls") == 0.0);
    assert!(
        log.contains(r#"slow transaction label="two\nlines \u{1b}[2J""#)
            && log.contains("write-conflict"),
        "{log}"
    );
    assert!(!(log + &page).contains("private-key"));
}

#[tokio::test]
async fn every_line_of_the_json_log_is_an_object() {
    let (_, log) = observe("--log-format=json").await;
    let events: Vec<Value> = log.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let slow = events.iter().find(|event| event["outcome"] == "write-conflict").unwrap();
    assert_eq!(
        (&slow["message"], &slow["label"]),
        (&"slow transaction".into(), &"two\nlines \x1b[2J".into())
    );
}

#[tokio::test]
async fn every_counter_starts_at_zero() {
    for protocol in sennitdb_engine::protocols() {
        let flags = ["--metrics-listen=127.0.0.1:0", "--protocol", protocol.name];
        let server = Process::with_files(&[], &flags);
        let page = server.fetch("/metrics").await;
        let aborts = protocol.abort_rules().map(|rule| format!("aborts_total{{rule=\"{rule}\"}}"));
        let events = server.status().await.protocol_counters.into_keys();
        let events = events.map(|event| format!("protocol_events_total{{event=\"{event}\"}}"));
        let plain = ["commits", "expired", "checkpoints", "dropped_log_lines"];
        assert!(page.contains("\nsennitdb_aborts_total{rule=\"wait-timeout\"} 0"), "{page}");
        for name in aborts.chain(events).chain(plain.map(|name| format!("{name}_total"))) {
            assert_eq!(metric(&page, &name), 0.0, "{name}");
        }
    }
}
