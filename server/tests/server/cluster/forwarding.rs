//! Calls that a follower passes on keep the promises of those that a server runs itself.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};
use std::time::Duration;

use futures_util::future::join_all;
use sennitdb_proto::NOT_RUN;
use sennitdb_proto::v1::*;
use tokio::net::{TcpListener, TcpStream};
use tonic::Code;

use super::nodes::{Nodes, eventually};
use crate::access::{TOKENS, from};
use crate::calls::*;
use crate::harness::{fetch, metric};

fn put_call(key: &str) -> SessionRequest {
    let write = WriteRequest { mutations: vec![put(key, "1")], ..Default::default() };
    let request = Some(call::Request::Write(write));
    SessionRequest { calls: vec![Call { call_id: 1, quiet: false, request }] }
}

#[tokio::test]
async fn a_revoked_token_writes_no_more_through_a_follower() {
    let nodes = Nodes::new(&["--token-file=tokens"], &[("tokens", TOKENS)]).found().await;
    let (calls, mut receiver) = tokio::sync::mpsc::unbounded_channel();
    let frames = futures_util::stream::poll_fn(move |cx| receiver.poll_recv(cx));
    let mut db = nodes.node(1).database().await;
    let mut replies = db.session(from("writer", frames)).await.unwrap().into_inner();
    calls.send(put_call("before")).unwrap();
    replies.message().await.unwrap().unwrap();

    let others = TOKENS.replace("secret-of-the-writer", "secret-of-the-other");
    std::fs::write(nodes.data(1).with_file_name("tokens"), others).unwrap();
    nodes.node(1).signal("HUP");
    assert_fails(replies.message().await, Code::Unauthenticated, "removed or changed");
    // The stream may or may not have been reset yet.
    let _ = calls.send(put_call("after"));
    tokio::time::sleep(Duration::from_millis(300)).await;
    let found = db.read(from("admin", read_request(0, &["before", "after"]))).await.unwrap();
    assert_eq!(
        Vec::from_iter(found.get_ref().values.iter().map(|it| it.value.is_some())),
        [true, false]
    );
}

#[tokio::test]
async fn a_follower_that_stops_answers_every_commit_that_it_has_passed_on() {
    let mut nodes = Nodes::new(&[], &[]).found().await;
    let (calls, mut replies) = open_session(&mut nodes.node(1).database().await).await;
    let mut sent = 0..;
    let mut send = || _ = calls.send(put_call(&format!("k{}", sent.next().unwrap())));
    (0..64).for_each(|_| send());
    let mut answered = 0;
    while let Ok(Some(frame)) = replies.message().await {
        for reply in frame.replies {
            answered += usize::from(matches!(reply.response, Some(reply::Response::Write(_))));
            send();
            if answered == 500 {
                nodes.node(1).signal("TERM");
            }
        }
    }
    assert!(nodes.running[1].take().unwrap().terminate().success());
    assert_eq!(nodes.node(0).status().await.keys, answered as u64);
}

#[tokio::test]
async fn unread_replies_count_toward_a_followers_memory_and_its_refusal_says_not_run() {
    let nodes = Nodes::new(&["--max-memory=32MiB"], &[]).found().await;
    let mut db = nodes.node(1).database().await;
    write(&mut db, 0, &[put("large", &"x".repeat(60_000))]).await.unwrap();
    let txn = begin(&mut db, "").await;

    let endpoint =
        tonic::transport::Endpoint::try_from(format!("http://{}", nodes.node(1).address));
    let deaf = endpoint.unwrap().initial_stream_window_size(1).connect().await.unwrap();
    let mut deaf = tonic::client::Grpc::new(deaf);
    let mut unread = Vec::new();
    let refusal = loop {
        let codec = tonic_prost::ProstCodec::<ReadRequest, ReadResponse>::default();
        let path = "/sennitdb.v1.Database/Read".parse().unwrap();
        deaf.ready().await.unwrap();
        let request = tonic::Request::new(read_request(0, &["large"]));
        match deaf.server_streaming(request, path, codec).await {
            Ok(reply) => unread.push(reply),
            Err(refusal) => break refusal,
        }
    };
    assert!(unread.len() * 60_000 < 16 << 20, "{} replies are held", unread.len());
    // The follower cannot end a transaction, so it must not give a code which says that it has.
    assert_eq!(refusal.code(), Code::Unavailable, "{refusal}");
    assert!(refusal.metadata().get(NOT_RUN.0).is_some_and(|it| it == NOT_RUN.1), "{refusal}");

    drop((unread, deaf));
    let metrics = nodes.logged_address(1, "metrics");
    let open = || metric(&fetch(&metrics, "/metrics"), "connection_bytes{share=\"streams\"}");
    eventually(async || (open() == 0.0).then_some(())).await;
    commit(&mut db, txn).await.unwrap();
}

/// Relays connections to `target`, and numbers them by the first count. Those whose number has reached
/// the second carry nothing more.
async fn relay(listener: TcpListener, target: String, counts: Arc<[AtomicUsize; 2]>) {
    while let Ok((mut near, _)) = listener.accept().await {
        let Ok(mut far) = TcpStream::connect(&target).await else { continue };
        let (number, counts) = (counts[0].fetch_add(1, SeqCst), counts.clone());
        tokio::spawn(async move {
            tokio::select! {
                biased;
                () = async {
                    while number < counts[1].load(SeqCst) {
                        tokio::time::sleep(Duration::from_millis(5)).await;
                    }
                } => std::future::pending().await,
                _ = tokio::io::copy_bidirectional(&mut near, &mut far) => {}
            }
        });
    }
}

#[tokio::test]
async fn a_call_does_not_hang_on_a_follower_whose_way_to_the_leader_falls_silent() {
    let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let target = TcpListener::bind("127.0.0.1:0").await.unwrap().local_addr().unwrap().to_string();
    let flags = [
        format!("--peer-listen={target}"),
        format!("--peer-advertise={}", listener.local_addr().unwrap()),
    ];
    let counts = Arc::new([0, usize::MAX].map(AtomicUsize::new));
    tokio::spawn(relay(listener, target, counts.clone()));
    let mut nodes = Nodes::new(&[], &[]);
    nodes.start_as(0, "a", &flags);
    (1..3).for_each(|node| nodes.start(node));
    nodes.admin(0).await.init(InitRequest {}).await.unwrap();
    nodes.whole().await;

    let for_raft = counts[0].load(SeqCst);
    let mut db = nodes.node(1).database().await;
    write(&mut db, 0, &[put("k", "1")]).await.unwrap();
    counts[1].store(for_raft, SeqCst);
    tokio::time::sleep(Duration::from_millis(100)).await;
    let reads = (0..10).map(|_| async { read(&mut db.clone(), 0, &["k"]).await });
    let outcomes = tokio::time::timeout(Duration::from_secs(60), join_all(reads)).await.unwrap();
    outcomes.into_iter().for_each(|it| assert_fails(it, Code::Unavailable, "leader"));
}
