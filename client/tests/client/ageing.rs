//! Retry tokens reach the server, so that a transaction cannot lose for ever.

use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use sennitdb_client::{Client, Error, Transaction, TransactionOptions};

use crate::support::start;

/// Reads a key that no earlier attempt has used, so that it is never hot, lets a rival overwrite it
/// if the rival can, and writes it.
async fn spoiled(
    client: &Client,
    txn: &mut Transaction,
    attempts: &AtomicU32,
) -> Result<(), Error> {
    let key = format!("key{}", attempts.fetch_add(1, SeqCst));
    txn.get(&key).await?;
    let (rival, its_key) = (client.clone(), key.clone());
    let rival = tokio::spawn(async move { rival.put(its_key, "rival").await });
    let is_held_up =
        async || client.status().await.unwrap().protocol_counters["commits-held-up"] > 0;
    while !rival.is_finished() && !is_held_up().await {
        tokio::time::sleep(Duration::from_millis(1)).await;
    }
    txn.put(key, "mine");
    Ok(())
}

#[tokio::test]
async fn both_retry_loops_pass_the_token_on() {
    for has_key in [false, true] {
        let ((_server, client), attempts) = (start().await, AtomicU32::new(0));
        let body = async |txn: &mut Transaction| spoiled(&client, txn, &attempts).await;
        if has_key {
            client.transact_once("once", body).await.unwrap().unwrap();
        } else {
            client.transact(body).await.unwrap();
        }
        assert_eq!(attempts.load(SeqCst), 5);
    }
}

#[tokio::test]
async fn a_loop_of_ones_own_wins_only_with_the_token() {
    for passes_it_on in [false, true] {
        let ((_server, client), attempts) = (start().await, AtomicU32::new(0));
        let mut options = TransactionOptions::default().retry_token("not a token");
        while attempts.load(SeqCst) < 10 {
            let mut txn = client.begin_with(&options);
            spoiled(&client, &mut txn, &attempts).await.unwrap();
            let Err(error) = txn.commit().await else { break };
            if passes_it_on {
                options = options.retry_token(error.conflict().unwrap().retry_token.clone());
            }
        }
        assert_eq!(attempts.load(SeqCst), if passes_it_on { 5 } else { 10 });
    }
}
