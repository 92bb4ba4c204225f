//! A client of a cluster whose lead moves.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use sennitdb_client::{Client, Error, ErrorKind, Watch};
use tokio::task::JoinSet;

use crate::support::cluster::{Cluster, NAMES};

/// Sessions that each run a step again and again, and count those that succeed.
#[derive(Default)]
struct Load {
    done: Arc<AtomicU64>,
    is_over: Arc<AtomicBool>,
    sessions: JoinSet<()>,
}

impl Load {
    fn add<F: Future<Output = bool> + Send>(&mut self, step: impl Fn() -> F + Send + 'static) {
        let (done, is_over) = (self.done.clone(), self.is_over.clone());
        self.sessions.spawn(async move {
            while !is_over.load(SeqCst) {
                let step = step();
                done.fetch_add(step.await.into(), SeqCst);
            }
        });
    }

    async fn goes_on(&mut self) {
        let before = self.done.load(SeqCst);
        while self.done.load(SeqCst) < before + 100 {
            self.sessions.try_join_next().transpose().unwrap();
            tokio::time::sleep(Duration::from_millis(5)).await;
        }
    }

    async fn finish(self) -> u64 {
        self.is_over.store(true, SeqCst);
        self.sessions.join_all().await;
        self.done.load(SeqCst)
    }
}

fn number(value: Option<impl AsRef<[u8]>>) -> u64 {
    value.map_or(0, |value| str::from_utf8(value.as_ref()).unwrap().parse().unwrap())
}

async fn count_up(client: Client) -> bool {
    let step = async |txn: &mut sennitdb_client::Transaction| {
        let next = number(txn.get("n").await?) + 1;
        txn.put("n", next.to_string());
        Ok::<_, Error>(true)
    };
    client.transact(step).await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn transact_and_watch_go_on_exactly_once_through_a_rolling_restart() {
    let ((mut cluster, client), mut load) = (Cluster::start().await, Load::default());
    let mut watcher = client.watch(Watch::key("n")).await.unwrap();
    // One address is enough, though its node may have to pass the calls on.
    let through_one = Client::connect(&cluster.address(1)).await.unwrap();
    for client in [&client, &client, &client, &through_one].map(Client::clone) {
        load.add(move || count_up(client.clone()));
    }
    for (node, name) in NAMES.into_iter().enumerate() {
        client.lead(name).await.unwrap();
        load.goes_on().await;
        cluster.stop(node).await;
        load.goes_on().await;
        cluster.start_at(node, &cluster.address(node)).await;
        cluster.whole().await;
    }
    let (total, mut seen) = (load.finish().await, 0);
    assert_eq!(number(client.get("n").await.unwrap()), total);
    while seen < total {
        for change in watcher.next().await.unwrap().changes {
            seen += 1;
            assert_eq!(number(change.value), seen);
        }
    }
    assert!(client.status().await.unwrap().idempotency_keys < 200);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_hand_over_leaves_no_plain_commit_in_doubt() {
    let ((_cluster, client), mut load) = (Cluster::start().await, Load::default());
    for _ in 0..16 {
        let client = client.clone();
        load.add(move || {
            let mut txn = client.begin();
            txn.add("n", 1);
            async {
                txn.commit()
                    .await
                    .inspect_err(|error| assert!(error.is_retryable(), "{error}"))
                    .is_ok()
            }
        });
    }
    for name in NAMES.into_iter().cycle().skip(1).take(12) {
        load.goes_on().await;
        client.lead(name).await.unwrap();
    }
    let total = load.finish().await;
    assert_eq!(number(client.get("n").await.unwrap()), total);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_stale_client_reads_a_follower_and_cannot_write() {
    let (mut cluster, client) = Cluster::start().await;
    let stale = client.stale();
    client.put("k", "1").await.unwrap();
    for node in 1..3 {
        let follower = Client::connect(&cluster.address(node)).await.unwrap().stale();
        crate::support::until(&follower, |status| status.keys == 1).await;
    }
    let commits = client.status().await.unwrap().commits;
    assert_eq!(number(stale.get("k").await.unwrap()), 1);
    assert_eq!(client.status().await.unwrap().commits, commits);
    assert_eq!(stale.put("k", "2").await.unwrap_err().kind(), ErrorKind::FailedPrecondition);
    assert_eq!(
        stale.write_once("key", |_| {}).await.unwrap_err().kind(),
        ErrorKind::InvalidArgument
    );

    cluster.stop(1).await;
    cluster.stop(2).await;
    let read = stale.transact(async |txn| Ok::<_, Error>(number(txn.get("k").await?)));
    assert_eq!(read.await.unwrap(), 1);
}

#[tokio::test]
async fn single_servers_are_not_taken_for_a_cluster() {
    let [(one, _), (other, _)] = [crate::support::start().await, crate::support::start().await];
    let error =
        Client::connect(&format!("{},{}", one.address(), other.address())).await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::InvalidArgument
            && error.to_string().contains("no node of a cluster"),
        "{error}"
    );
    let ((_kept, closed), (_also, other)) =
        (crate::support::closed_port(), crate::support::closed_port());
    let error = Client::connect(&format!("{closed}, {other}")).await.unwrap_err();
    assert!(
        error.kind() == ErrorKind::Unavailable && error.to_string().contains(&closed),
        "{error}"
    );
}
