//! An order that is placed again is a duplicate, whatever would now become of it.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};

use sennitdb_client::{Client, Error, ErrorKind, Outcome, Rule, Transaction};
use sennitdb_engine::protocols;

use crate::support::start_protocol;

type AnyError = Box<dyn std::error::Error + Send + Sync>;

async fn with_one_in_stock(protocol: &str) -> (sennitdb_server::Server, Client) {
    let (server, client) = start_protocol(protocol).await;
    client.put("stock", "1").await.unwrap();
    client
        .set_rule(Rule { prefix: "stock".into(), min: Some(0), ..Rule::default() })
        .await
        .unwrap();
    (server, client)
}

async fn buy(txn: &mut Transaction) -> Result<(), AnyError> {
    if txn.get("stock").await?.is_none_or(|stock| stock == "0") {
        return Err("out of stock".into());
    }
    txn.add("stock", -1);
    Ok(())
}

#[tokio::test]
async fn the_same_order_again_is_a_duplicate_and_its_closure_does_not_run() {
    for protocol in protocols() {
        let (_server, client) = with_one_in_stock(protocol.name).await;
        let runs = AtomicU32::new(0);
        let counted = async |txn: &mut Transaction| {
            runs.fetch_add(1, SeqCst);
            buy(txn).await
        };
        assert_eq!(client.transact_once("o1", counted).await.unwrap(), Some(()));
        assert_eq!(client.transact_once("o1", counted).await.unwrap(), None);
        assert_eq!(runs.load(SeqCst), 1);

        // An order that is declined keeps its key.
        assert_eq!(client.transact_once("o2", buy).await.unwrap_err().to_string(), "out of stock");
        client.add("stock", 1).await.unwrap();
        assert_eq!(client.transact_once("o2", buy).await.unwrap(), Some(()));
        assert_eq!(client.status().await.unwrap().open_transactions, 0);
    }
}

#[tokio::test]
async fn an_order_whose_twin_commits_after_it_has_begun_is_a_duplicate_too() {
    for way_to_fail in ["by its own error", "at a flush", "at the commit", "not at all"] {
        let (_server, client) = with_one_in_stock("rc-ssn").await;
        let order = client.transact_once::<_, AnyError>("o1", async |txn| {
            client.transact_once("o1", buy).await?;
            match way_to_fail {
                "by its own error" => buy(txn).await?,
                "not at all" => txn.put("other", "1"),
                _ => txn.add("stock", -1),
            }
            if way_to_fail == "at a flush" {
                txn.flush().await?;
            }
            Ok(())
        });
        assert_eq!(order.await.unwrap(), None, "{way_to_fail}");
        assert_eq!(client.status().await.unwrap().keys, 1);
    }
}

#[tokio::test]
async fn a_write_with_a_key_happens_once() {
    let (_server, client) = with_one_in_stock("rc-ssn").await;
    let take = async |key: &'static str| -> Result<Outcome, Error> {
        let client = client.clone();
        let task = async move { client.write_once(key, |txn| txn.add("stock", -1)).await };
        tokio::spawn(task).await.unwrap()
    };
    assert_eq!(take("o1").await.unwrap(), Outcome::Committed);
    assert_eq!(take("o1").await.unwrap(), Outcome::Duplicate);
    assert_eq!(take("o2").await.unwrap_err().kind(), ErrorKind::FailedPrecondition);
    assert_eq!(take("").await.unwrap_err().kind(), ErrorKind::InvalidArgument);
    assert_eq!(client.get("stock").await.unwrap().unwrap(), "0");
}
