//! What open streams can make the server keep.

use sennitdb_proto::v1::*;
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::calls::*;
use crate::harness::{Database, Process, metric};

const MIB: usize = 1 << 20;

fn start() -> Process {
    Process::with_files(
        &[],
        &["--max-memory=64MiB", "--durability=off", "--metrics-listen=127.0.0.1:0"],
    )
}

fn batch(requests: impl IntoIterator<Item = call::Request>) -> SessionRequest {
    let call = |request| Call { request: Some(request), ..Call::default() };
    SessionRequest { calls: requests.into_iter().map(call).collect() }
}

#[tokio::test]
async fn idle_sessions_keep_nothing_of_their_large_messages() {
    let server = start();
    let (db, value) = (&mut server.database().await, "v".repeat(2 * MIB));
    let mut idle = Vec::new();
    for _ in 0..100 {
        let (sender, mut replies) = open_session(db).await;
        let write =
            WriteRequest { txn_id: 0, mutations: vec![put("k", &value)], ..Default::default() };
        for request in [call::Request::Write(write), call::Request::Read(read_request(0, &["k"]))] {
            sender.send(batch([request])).unwrap();
            let reply = replies.message().await.unwrap().unwrap().replies.remove(0);
            assert!(!matches!(reply.response, Some(reply::Response::Failure(_))));
        }
        idle.push((sender, replies));
    }
    assert!(server.peak_resident_bytes() < 128 * MIB, "{}", server.peak_resident_bytes());
}

#[tokio::test]
async fn replies_that_keep_overwritten_values_alive_cost_their_connection() {
    let server = start();
    let (db, value) = (&mut server.database().await, "v".repeat(MIB));
    let keys = Vec::from_iter((0..16).map(|key| key.to_string()));
    let (channel, mut unread) = (server.channel().await, Vec::new());
    for _ in 0..20 {
        for key in &keys {
            write(db, 0, &[put(key, &value)]).await.unwrap();
        }
        let (sender, replies) = open_session(&mut Database::new(channel.clone())).await;
        let reads = keys.iter().map(|key| call::Request::Read(read_request(0, &[key])));
        sender.send(batch(reads)).unwrap();
        unread.push((sender, replies));
    }
    assert!(server.peak_resident_bytes() < 192 * MIB, "{}", server.peak_resident_bytes());
    server.logs("closing a connection that holds memory", 1).await;
}

#[tokio::test]
async fn open_calls_are_refused_beyond_their_share_but_not_a_modest_clients() {
    let server = start();
    let (channel, modest) = (server.channel().await, &mut server.database().await);
    let (mut health, greedy) = (HealthClient::new(channel.clone()), &mut Database::new(channel));
    let (txn, mut watches) = (begin(greedy, "").await, Vec::new());
    let refusal = loop {
        match health.watch(HealthCheckRequest::default()).await {
            Ok(watch) => watches.push(watch),
            refusal => break refusal,
        }
        assert!(watches.len() < 4000);
    };
    assert_fails(refusal, Code::ResourceExhausted, "too many calls are open");
    let page = server.fetch("/metrics").await;
    assert_eq!(metric(&page, "connection_bytes{share=\"streams\"}"), (32 * MIB) as f64);
    assert!(server.peak_resident_bytes() < 96 * MIB, "{}", server.peak_resident_bytes());

    assert_fails(write(greedy, txn, &[put("k", "1")]).await, Code::ResourceExhausted, "max-memory");
    assert_fails(commit(modest, txn).await, Code::NotFound, "finished");
    write(modest, 0, &[put("k", "2")]).await.unwrap();
}
