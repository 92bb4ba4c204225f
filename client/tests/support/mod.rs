//! Servers in this process, and the `sennitdb` program, for all the tests of this crate.

// Each test program uses a part of it.
#![allow(dead_code)]

pub(crate) mod cluster;
#[cfg(feature = "cli")]
pub(crate) mod program;
pub(crate) mod shards;

use std::time::Duration;

use sennitdb_client::{Client, StatusResponse};
use sennitdb_server::{Config, Server};

pub(crate) async fn start_with(mut engine: sennitdb_engine::Config, address: &str) -> Server {
    engine.workers = 2.try_into().unwrap();
    engine.pin_workers = false;
    let mut config = Config::new(engine);
    config.listen = address.into();
    Server::start(config).await.unwrap()
}

pub(crate) async fn start() -> (Server, Client) {
    start_protocol("adaptive").await
}

pub(crate) async fn start_protocol(protocol: &str) -> (Server, Client) {
    let mut config = sennitdb_engine::Config::in_memory();
    config.protocol = protocol.into();
    let server = start_with(config, "127.0.0.1:0").await;
    let client = Client::connect(&server.address().to_string()).await.unwrap();
    (server, client)
}

/// Waits until the server's status meets `condition`, for less than a transaction's idle limit.
pub(crate) async fn until(client: &Client, condition: impl Fn(&StatusResponse) -> bool) {
    for _ in 0..2000 {
        if condition(&client.status().await.unwrap()) {
            return;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("the status stays at {:?}", client.status().await);
}

/// The address of a port that is ours while the socket lives, and on which nothing listens.
pub(crate) fn closed_port() -> (tokio::net::TcpSocket, String) {
    let reserved = tokio::net::TcpSocket::new_v4().unwrap();
    reserved.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let address = reserved.local_addr().unwrap().to_string();
    (reserved, address)
}
