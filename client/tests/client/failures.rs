//! The client library when the server or the connection goes away.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use sennitdb_client::{Client, Error, ErrorKind};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::{JoinHandle, JoinSet};

use crate::{start, start_with, until};

/// A loopback proxy that can swallow what the server sends, and hang up.
struct Proxy {
    address: SocketAddr,
    swallows: Arc<AtomicBool>,
    hang_up: Arc<tokio::sync::Notify>,
    task: JoinHandle<()>,
}

impl Proxy {
    async fn start(server: SocketAddr) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        let (swallows, hang_up) = <(Arc<AtomicBool>, Arc<tokio::sync::Notify>)>::default();
        let (swallowing, hanging_up) = (swallows.clone(), hang_up.clone());
        let task = tokio::spawn(async move {
            let mut relays = JoinSet::new();
            loop {
                tokio::select! {
                    Ok((client, _)) = listener.accept() => {
                        relays.spawn(relay(client, server, swallowing.clone()));
                    }
                    () = hanging_up.notified() => {
                        relays.shutdown().await;
                        swallowing.store(false, SeqCst);
                    }
                }
            }
        });
        Self { address, swallows, hang_up, task }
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
    swallows: Arc<AtomicBool>,
) -> std::io::Result<()> {
    let mut server = TcpStream::connect(server).await?;
    let ((mut requests, mut to_client), (mut replies, mut to_server)) =
        (client.split(), server.split());
    let back = async {
        let mut buffer = [0; 4096];
        while let length @ 1.. = replies.read(&mut buffer).await? {
            to_client.write_all(&buffer[..if swallows.load(SeqCst) { 0 } else { length }]).await?;
        }
        Ok(())
    };
    tokio::select! { sent = tokio::io::copy(&mut requests, &mut to_server) => sent.map(drop), done = back => done }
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
