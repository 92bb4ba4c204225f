//! The unary calls, as a generated client makes them.

use std::time::Duration;

use futures_util::{StreamExt, stream};
use sennitdb_proto::v1::*;
use tonic::Code;

use crate::calls::*;
use crate::harness::{Process, WRITES_WAIT, bare};

#[tokio::test]
async fn write_skew_is_refused_with_the_rule_the_key_and_the_rival() {
    let server = Process::start(&[]);
    let db = &mut server.database().await;
    let (first, second) = (begin(db, "first").await, begin(db, "second").await);
    for (txn, key) in [(first, "x"), (second, "y")] {
        read(db, txn, &["x", "y"]).await.unwrap();
        write(db, txn, &[put(key, "1")]).await.unwrap();
    }
    commit(db, first).await.unwrap();
    let failure = Failure::from(commit(db, second).await.unwrap_err());
    let Conflict { rule, key, other_label, .. } = failure.conflict.unwrap();
    assert_eq!(Code::from(failure.code), Code::Aborted);
    assert_eq!((&*rule, &*key, &*other_label), ("exclusion-window", &b"x"[..], "first"));
    assert_eq!(read(db, 0, &["x", "y"]).await.unwrap(), ["1", "-"]);
    assert_eq!(server.status().await.aborts, [(rule, 1)].into());
}

#[tokio::test]
async fn a_phantom_is_refused() {
    let server = Process::start(&[]);
    let db = &mut server.database().await;
    let txns = [begin(db, "").await, begin(db, "").await];
    for (txn, key) in txns.into_iter().zip(["room/1", "room/2"]) {
        assert_eq!(scan(db, txn, "room/").await.unwrap(), []);
        write(db, txn, &[put(key, "booked")]).await.unwrap();
    }
    commit(db, txns[0]).await.unwrap();
    assert_fails(commit(db, txns[1]).await, Code::Aborted, "room/1");
}

#[tokio::test]
async fn the_read_only_anomaly_is_refused() {
    let server = Process::start(&[]);
    let db = &mut server.database().await;
    let (withdrawal, report) = (begin(db, "").await, begin(db, "").await);
    read(db, withdrawal, &["checking", "savings"]).await.unwrap();
    write(db, 0, &[add("savings", 20)]).await.unwrap();
    assert_eq!(read(db, report, &["checking", "savings"]).await.unwrap(), ["-", "20"]);
    commit(db, report).await.unwrap();
    let written = write(db, withdrawal, &[put("checking", "-11")]).await;
    assert_fails(written.and(commit(db, withdrawal).await), Code::Aborted, "savings");
}

#[tokio::test]
async fn an_empty_value_is_not_an_absent_key_and_a_level_is_never_lowered() {
    let server = Process::start(&[]);
    let db = &mut server.database().await;
    write(db, 0, &[put("empty", "")]).await.unwrap();
    assert_eq!(read(db, 0, &["empty", "absent"]).await.unwrap(), ["", "-"]);
    for (asked, granted) in [
        (Isolation::Unspecified, Isolation::Serializable),
        (Isolation::RepeatableRead, Isolation::Serializable),
        (Isolation::Snapshot, Isolation::Snapshot),
        (Isolation::ReadUncommitted, Isolation::ReadCommitted),
    ] {
        let begun = db.begin(BeginRequest { isolation: asked.into(), ..Default::default() }).await;
        assert_eq!(begun.unwrap().into_inner().isolation(), granted);
    }
}

#[tokio::test]
async fn a_bad_request_gets_its_code_and_ends_its_transaction() {
    let server = Process::start(&[]);
    let db = &mut server.database().await;
    let two_mib = "v".repeat(2 << 20);
    let cases = [
        (vec![Mutation::default()], Code::InvalidArgument, "a mutation must be"),
        (vec![put("", "v")], Code::InvalidArgument, "must not be empty"),
        (vec![put("k", &format!("{two_mib}v"))], Code::InvalidArgument, "limit of 2 MiB"),
        (vec![put("k", "text"), add("k", 1)], Code::FailedPrecondition, "not a decimal"),
        (vec![put("k", &two_mib); 8], Code::ResourceExhausted, "limit of 16 MiB"),
    ];
    for (mutations, code, cause) in cases {
        let txn = begin(db, "").await;
        write(db, txn, &[put("earlier", "1")]).await.unwrap();
        assert_fails(write(db, txn, &mutations).await, code, cause);
        assert_fails(commit(db, txn).await, Code::NotFound, "unknown, finished or expired");
        db.abort(AbortRequest { txn_id: txn, ..Default::default() }).await.unwrap();
    }
    let unknown_level = BeginRequest { isolation: 77, ..Default::default() };
    assert_fails(db.begin(unknown_level).await, Code::InvalidArgument, "77 is not an isolation");
    let chosen_id = BeginRequest { txn_id: 1, ..Default::default() };
    assert_fails(db.begin(chosen_id).await, Code::InvalidArgument, "txn_id");
    let status = server.status().await;
    assert_eq!((status.keys, status.open_transactions), (0, 0));
}

#[tokio::test]
async fn an_id_that_has_been_through_a_double_is_called_rounded() {
    let server = Process::start(&[]);
    let db = &mut server.database().await;
    for _ in 0..50 {
        let txn = begin(db, "").await;
        // As protobuf.js sends a Number, and as JSON does.
        for rounded in [txn as f64 as u64, (txn as f64).to_string().parse().unwrap()] {
            assert_fails(read(db, rounded, &["k"]).await, Code::NotFound, "longs: String");
        }
        commit(db, txn).await.unwrap();
        assert_fails(commit(db, txn).await, Code::NotFound, "finished or expired");
    }
}

#[tokio::test]
async fn a_conflict_on_the_longest_key_fits_a_stock_client() {
    let server = Process::start(&["--protocol=ssn"]);
    let db = &mut server.database().await;
    let (key, txn) = ("\u{1}".repeat(16 << 10), begin(db, "").await);
    read(db, txn, &[&key]).await.unwrap();
    let rival = begin(db, &"\u{1}".repeat(256)).await;
    write(db, rival, &[put(&key, "1")]).await.unwrap();
    commit(db, rival).await.unwrap();
    let status = write(db, txn, &[put(&key, "2")]).await.unwrap_err();
    let mut trailers = http::HeaderMap::new();
    status.add_header(&mut trailers).unwrap();
    assert!(trailers.values().map(|value| value.len()).sum::<usize>() < 7000);
    assert!(Failure::from(status).conflict.unwrap().key_truncated);
}

#[tokio::test]
async fn thousands_of_cancelled_calls_end_only_their_own_transactions() {
    let server = Process::start(&[WRITES_WAIT, "--wait-timeout=5m", "--idle-timeout=5m"]);
    let db = &mut server.database().await;
    let holder = begin(db, "").await;
    write(db, holder, &[put("held", "1")]).await.unwrap();
    let cancel = |mut db| async move {
        let txn = begin(&mut db, "").await;
        let mutations = [put("held", "2")];
        let waiting =
            tokio::time::timeout(Duration::from_millis(20), write(&mut db, txn, &mutations));
        assert!(waiting.await.is_err());
        // A call that was cancelled before it left has reached no transaction.
        db.abort(AbortRequest { txn_id: txn, ..Default::default() }).await.unwrap();
    };
    stream::repeat(db.clone()).take(3000).for_each_concurrent(150, cancel).await;
    commit(db, holder).await.unwrap();
    assert_eq!(server.status().await.open_transactions, 0);
}

#[tokio::test]
async fn a_call_past_its_deadline_ends_its_transaction() {
    let server = Process::start(&[WRITES_WAIT, "--wait-timeout=5m", "--idle-timeout=5m"]);
    let db = &mut server.database().await;
    let (holder, late) = (begin(db, "").await, begin(db, "").await);
    write(db, holder, &[put("held", "1")]).await.unwrap();
    let mut request = tonic::Request::new(WriteRequest {
        txn_id: late,
        mutations: vec![put("held", "2")],
        ..Default::default()
    });
    request.set_timeout(Duration::from_millis(500));
    db.write(request).await.unwrap_err();
    server.until(|status| status.open_transactions == 1).await;
    assert_fails(commit(db, late).await, Code::NotFound, "finished");
}

#[tokio::test]
async fn a_holder_whose_connection_has_gone_gives_way_to_a_waiter() {
    for protocol in sennitdb_engine::protocols() {
        let flags = ["--wait-timeout=5m", "--idle-timeout=5m", "--protocol", protocol.name];
        let server = Process::start(&flags);
        let db = &mut server.database().await;
        for waits_first in [false, true] {
            let mut holder = Some(server.database().await);
            let txn = begin(holder.as_mut().unwrap(), "").await;
            write(holder.as_mut().unwrap(), txn, &[add("n", 1)]).await.unwrap();
            if !waits_first {
                holder = None;
                server.until(|status| status.connections == 2).await;
            }
            let leave = async move {
                tokio::time::sleep(Duration::from_millis(50)).await;
                drop(holder);
            };
            let ten = [put("n", "10")];
            let waiter = tokio::time::timeout(Duration::from_secs(20), write(db, 0, &ten));
            tokio::join!(waiter, leave).0.expect(protocol.name).unwrap();
            assert_eq!(read(db, 0, &["n"]).await.unwrap(), ["10"]);
            db.abort(AbortRequest { txn_id: txn, ..Default::default() }).await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_transaction_outlives_its_connection_and_holds_its_keys_over_the_next() {
    let server = Process::start(&[WRITES_WAIT, "--wait-timeout=2s", "--idle-timeout=5m"]);
    let mut first = server.database().await;
    let txn = begin(&mut first, "").await;
    write(&mut first, txn, &[add("n", 1)]).await.unwrap();
    drop(first);
    server.until(|status| status.connections == 1).await;
    // Longer than a holder in somebody's way would last.
    tokio::time::sleep(Duration::from_millis(1500)).await;
    let db = &mut server.database().await;
    write(db, txn, &[add("n", 1)]).await.unwrap();
    let rival = begin(db, "").await;
    assert_fails(write(db, rival, &[put("n", "10")]).await, Code::Aborted, "wait-timeout");
    commit(db, txn).await.unwrap();
    assert_eq!(read(db, 0, &["n"]).await.unwrap(), ["2"]);
}

#[tokio::test]
async fn a_deadline_that_passes_in_the_server_is_reported_as_one() {
    let server = Process::start(&[WRITES_WAIT, "--wait-timeout=5m", "--idle-timeout=5m"]);
    let db = &mut server.database().await;
    let holder = begin(db, "").await;
    write(db, holder, &[put("held", "1")]).await.unwrap();
    let socket = tokio::net::TcpStream::connect(&server.address).await.unwrap();
    let mut patient = bare(socket).await.unwrap();
    for micros in (0..20_000).step_by(1000) {
        let txn_id = begin(db, "").await;
        let mut request = tonic::Request::new(ReadRequest {
            for_update: true,
            ..read_request(txn_id, &["held"])
        });
        request.set_timeout(Duration::from_micros(micros));
        assert_fails(patient.read(request).await, Code::DeadlineExceeded, "deadline");
    }
}

#[tokio::test]
async fn health_and_reflection_are_served() {
    use tonic_health::pb::{HealthCheckRequest, health_check_response, health_client};
    use tonic_reflection::pb::v1::ServerReflectionRequest;
    use tonic_reflection::pb::v1::server_reflection_client::ServerReflectionClient;
    use tonic_reflection::pb::v1::server_reflection_request::MessageRequest;

    let server = Process::start(&[]);
    for service in ["", "sennitdb.v1.Database"] {
        let mut health = health_client::HealthClient::new(server.channel().await);
        let reply = health.check(HealthCheckRequest { service: service.into() }).await.unwrap();
        assert_eq!(reply.get_ref().status(), health_check_response::ServingStatus::Serving);
    }
    let message_request = Some(MessageRequest::ListServices(String::new()));
    let requests = stream::iter([ServerReflectionRequest { host: String::new(), message_request }]);
    let replies =
        ServerReflectionClient::new(server.channel().await).server_reflection_info(requests).await;
    let services = format!("{:?}", replies.unwrap().into_inner().message().await.unwrap());
    assert!(services.contains("sennitdb.v1.Database") && services.contains("sennitdb.v1.Admin"));
}
