//! Each limit from both sides, and clients that overdo it, all with the memory capped.

use futures_util::StreamExt;
use futures_util::future::join_all;
use sennitdb_proto::v1::*;
use tokio::io::AsyncReadExt;
use tokio::net::TcpStream;
use tonic::Code;
use tonic_health::pb::HealthCheckRequest;
use tonic_health::pb::health_client::HealthClient;

use crate::calls::*;
use crate::harness::{Database, Process, program};

const MIB: usize = 1 << 20;

fn capped(flags: &[&str]) -> Process {
    Process::start(&[&["--max-memory=128MiB"], flags].concat())
}

/// A mutation that counts `size` bytes toward a transaction's limit.
fn sized(key: usize, size: usize) -> Mutation {
    put(&format!("{key:04}"), &"v".repeat(size - 4))
}

#[tokio::test]
async fn each_default_size_limit_works_in_full_and_refuses_one_more() {
    let server = Process::start(&["--max-memory=192MiB"]);
    let db = &mut server.database().await.max_decoding_message_size(usize::MAX);
    let (key, value) = ("k".repeat(16 << 10), "v".repeat(2 * MIB));
    write(db, 0, &[put(&key, &value)]).await.unwrap();
    assert_fails(
        write(db, 0, &[put(&(key.clone() + "k"), "")]).await,
        Code::InvalidArgument,
        "16 KiB",
    );
    assert_fails(write(db, 0, &[put("k", &(value + "v"))]).await, Code::InvalidArgument, "2 MiB");
    assert_eq!(read(db, 0, &[&*key; 8]).await.unwrap().len(), 8);
    assert_fails(read(db, 0, &[&*key; 9]).await, Code::ResourceExhausted, "16 MiB");

    for (extra, is_accepted) in [(0, true), (1, false)] {
        let mut mutations: Vec<_> = (0..9).map(|key| sized(key, 16 * MIB / 9)).collect();
        let size = |mutations: &[Mutation]| {
            prost::Message::encoded_len(&WriteRequest {
                txn_id: 0,
                mutations: mutations.into(),
                ..Default::default()
            })
        };
        mutations[8] = sized(8, 16 * MIB / 9 + 16 * MIB + extra - size(&mutations));
        assert_eq!(size(&mutations), 16 * MIB + extra);
        let written = write(db, 0, &mutations).await;
        if is_accepted {
            written.unwrap()
        } else {
            assert_fails(written, Code::ResourceExhausted, "16 MiB")
        }
    }
    for is_accepted in [true, false] {
        let txn = begin(db, &"l".repeat(256)).await;
        for key in 0..32 {
            write(db, txn, &[sized(key, 2 * MIB)]).await.unwrap();
        }
        match is_accepted {
            true => commit(db, txn).await.unwrap(),
            false => assert_fails(
                write(db, txn, &[put("k", "")]).await,
                Code::ResourceExhausted,
                "64 MiB",
            ),
        }
    }
    let label = BeginRequest { label: "l".repeat(257), ..BeginRequest::default() };
    assert_fails(db.begin(label).await, Code::InvalidArgument, "256 bytes");
    let keyed = |size| CommitRequest { txn_id: 0, idempotency_key: vec![1; size].into() };
    db.commit(keyed(1024)).await.unwrap();
    assert_fails(db.commit(keyed(1025)).await, Code::InvalidArgument, "1 KiB");
    // The messages come on top of the limit.
    assert!(server.peak_resident_bytes() < (192 + 256) * MIB);
}

#[tokio::test]
async fn a_request_of_millions_of_empty_parts_is_refused_before_it_is_decoded() {
    let server = capped(&[]);
    let db = &mut server.database().await;
    let txn = begin(db, "").await;
    let empty = vec![Mutation::default(); 2_200_000];
    assert_fails(write(db, txn, &empty).await, Code::ResourceExhausted, "limit of 2097152 keys");
    assert_fails(commit(db, txn).await, Code::NotFound, "unknown");
    assert!(server.peak_resident_bytes() < 100 * MIB);
    let (most, over) = (&empty[..1 << 21], &empty[..(1 << 21) + 1]);
    assert_fails(write(db, 0, most).await, Code::InvalidArgument, "must be a put");
    assert_fails(write(db, 0, over).await, Code::ResourceExhausted, "limit of 2097152 keys");
}

#[tokio::test]
async fn a_full_server_refuses_growth_within_its_memory_and_recovers_after_deletes() {
    let server = Process::start(&["--max-memory=128MiB"]);
    let db = &mut server.database().await;
    let batch = |batch: usize| {
        Vec::from_iter((0..1000).map(|key| put(&format!("{batch:03}/{key}"), &"v".repeat(100))))
    };
    let (mut batches, mut early) = (0, (0, 0));
    let refusal = loop {
        let written = write(db, 0, &batch(batches)).await;
        if written.is_err() {
            break written;
        }
        batches += 1;
        assert!(batches < 1000);
        // The first batches also fill buffers and the allocator's pages, which cost the same at any limit.
        if batches == 50 {
            early = (server.peak_resident_bytes(), server.status().await.data_bytes);
        }
    };
    assert_fails(refusal, Code::ResourceExhausted, "memory limit of 128 MiB");
    let grown = (server.peak_resident_bytes() - early.0) as f64;
    let estimated = (server.status().await.data_bytes - early.1) as f64;
    assert!(
        (0.75..1.5).contains(&(grown / estimated)),
        "{grown} bytes were estimated at {estimated}"
    );

    assert_eq!(scan(db, 0, "000/").await.unwrap().len(), 1000);
    let range = DeleteRange { start: bytes("0"), end: bytes("1") };
    write(db, 0, &[Mutation { kind: Some(mutation::Kind::DeleteRange(range)) }]).await.unwrap();
    write(db, 0, &batch(batches)).await.unwrap();
}

/// Sends the calls on a stream, and returns its replies unread.
async fn flood(
    db: &mut Database,
    calls: usize,
    call: impl Fn(u64) -> call::Request + Send + 'static,
) -> tonic::Streaming<SessionResponse> {
    let frames = (0..calls as u64 / 500).map(move |frame| {
        let ids = frame * 500 + 1..=frame * 500 + 500;
        SessionRequest {
            calls: ids
                .map(|call_id| Call { call_id, quiet: false, request: Some(call(call_id)) })
                .collect(),
        }
    });
    let frames = futures_util::stream::iter(frames).chain(futures_util::stream::pending());
    db.session(frames).await.unwrap().into_inner()
}

async fn count_successes(replies: &mut tonic::Streaming<SessionResponse>, calls: usize) -> usize {
    let (mut seen, mut successes) = (0, 0);
    while seen < calls {
        let frame = replies.message().await.unwrap().unwrap().replies;
        seen += frame.len();
        successes += frame
            .iter()
            .filter(|r| !matches!(r.response, Some(reply::Response::Failure(_))))
            .count();
    }
    successes
}

#[tokio::test]
async fn a_client_that_opens_transactions_without_end_harms_only_itself() {
    let server = Process::start(&["--max-memory=256MiB", "--idle-timeout=5m"]);
    let open = |txn_id| call::Request::Begin(BeginRequest { txn_id, ..BeginRequest::default() });
    let mut replies = flood(&mut server.database().await, 100_500, open).await;
    assert_eq!(count_successes(&mut replies, 100_500).await, 100_000);

    let db = &mut server.database().await;
    let txn = begin(db, "").await;
    write(db, txn, &[put("k", "1")]).await.unwrap();
    commit(db, txn).await.unwrap();
    assert!(server.status().await.open_transactions < 100_000);
    assert!(server.peak_resident_bytes() < 256 * MIB);
}

/// Waits until the fullest of the shares for connections meets `condition`, for about a minute.
async fn until_fullest(server: &Process, condition: impl Fn(usize) -> bool) {
    for _ in 0..600 {
        let page = server.fetch("/metrics").await;
        let shares = page.lines().filter(|line| line.starts_with("sennitdb_connection_bytes"));
        let bytes = shares.map(|line| line.split_once(' ').unwrap().1.parse().unwrap());
        if condition(bytes.max().unwrap()) {
            return;
        }
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }
    panic!("the metrics stay at {}", server.fetch("/metrics").await);
}

#[tokio::test]
async fn clients_that_never_read_their_replies_harm_only_themselves() {
    never_read([false, true, false, true], 256 * MIB).await;
}

/// Pages are short at the limit, so here it is the calls themselves that fill their share.
#[tokio::test]
async fn clients_that_never_read_their_pages_harm_only_themselves() {
    never_read([true; 4], 384 * MIB).await;
}

/// Each of the clients either scans or reads.
async fn never_read(clients_scan: [bool; 4], most_bytes: usize) {
    let server = Process::with_files(&[], &["--max-memory=128MiB", "--metrics-listen=127.0.0.1:0"]);
    let db = &mut server.database().await;
    write(db, 0, &[put("large", &"v".repeat(MIB))]).await.unwrap();
    write(db, 0, &Vec::from_iter((0..5000).map(|key| sized(key, 100)))).await.unwrap();

    // A terabyte of replies is asked for, in reads and in scans, over many streams.
    let ask = async |server: &Process| {
        let mut unread = Vec::new();
        for scans in clients_scan {
            let greedy = &mut server.database().await;
            let call = move |_| match scans {
                true => call::Request::Scan(ScanRequest::default()),
                false => call::Request::Read(read_request(0, &["large"])),
            };
            for _ in 0..5 {
                unread.push(flood(greedy, 100_000, call).await);
            }
        }
        unread
    };
    // On a runtime of their own, whose end closes their sockets.
    let greedy_clients = tokio::runtime::Runtime::new().unwrap();
    let (server, asking) = (&server, greedy_clients.handle());
    let unread =
        std::thread::scope(|scope| scope.spawn(|| asking.block_on(ask(server))).join().unwrap());
    until_fullest(server, |bytes| bytes > 48 * MIB).await;
    let mut commits = 0;
    while std::mem::replace(&mut commits, server.status().await.commits) != commits {
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
    }
    write(db, 0, &[put("k", "1")]).await.unwrap();
    assert_eq!(scan(db, 0, "0").await.unwrap().len(), 1000);
    assert!(server.peak_resident_bytes() < most_bytes, "{}", server.peak_resident_bytes());
    // They keep the memory short, so in time the server closes enough of them.
    until_fullest(server, |bytes| bytes < 48 * MIB).await;
    greedy_clients.shutdown_background();
    drop(unread);
    until_fullest(server, |bytes| bytes == 0).await;
    assert_eq!(server.status().await.unanswered_bytes, 0);
}

#[tokio::test]
async fn a_slow_reader_is_not_cut_off_by_small_frames_in_either_direction() {
    let server = capped(&[]);
    let db = &mut server.database().await;
    write(db, 0, &[put("large", &"v".repeat(MIB))]).await.unwrap();
    // Behind large replies the server stops reading, and the small frames pile up on its side.
    for large in [0, 8] {
        let (sender, mut replies) = open_session(db).await;
        for call_id in 0..3000 {
            let key = if call_id < large { "large" } else { "k" };
            let request = Some(call::Request::Read(read_request(0, &[key])));
            let calls = vec![Call { call_id, quiet: false, request }];
            sender.send(SessionRequest { calls }).unwrap();
            // A round trip in between makes each call and each reply a frame of its own.
            read(db, 0, &["k"]).await.unwrap();
        }
        assert_eq!(count_successes(&mut replies, 3000).await, 3000);
    }
}

#[tokio::test]
async fn many_large_unary_calls_at_once_wait_for_room_and_too_many_are_refused() {
    let server = capped(&[]);
    let (db, large) = (server.database().await, [put("k", &"v".repeat(2 * MIB))]);
    let refusals = async |calls: usize| {
        let each = (0..calls).map(|_| async { write(&mut db.clone(), 0, &large).await });
        let refusals = Vec::from_iter(join_all(each).await.into_iter().filter_map(Result::err));
        assert!(
            refusals.iter().all(|status| status.code() == Code::ResourceExhausted),
            "{refusals:?}"
        );
        refusals.len()
    };
    assert_eq!(refusals(100).await, 0);
    assert!((1..=200).contains(&refusals(300).await));
    assert_eq!(refusals(1).await, 0);
}

#[tokio::test]
async fn a_call_beyond_the_streams_of_a_connection_waits_for_one_to_end() {
    // Its share for open calls has room for them all.
    let server = Process::start(&["--max-memory=4GiB"]);
    let db = server.database().await;
    let open = async || open_session(&mut db.clone()).await;
    let mut streams = Vec::new();
    for _ in 0..16_384 / 128 {
        streams.extend(join_all((0..128).map(|_| open())).await);
    }
    let mut one_more = std::pin::pin!(open());
    let patience = std::time::Duration::from_millis(300);
    assert!(tokio::time::timeout(patience, &mut one_more).await.is_err());
    read(&mut server.database().await, 0, &["k"]).await.unwrap();
    assert!(server.peak_resident_bytes() < 16_384 * (16 << 10));
    streams.pop();
    tokio::time::timeout(patience * 30, one_more).await.unwrap();
}

#[tokio::test]
async fn a_stranger_may_make_only_few_and_small_health_checks() {
    let folder = tempfile::TempDir::new().unwrap();
    let tokens = "[[token]]\nsecret = '0123456789abcdef'\nrole = 'read'";
    std::fs::write(folder.path().join("tokens"), tokens).unwrap();
    let server = Process::spawn(program(folder.path()).arg("--token-file=tokens"));
    let mut health = HealthClient::new(server.channel().await);
    // The name comes after a tag and two bytes of length.
    let of_size = |bytes: usize| HealthCheckRequest { service: "s".repeat(bytes - 3) };
    assert_eq!(health.check(of_size(4096)).await.unwrap_err().code(), Code::NotFound);
    assert_fails(health.check(of_size(4097)).await, Code::ResourceExhausted, "4 KiB");

    let mut health = HealthClient::new(server.channel().await);
    let mut watches = Vec::new();
    for _ in 0..64 {
        watches.push(health.watch(HealthCheckRequest::default()).await.unwrap());
    }
    assert_fails(
        health.check(HealthCheckRequest::default()).await,
        Code::ResourceExhausted,
        "too many",
    );
}

#[tokio::test]
async fn silent_sockets_make_way_and_a_connection_over_the_limit_is_closed() {
    let server = capped(&["--max-connections=3"]);
    let connect = || async { TcpStream::connect(&server.address).await.unwrap() };
    let is_closed = async |mut socket: TcpStream| drop(socket.read_to_end(&mut Vec::new()).await);
    let silent = [connect().await, connect().await, connect().await];
    let mut clients = Vec::new();
    for socket in silent {
        let mut db = server.database().await;
        read(&mut db, 0, &["k"]).await.unwrap();
        clients.push(db);
        is_closed(socket).await;
    }
    is_closed(connect().await).await;
    for db in &mut clients {
        read(db, 0, &["k"]).await.unwrap();
    }
}

#[tokio::test]
async fn a_write_that_is_given_up_before_its_body_ends_ends_its_transaction() {
    let server = capped(&[]);
    let db = &mut server.database().await;
    let txn_id = begin(db, "").await;
    let message = futures_util::stream::iter([WriteRequest {
        txn_id,
        mutations: vec![put("k", "1")],
        ..Default::default()
    }]);
    let mut request = tonic::Request::new(message.chain(futures_util::stream::pending()));
    request.set_timeout(std::time::Duration::from_secs(1));
    let mut grpc = tonic::client::Grpc::new(server.channel().await);
    grpc.ready().await.unwrap();
    let (path, codec) = (
        "/sennitdb.v1.Database/Write".parse().unwrap(),
        tonic_prost::ProstCodec::<_, WriteResponse>::default(),
    );
    grpc.client_streaming(request, path, codec).await.unwrap_err();
    server.until(|status| status.open_transactions == 0 && status.expired == 0).await;
    assert_fails(commit(db, txn_id).await, Code::NotFound, "unknown");
}
