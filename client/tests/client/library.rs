//! The client library against a healthy server.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};
use std::time::Duration;

use futures_util::TryStreamExt;
use sennitdb_client::{Client, Entry, Error, ErrorKind, Scan, TransactionOptions};
use tokio::task::JoinSet;

use crate::support::{start, until};

async fn increment(client: &Client, key: &str) -> Result<(), Error> {
    client
        .transact(async |txn| {
            let seen =
                txn.get(key).await?.map_or(0, |n| str::from_utf8(&n).unwrap().parse().unwrap());
            txn.put(key, (seen + 1).to_string());
            Ok(())
        })
        .await
}

#[tokio::test(flavor = "multi_thread")]
async fn transact_retries_conflicts_from_many_tasks() {
    let (_server, client) = start().await;
    let task = |client: Client| async move {
        for _ in 0..20 {
            increment(&client, "n").await.unwrap();
        }
    };
    JoinSet::from_iter(vec![client.clone(); 16].into_iter().map(task)).join_all().await;
    assert_eq!(client.get("n").await.unwrap().unwrap(), "320");
    assert!(!client.status().await.unwrap().aborts.is_empty());
}

#[tokio::test]
async fn transact_gives_up_at_its_deadline_and_never_retries_other_errors() {
    let (_server, client) = start().await;
    let attempts = AtomicU32::new(0);
    let options = TransactionOptions::default().retry_for(Duration::from_millis(500));
    let always_loses = client.transact_with::<(), Error>(&options, async |txn| {
        attempts.fetch_add(1, Relaxed);
        txn.get("k").await?;
        client.put("k", "theirs").await?;
        txn.put("k", "mine");
        Ok(())
    });
    assert_eq!(always_loses.await.unwrap_err().conflict().unwrap().key, "k");
    assert!(attempts.swap(0, Relaxed) > 1);

    let declines = client.transact::<(), Box<dyn std::error::Error>>(async |txn| {
        attempts.fetch_add(1, Relaxed);
        txn.put("k", "mine");
        txn.flush().await?;
        Err("declined".into())
    });
    assert_eq!(
        (declines.await.unwrap_err().to_string(), attempts.load(Relaxed)),
        ("declined".into(), 1)
    );
    assert_eq!(client.get("k").await.unwrap().unwrap(), "theirs");
}

#[tokio::test]
async fn the_error_of_a_pipelined_write_comes_with_the_next_call_and_stays() {
    let (_server, client) = start().await;
    let mut txn = client.begin();
    txn.put("k", "text");
    txn.add("k", 1);
    assert_eq!(txn.get("other").await.unwrap_err().kind(), ErrorKind::FailedPrecondition);
    assert_eq!(txn.commit().await.unwrap_err().kind(), ErrorKind::FailedPrecondition);
    assert_eq!(client.get("k").await.unwrap(), None);
}

#[tokio::test]
async fn dropping_a_transaction_aborts_it() {
    let (_server, client) = start().await;
    let mut txn = client.begin();
    txn.put("k", "1");
    txn.flush().await.unwrap();
    assert_eq!(client.status().await.unwrap().open_transactions, 1);
    drop(txn);
    until(&client, |status| status.open_transactions == 0 && status.keys == 0).await;
}

#[tokio::test]
async fn a_scan_pages_through_one_state_of_a_busy_store() {
    let (_server, client) = start().await;
    let mut txn = client.begin();
    (0..10).for_each(|n| txn.put(format!("p/{n}"), n.to_string()));
    ["p", "p0"].into_iter().for_each(|outside| txn.put(outside, "x"));
    txn.commit().await.unwrap();

    let mut txn = client.begin_with(&TransactionOptions::default().read_only());
    let all = Scan::prefix("p/").page_size(3);
    for (scan, expected) in [
        (all.clone(), "0123456789"),
        (all.clone().reverse(), "9876543210"),
        (all.clone().limit(4), "0123"),
        (all.clone().limit(0), ""),
        (all.clone().filter(0, 1, "2", "7").reverse(), "65432"),
    ] {
        let (mut entries, mut seen) = (txn.scan(scan), Vec::new());
        while let Some(entry) = entries.try_next().await.unwrap() {
            seen.extend(entry.value);
            client.delete("p/8").await.unwrap();
            client.put("p/55", "5").await.unwrap();
        }
        assert_eq!(seen, expected.as_bytes());
    }
    txn.commit().await.unwrap();

    let mut txn = client.begin();
    txn.delete_prefix("p/");
    let left: Vec<Entry> = txn.scan(Scan::all().keys_only()).try_collect().await.unwrap();
    assert_eq!(Vec::from_iter(left.iter().map(|entry| &entry.key)), ["p", "p0"]);
}

#[tokio::test]
async fn a_large_transaction_is_split_and_an_oversized_call_harms_no_other() {
    let (_server, client) = start().await;
    let mut large = client.begin();
    (0..20).for_each(|n| large.put(format!("k{n}"), vec![0; 1 << 20]));
    large.flush().await.unwrap();
    let error = client.put("huge", vec![0; 17 << 20]).await.unwrap_err();
    assert_eq!(error.kind(), ErrorKind::ResourceExhausted);
    large.commit().await.unwrap();
    let entries: Vec<Entry> = client.begin().scan(Scan::all()).try_collect().await.unwrap();
    assert_eq!(entries.len(), 20);
}

#[tokio::test]
async fn a_malformed_address_is_named() {
    for address in ["", "localhost", "http://localhost:1", "localhost:1/path", "a b:1"] {
        assert_eq!(Client::connect(address).await.unwrap_err().kind(), ErrorKind::InvalidArgument);
    }
}

#[tokio::test]
async fn a_large_transaction_that_waits_holds_up_no_other_on_its_stream() {
    let (_server, client) = start().await;
    let (mut holder, mut large) = (client.begin(), client.begin());
    holder.put("k0", "held");
    holder.flush().await.unwrap();
    (0..40).for_each(|n| large.put(format!("k{n}"), vec![0; 1 << 20]));
    let release = async {
        until(&client, |status| status.open_transactions == 2).await;
        holder.commit().await
    };
    tokio::try_join!(large.commit(), release).unwrap();
}
