//! The client library when the server or the connection goes away.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst};

use sennitdb_client::{Client, Error, ErrorKind, Outcome, TransactionOptions};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{ReadHalf, WriteHalf};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};

use crate::support::{start, start_with, until};

/// A loopback proxy that can swallow what the server sends, and hang up.
pub(crate) struct Proxy {
    pub address: SocketAddr,
    pub swallows: Arc<AtomicBool>,
    /// It swallows what the client sends instead.
    pub swallows_requests: Arc<AtomicBool>,
    hang_up: Arc<tokio::sync::Notify>,
    task: JoinHandle<()>,
}

impl Proxy {
    pub(crate) async fn start(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let (swallows, hang_up) = <(Arc<AtomicBool>, Arc<tokio::sync::Notify>)>::default();
        let hanging_up = hang_up.clone();
        let swallows_requests = Arc::<AtomicBool>::default();
        let directions = [swallows_requests.clone(), swallows.clone()];
        let task = tokio::spawn(async move {
            let mut relays = JoinSet::new();
            loop {
                tokio::select! {
                    Ok((client, _)) = listener.accept() => {
                        relays.spawn(relay(client, server, directions.clone()));
                    }
                    () = hanging_up.notified() => {
                        relays.shutdown().await;
                        directions.iter().for_each(|swallows| swallows.store(false, SeqCst));
                    }
                }
            }
        });
        Self { address, swallows, swallows_requests, hang_up, task }
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.task.abort();
    }
}

async fn relay(
    mut client: TcpStream,
    server: SocketAddr,
    [up, down]: [Arc<AtomicBool>; 2],
) -> std::io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    let ((requests, to_client), (replies, to_server)) = (client.split(), server.split());
    tokio::select! { done = pass(requests, to_server, &up) => done, done = pass(replies, to_client, &down) => done }
}

async fn pass(
    mut from: ReadHalf<'_>,
    mut to: WriteHalf<'_>,
    swallows: &AtomicBool,
) -> std::io::Result<()> {
    let mut buffer = [0; 4096];
    while let length @ 1.. = from.read(&mut buffer).await? {
        to.write_all(&buffer[..if swallows.load(SeqCst) { 0 } else { length }]).await?;
    }
    Ok(())
}

#[tokio::test]
async fn a_lost_commit_reply_is_reported_as_unknown_and_not_retried() {
    let (server, direct) = start().await;
    let proxy = Proxy::start(server.address()).await;
    let client = Client::connect(&proxy.address.to_string()).await.unwrap();
    let commit = client.transact::<(), Error>(async |txn| {
        txn.add("n", 1);
        txn.flush().await?;
        proxy.swallows.store(true, SeqCst);
        Ok(())
    });
    let hang_up = async {
        until(&direct, |status| status.keys == 1).await;
        proxy.hang_up.notify_one();
    };
    let (outcome, ()) = tokio::join!(commit, hang_up);
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    assert_eq!(client.transact(async |txn| txn.get("n").await).await.unwrap().unwrap(), "1");
}

#[tokio::test]
async fn the_client_reconnects_after_a_restart() {
    let folder = tempfile::TempDir::new().unwrap();
    let config = sennitdb_engine::Config::durable(folder.path());
    let server = start_with(config.clone(), "127.0.0.1:0").await;
    let address = server.address().to_string();
    let client = Client::connect(&address).await.unwrap();
    client.put("k", "1").await.unwrap();
    let mut interrupted = client.begin();
    interrupted.get("k").await.unwrap();

    server.shut_down().await.unwrap();
    assert_eq!(interrupted.get("k").await.unwrap_err().kind(), ErrorKind::Unavailable);
    assert_eq!(client.put("k", "2").await.unwrap_err().kind(), ErrorKind::Unavailable);
    let (value, _server) =
        tokio::join!(client.transact(async |txn| txn.get("k").await), start_with(config, &address));
    assert_eq!(value.unwrap().unwrap(), "1");
}

#[tokio::test]
async fn with_an_idempotency_key_a_transaction_happens_once_whichever_message_is_lost() {
    for (loses_request, attempts) in [(false, 1), (true, 2)] {
        let (server, direct) = start().await;
        let proxy = Proxy::start(server.address()).await;
        let client = Client::connect(&proxy.address.to_string()).await.unwrap();
        let (made, options) = (AtomicUsize::new(0), TransactionOptions::default().exactly_once());
        let swallows = if loses_request { &proxy.swallows_requests } else { &proxy.swallows };
        let commit = client.transact_with::<_, Error>(&options, async |txn| {
            txn.add("n", 1);
            txn.flush().await?;
            let attempt = made.fetch_add(1, SeqCst) + 1;
            swallows.store(attempt == 1, SeqCst);
            Ok(attempt)
        });
        let hang_up = async {
            until(&direct, |status| swallows.load(SeqCst) && (loses_request || status.keys == 1))
                .await;
            direct.status().await.unwrap();
            proxy.hang_up.notify_one();
        };
        assert_eq!(tokio::join!(commit, hang_up).0.unwrap(), attempts);
        assert_eq!(direct.get("n").await.unwrap().unwrap(), "1");
        // The key of the lost attempt is used up either way.
        assert_eq!(direct.status().await.unwrap().idempotency_keys, attempts as u64);
    }
}

#[tokio::test]
async fn a_key_of_the_callers_own_holds_across_a_restart_and_over_a_write_that_now_fails() {
    let folder = tempfile::TempDir::new().unwrap();
    for expected in [Outcome::Committed, Outcome::Duplicate] {
        let server =
            start_with(sennitdb_engine::Config::durable(folder.path()), "127.0.0.1:0").await;
        let client = Client::connect(&server.address().to_string()).await.unwrap();
        let at_most_one =
            sennitdb_client::Rule { prefix: "n".into(), max: Some(1), ..Default::default() };
        client.set_rule(at_most_one).await.unwrap();
        let mut txn = client.begin();
        txn.add("n", 1);
        assert_eq!(txn.commit_once("order-17").await.unwrap(), expected);
        assert_eq!(client.get("n").await.unwrap().unwrap(), "1");
        server.shut_down().await.unwrap();
    }
}

#[tokio::test]
async fn a_one_call_write_whose_reply_is_lost_is_unknown_and_not_repeated() {
    let (server, direct) = start().await;
    let proxy = Proxy::start(server.address()).await;
    let client = Client::connect(&proxy.address.to_string()).await.unwrap();
    proxy.swallows.store(true, SeqCst);
    let hang_up = async {
        until(&direct, |status| status.keys == 1).await;
        proxy.hang_up.notify_one();
    };
    let (outcome, ()) = tokio::join!(client.add("n", 1), hang_up);
    assert_eq!(outcome.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
    assert_eq!(direct.get("n").await.unwrap().unwrap(), "1");
}

#[tokio::test]
async fn a_one_call_write_that_the_disk_fails_is_unknown() {
    let folder = tempfile::TempDir::new().unwrap();
    let data = folder.path().join("data");
    let server = start_with(sennitdb_engine::Config::durable(&data), "127.0.0.1:0").await;
    let client = Client::connect(&server.address().to_string()).await.unwrap();
    client.add("n", 1).await.unwrap();
    std::fs::remove_dir_all(&data).unwrap();
    // The log fails when it cannot start its next file.
    client.checkpoint().await.unwrap_err();
    assert_eq!(client.add("n", 1).await.unwrap_err().kind(), ErrorKind::OutcomeUnknown);
}

#[tokio::test]
async fn with_the_callers_key_a_lost_commit_is_run_again_or_stays_unknown() {
    let patient = TransactionOptions::default();
    let hasty = patient.clone().retry_for(std::time::Duration::ZERO);
    for (options, loses_request, expected) in [
        (&patient, false, Ok(None)),
        (&patient, true, Ok(Some(2))),
        (&hasty, false, Err(ErrorKind::OutcomeUnknown)),
    ] {
        let (server, direct) = start().await;
        let proxy = Proxy::start(server.address()).await;
        let client = Client::connect(&proxy.address.to_string()).await.unwrap();
        let made = AtomicUsize::new(0);
        let swallows = if loses_request { &proxy.swallows_requests } else { &proxy.swallows };
        let commit = client.transact_once_with::<_, Error>(options, "o1", async |txn| {
            txn.add("n", 1);
            txn.flush().await?;
            let attempt = made.fetch_add(1, SeqCst) + 1;
            swallows.store(attempt == 1, SeqCst);
            Ok(attempt)
        });
        let hang_up = async {
            until(&direct, |status| swallows.load(SeqCst) && (loses_request || status.keys == 1))
                .await;
            direct.status().await.unwrap();
            proxy.hang_up.notify_one();
        };
        assert_eq!(tokio::join!(commit, hang_up).0.map_err(|error| error.kind()), expected);
        assert_eq!(direct.get("n").await.unwrap().unwrap(), "1");
    }
}
