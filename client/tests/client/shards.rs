//! A client of a cluster with several shards.

use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures_util::TryStreamExt;
use sennitdb_client::{Client, Error, ErrorKind, Outcome, Scan, TransactionOptions};

use crate::failures::Proxy;
use crate::support::shards::{Shards, eventually};

/// One key of each shard.
const KEYS: [&str; 3] = ["a", "h", "q"];

/// Its commit is its first call, and has a key that the client makes up.
async fn add_one(client: &Client, key: &str) -> Result<(), Error> {
    let added = client.transact(async |txn| {
        txn.add(key, 1);
        Ok(())
    });
    added.await
}

/// Each kind of call that stays on the key's shard.
async fn work_on(client: &Client, key: &str) {
    client.put(key, "0").await.unwrap();
    add_one(client, key).await.unwrap();
    let read = client.transact::<_, Error>(async |txn| {
        let found: Vec<_> = txn.scan(Scan::prefix(key).reverse()).try_collect().await?;
        txn.add(key, 1);
        Ok(found[0].value.clone())
    });
    assert_eq!(read.await.unwrap(), "1");
    assert_eq!(client.get(key).await.unwrap().unwrap(), "2");
    assert_eq!(client.count(Scan::prefix(key)).await.unwrap(), 1);
}

/// Whether work on the key troubles no other shard.
async fn is_direct(shards: &Shards, client: &Client, key: &str) -> bool {
    let before = shards.transaction_packets().await;
    work_on(client, key).await;
    shards.transaction_packets().await == before
}

#[tokio::test(flavor = "multi_thread")]
async fn a_client_follows_the_map_through_moves_and_the_loss_of_shards() {
    let mut shards = Shards::start(3).await;
    let client = Client::connect(&shards.all()).await.unwrap();
    client.write(|txn| KEYS.iter().for_each(|key| txn.put(key, "0"))).await.unwrap();
    ranges_move(&shards).await;
    // It has seen no abort, and finds out by itself.
    for key in KEYS {
        eventually(async || is_direct(&shards, &client, key).await).await;
    }
    a_new_client_goes_straight_to_each_shard(&shards).await;
    a_shard_without_an_address_is_reached_through_another(&shards).await;
    a_lost_answer_is_settled_through_another_shard(&shards).await;

    shards.stop(2).await;
    let briefly = TransactionOptions::default().retry_for(Duration::from_millis(300));
    eventually(async || {
        let lost = client.transact_with(&briefly, async |txn| txn.get("q").await).await;
        lost.unwrap_err().to_string().contains("needs shard 2")
    })
    .await;
    work_on(&client, "h").await;
    shards.start_node(2).await;
    client.transact(async |txn| txn.get("q").await).await.unwrap();
    eventually(async || is_direct(&shards, &client, "q").await).await;

    shards.stop(0).await;
    let late = Client::connect(&shards.all()).await.unwrap();
    for client in [&client, &late] {
        work_on(client, "h").await;
        work_on(client, "q").await;
    }
}

async fn ranges_move(shards: &Shards) {
    let mover = shards.through(2).await;
    assert_eq!(mover.move_range("g", "", 1).await.unwrap(), 2);
    assert_eq!(mover.move_range("p", "", 2).await.unwrap(), 1);
    assert_eq!(mover.move_range("p", "", 2).await.unwrap(), 0);
    for shard in 0..3 {
        let client = shards.through(shard).await;
        eventually(async || {
            let ranges = client.shard_map().await.unwrap();
            let ranges = ranges.iter().map(|it| (&it.start[..], &it.end[..], it.shard));
            ranges.eq([(&b""[..], &b"g"[..], 0), (b"g", b"p", 1), (b"p", b"", 2)])
        })
        .await;
    }
    let refusal = mover.remove_shard(2).await.unwrap_err();
    assert_eq!(refusal.kind(), ErrorKind::FailedPrecondition, "{refusal}");
}

async fn a_new_client_goes_straight_to_each_shard(shards: &Shards) {
    let client = Client::connect(&shards.all()).await.unwrap();
    for (shard, key) in KEYS.into_iter().enumerate() {
        assert!(is_direct(shards, &client, key).await, "{key}");
        assert!(is_direct(shards, &shards.through(shard).await, key).await, "{key}");
    }
    assert_eq!(client.stale().get("q").await.unwrap().unwrap(), "2");

    // The keys that it makes up go to their keeper, and are forgotten there.
    let keeper = shards.through(1).await;
    let kept = async || keeper.status().await.unwrap().idempotency_keys;
    let before = kept().await;
    let add = || add_one(&client, "h");
    add().await.unwrap();
    assert_eq!(kept().await, before + 1);
    futures_util::future::try_join_all((0..64).map(|_| add())).await.unwrap();
    eventually(async || kept().await < before + 32).await;
}

async fn a_shard_without_an_address_is_reached_through_another(shards: &Shards) {
    let client = Client::connect(&shards.addresses[1..].join(",")).await.unwrap();
    assert!(!is_direct(shards, &client, "a").await);
    for expected in [Outcome::Committed, Outcome::Duplicate] {
        let written = client.write_once("order-1", |txn| txn.add("q", 1));
        assert_eq!(written.await.unwrap(), expected);
    }
    assert_eq!(client.get("q").await.unwrap().unwrap(), "3");
}

async fn a_lost_answer_is_settled_through_another_shard(shards: &Shards) {
    let direct = shards.through(1).await;
    for (loses_request, attempts) in [(false, 1), (true, 2)] {
        direct.put("h", "0").await.unwrap();
        let proxy = Proxy::start(shards.addresses[1].parse().unwrap()).await;
        let addresses = format!("{},{}", shards.addresses[0], proxy.address);
        let (client, made) = (Client::connect(&addresses).await.unwrap(), AtomicUsize::new(0));
        let swallows = if loses_request { &proxy.swallows_requests } else { &proxy.swallows };
        let swallows = swallows.clone();
        let commit = client.transact::<_, Error>(async |txn| {
            txn.add("h", 1);
            txn.flush().await?;
            swallows.store(true, SeqCst);
            Ok(made.fetch_add(1, SeqCst) + 1)
        });
        let sum = async || direct.get("h").await.unwrap().unwrap();
        let vanish = async {
            eventually(async || swallows.load(SeqCst) && (loses_request || sum().await == "1"))
                .await;
            drop(proxy);
        };
        assert_eq!(tokio::join!(commit, vanish).0.unwrap(), attempts);
        assert_eq!(sum().await, "1");
    }
}
