//! SIGHUP, and the tokens that it changes.

use futures_util::{StreamExt, stream};
use sennitdb_proto::v1::admin_client::AdminClient;
use sennitdb_proto::v1::*;
use tonic::Code;

use crate::access::{code, from};
use crate::calls::*;
use crate::harness::{Database, Process, metric};

fn tokens(holders: &[(&str, &str)]) -> Vec<u8> {
    let token = |(who, role): &(&str, &str)| {
        format!("[[token]]\nsecret = 'secret-of-the-{who}'\nrole = '{role}'\n").into_bytes()
    };
    holders.iter().flat_map(token).collect()
}

fn start(holders: &[(&str, &str)]) -> Process {
    let flags = ["--token-file=tokens", "--metrics-listen=127.0.0.1:0"];
    Process::with_files(&[("tokens", &tokens(holders))], &flags)
}

async fn get(db: &mut Database, who: &str) -> Code {
    code(db.read(from(who, read_request(0, &["k"]))).await)
}

#[tokio::test]
async fn a_server_with_nothing_to_reload_goes_on() {
    let server = Process::with_files(&[], &["--durability=async"]);
    let db = &mut server.database().await;
    write(db, 0, &[put("k", "1")]).await.unwrap();
    server.reload(&[], "reloaded").await;
    assert_eq!(read(db, 0, &["k"]).await.unwrap(), ["1"]);
}

#[tokio::test]
async fn new_tokens_replace_the_old_unless_their_file_is_bad() {
    let server = start(&[("old", "read")]);
    let db = &mut server.database().await;
    let has_failed = async || metric(&server.fetch("/metrics").await, "reload_failed");
    for bad in [&b""[..], b"[[token]]\nsecret = 'secret-of-the-new'"] {
        server.reload(&[("tokens", bad)], "the old tokens stay in force").await;
        assert_eq!([get(db, "old").await, get(db, "new").await], [Code::Ok, Code::Unauthenticated]);
        assert_eq!(has_failed().await, 1.0);
    }
    server.reload(&[("tokens", &tokens(&[("new", "read")]))], "reloaded").await;
    assert_eq!([get(db, "old").await, get(db, "new").await], [Code::Unauthenticated, Code::Ok]);
    assert_eq!(has_failed().await, 0.0);
    assert!(!server.log().contains("secret-of"));
}

#[tokio::test]
async fn only_a_token_that_is_unchanged_keeps_its_streams_and_transactions() {
    let server = start(&[("gone", "write"), ("demoted", "write"), ("kept", "write")]);
    let db = &mut server.database().await;
    let mut open = Vec::new();
    for (who, commit) in
        [("gone", Code::Unauthenticated), ("demoted", Code::NotFound), ("kept", Code::Ok)]
    {
        let txn_id = db.begin(from(who, BeginRequest::default())).await.unwrap().get_ref().txn_id;
        db.write(from(
            who,
            WriteRequest { txn_id, mutations: vec![put(who, "1")], ..Default::default() },
        ))
        .await
        .unwrap();
        let (sender, mut receiver) = tokio::sync::mpsc::unbounded_channel();
        let frames = stream::poll_fn(move |cx| receiver.poll_recv(cx));
        let replies = db.session(from(who, frames)).await.unwrap().into_inner();
        open.push((who, txn_id, commit, sender, replies));
    }
    server
        .reload(&[("tokens", &tokens(&[("kept", "write"), ("demoted", "read")]))], "reloaded")
        .await;
    for (who, txn_id, commit, sender, mut replies) in open {
        assert_eq!(code(db.commit(from(who, commit_request(txn_id))).await), commit);
        if who == "kept" {
            let request = Some(call::Request::Read(read_request(0, &["k"])));
            sender
                .send(SessionRequest { calls: vec![Call { request, ..Call::default() }] })
                .unwrap();
            assert_eq!(replies.message().await.unwrap().unwrap().replies.len(), 1);
        } else {
            assert_fails(replies.message().await, Code::Unauthenticated, "removed or changed");
        }
    }
}

#[tokio::test]
async fn a_backup_under_a_revoked_token_is_not_completed() {
    let server = start(&[("admin", "admin")]);
    let db = &mut server.database().await;
    // More than the buffers on the way hold.
    for key in 0..24 {
        let mutations = vec![put(&key.to_string(), &"v".repeat(1 << 20))];
        db.write(from("admin", WriteRequest { txn_id: 0, mutations, ..Default::default() }))
            .await
            .unwrap();
    }
    let mut admin = AdminClient::new(server.channel().await);
    let pieces = admin.backup(from("admin", BackupRequest::default())).await.unwrap().into_inner();
    server.reload(&[("tokens", &tokens(&[("other", "admin")]))], "reloaded").await;
    assert_eq!(pieces.map(code).collect::<Vec<_>>().await.last(), Some(&Code::Unauthenticated));
}
