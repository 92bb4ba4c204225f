//! What an idle server gives back, and what an idle transaction makes it keep.

use std::time::Duration;

use sennitdb_proto::v1::call::Request;
use sennitdb_proto::v1::*;

use crate::calls::*;
use crate::harness::{Process, program};

#[tokio::test(flavor = "multi_thread")]
async fn the_memory_of_deleted_keys_comes_back_also_after_a_restart() {
    for restarts in [false, true] {
        let folder = tempfile::TempDir::new().unwrap();
        let mut server = Process::spawn(&mut program(folder.path()));
        let (empty, value) = (server.resident_bytes(), "v".repeat(4000));
        let mut db = server.database().await;
        for batch in 0..50 {
            let puts = Vec::from_iter((0..1000).map(|key| put(&format!("{batch}/{key}"), &value)));
            write(&mut db, 0, &puts).await.unwrap();
        }
        if restarts {
            assert!(server.terminate().success());
            server = Process::spawn(&mut program(folder.path()));
            db = server.database().await;
        }
        let data = server.resident_bytes() - empty;
        assert!(data > 190 << 20, "{data}");
        let kind = Some(mutation::Kind::DeleteRange(DeleteRange::default()));
        write(&mut db, 0, &[Mutation { kind }]).await.unwrap();
        let mut looks = 0..600;
        while server.resident_bytes() > empty + data / 3 {
            assert!(looks.next().is_some(), "{} bytes stay, {restarts}", server.resident_bytes());
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
    }
}

#[tokio::test]
async fn the_ranges_of_finished_scans_do_not_pile_up_behind_an_idle_transaction() {
    let server = Process::start(&["--max-memory=64MiB", "--durability=off", "--idle-timeout=10m"]);
    let (mut db, empty) = (server.database().await, server.resident_bytes());
    let idle = begin(&mut db, "idle").await;
    read(&mut db, idle, &["k"]).await.unwrap();
    let (frames, mut replies) = open_session(&mut db).await;
    // The bounds come to 200 MB.
    for txn_id in 1..=100 {
        let scan = |scan| {
            let [start, end] = ["a", "b"].map(|end| bytes(&format!("{txn_id}/{scan}/{end:>4000}")));
            Request::Scan(ScanRequest { txn_id, start, end, ..ScanRequest::default() })
        };
        let write = WriteRequest { txn_id, mutations: vec![add("n", 1)], ..Default::default() };
        let begin = Request::Begin(BeginRequest { txn_id, ..BeginRequest::default() });
        let quiet = [begin, Request::Write(write)].into_iter().chain((0..250).map(scan));
        let calls = (quiet.map(|request| (true, request)))
            .chain([(false, Request::Commit(commit_request(txn_id)))])
            .map(|(quiet, request)| Call { call_id: 0, quiet, request: Some(request) });
        frames.send(SessionRequest { calls: calls.collect() }).unwrap();
        let reply = replies.message().await.unwrap().unwrap().replies.remove(0);
        assert_eq!(reply.response, Some(reply::Response::Commit(CommitResponse::default())));
    }
    let grown = server.peak_resident_bytes() - empty;
    assert!(grown < 64 << 20, "{grown}");
}
