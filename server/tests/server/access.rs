//! Tokens, roles and prefixes.

use std::process::Stdio;

use prost::Message;
use sennitdb_proto::v1::admin_client::AdminClient;
use sennitdb_proto::v1::database_client::DatabaseClient;
use sennitdb_proto::v1::*;
use tempfile::TempDir;
use tonic::{Code, Request};

use crate::calls::*;
use crate::harness::{Process, program};

pub(crate) const TOKENS: &str = r#"
[[token]]
secret = "secret-of-the-admin"
role = "admin"

[[token]]
secret = "secret-of-the-writer"
role = "write"

[[token]]
secret = "secret-of-the-reader"
role = "read"

[[token]]
secret = "secret-of-the-shop"
role = "write"
prefixes = ["shop/", "café/"]
"#;

fn start_with(tokens: &[u8]) -> (Process, TempDir) {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("tokens.toml"), tokens).unwrap();
    let log = std::fs::File::create(folder.path().join("log")).unwrap();
    let mut command = program(folder.path());
    command
        .args(["--protocol=ssn", "--token-file=tokens.toml", "--log-level=trace"])
        .stderr(Stdio::from(log));
    (Process::spawn(&mut command), folder)
}

pub(crate) fn from<T>(who: &str, message: T) -> Request<T> {
    let mut request = Request::new(message);
    if who != "nobody" {
        let header = format!("Bearer secret-of-the-{who}").parse().unwrap();
        request.metadata_mut().insert("authorization", header);
    }
    request
}

pub(crate) fn code<T>(reply: Result<T, tonic::Status>) -> Code {
    reply.err().map_or(Code::Ok, |status| status.code())
}

/// The path of every method in the contract, so that none can be forgotten.
fn methods() -> Vec<String> {
    let files = prost_types::FileDescriptorSet::decode(sennitdb_proto::FILE_DESCRIPTOR_SET);
    let services = files.unwrap().file.into_iter().flat_map(|file| file.service);
    let paths = |service: prost_types::ServiceDescriptorProto| {
        Vec::from_iter(
            service.method.iter().map(|m| format!("/sennitdb.v1.{}/{}", service.name(), m.name())),
        )
    };
    services.flat_map(paths).collect()
}

/// Calls any method with an empty message.
async fn call_empty(server: &Process, who: &str, path: &str) -> Code {
    let mut grpc = tonic::client::Grpc::new(server.channel().await);
    grpc.ready().await.unwrap();
    let codec = tonic_prost::ProstCodec::<(), ()>::default();
    code(grpc.server_streaming(from(who, ()), path.parse().unwrap(), codec).await)
}

#[tokio::test]
async fn every_method_needs_a_token_and_every_admin_method_an_admins() {
    let ((server, folder), mut paths) = (start_with(TOKENS.as_bytes()), methods());
    assert_eq!(paths.len(), 32);
    paths.push("/grpc.reflection.v1.ServerReflection/ServerReflectionInfo".into());
    for path in &paths {
        for who in ["nobody", "stranger", "admin-", "admi"] {
            assert_eq!(call_empty(&server, who, path).await, Code::Unauthenticated, "{path}");
        }
        if path.ends_with("Cluster/GetMap") {
            assert_eq!(call_empty(&server, "reader", path).await, Code::FailedPrecondition);
        } else if path.contains("Admin/") || path.contains("Cluster/") {
            for who in ["reader", "writer", "shop"] {
                assert_eq!(call_empty(&server, who, path).await, Code::PermissionDenied, "{path}");
            }
        }
        let allowed = call_empty(&server, "admin", path).await;
        assert!(
            ![Code::Unauthenticated, Code::PermissionDenied, Code::Unimplemented]
                .contains(&allowed),
            "{path}"
        );
    }
    assert_eq!(call_empty(&server, "nobody", "/grpc.health.v1.Health/Check").await, Code::Ok);
    let log = std::fs::read_to_string(folder.path().join("log")).unwrap();
    assert!(log.contains("serving") && !log.contains("secret-of"));
}

/// Calls that are too much for a token, in transaction `txn_id`.
fn forbidden(txn_id: u64) -> Vec<(&'static str, call::Request)> {
    use call::Request::*;
    let write = |mutations: &[Mutation]| {
        Write(WriteRequest { txn_id, mutations: mutations.into(), ..Default::default() })
    };
    let kind = |kind| [Mutation { kind: Some(kind) }];
    let scan = |start, end| {
        Scan(ScanRequest { txn_id, start: bytes(start), end: bytes(end), ..Default::default() })
    };
    let clear = mutation::Kind::DeleteRange(DeleteRange { start: bytes("shop/"), end: bytes("") });
    vec![
        ("reader", write(&[put("shop/a", "1")])),
        ("reader", Read(ReadRequest { for_update: true, ..read_request(txn_id, &["shop/a"]) })),
        ("reader", Commit(CommitRequest { txn_id, idempotency_key: bytes("k") })),
        ("shop", Read(read_request(txn_id, &["shop/a", "bank/a"]))),
        ("shop", Read(ReadRequest { unchecked: true, ..read_request(txn_id, &["shop"]) })),
        ("shop", write(&[put("shop/a", "1"), put("bank/a", "1")])),
        ("shop", write(&[add("bank/a", 1)])),
        ("shop", write(&[check("bank/a", None)])),
        ("reader", write(&[check("shop/z", None), put("shop/a", "1")])),
        ("shop", write(&kind(mutation::Kind::Delete(Delete { key: bytes("bank/a") })))),
        ("shop", write(&kind(clear))),
        ("shop", scan("", "shop0")),
        ("shop", scan("shop/", "")),
    ]
}

#[tokio::test]
async fn a_call_beyond_the_role_or_the_prefixes_ends_its_transaction_alone_and_on_a_stream() {
    let (server, _folder) = start_with(TOKENS.as_bytes());
    let db = &mut DatabaseClient::new(server.channel().await);
    for (case, (who, request)) in forbidden(1).into_iter().enumerate() {
        let begun = db.begin(from(who, BeginRequest::default())).await.unwrap().into_inner();
        for txn_id in [0, begun.txn_id] {
            let outcome = match forbidden(txn_id).swap_remove(case).1 {
                call::Request::Read(read) => code(db.read(from(who, read)).await),
                call::Request::Write(write) => code(db.write(from(who, write)).await),
                call::Request::Scan(scan) => code(db.scan(from(who, scan)).await),
                call::Request::Commit(commit) => code(db.commit(from(who, commit)).await),
                _ => unreachable!(),
            };
            assert_eq!(outcome, Code::PermissionDenied, "case {case}");
        }
        assert_eq!(code(db.commit(from(who, commit_request(begun.txn_id))).await), Code::NotFound);

        let begin = call::Request::Begin(BeginRequest { txn_id: 1, ..BeginRequest::default() });
        let calls = [begin, request, call::Request::Commit(commit_request(1))];
        let calls = calls.map(|request| Call { call_id: 0, quiet: true, request: Some(request) });
        let frames = futures_util::stream::iter([SessionRequest { calls: calls.into() }]);
        let (mut replies, mut codes) =
            (db.session(from(who, frames)).await.unwrap().into_inner(), Vec::new());
        while let Some(frame) = replies.message().await.unwrap() {
            codes.extend(frame.replies.into_iter().map(|reply| match reply.response {
                Some(reply::Response::Failure(failure)) => Code::from(failure.code),
                _ => Code::Ok,
            }));
        }
        assert_eq!(codes, [Code::PermissionDenied, Code::NotFound], "case {case}");
    }
    let status =
        AdminClient::new(server.channel().await).status(from("admin", StatusRequest {})).await;
    assert_eq!(status.unwrap().into_inner().keys, 0);
}

#[tokio::test]
async fn a_transaction_belongs_to_the_token_that_began_it() {
    let (server, _folder) = start_with(TOKENS.as_bytes());
    let db = &mut DatabaseClient::new(server.channel().await);
    let txn_id =
        db.begin(from("writer", BeginRequest::default())).await.unwrap().into_inner().txn_id;
    let write = WriteRequest { txn_id, mutations: vec![put("shop/a", "1")], ..Default::default() };
    db.write(from("writer", write.clone())).await.unwrap();
    for who in ["admin", "reader", "shop"] {
        assert_eq!(
            code(db.read(from(who, read_request(txn_id, &["shop/a"]))).await),
            Code::NotFound
        );
        assert_ne!(code(db.write(from(who, write.clone())).await), Code::Ok);
        assert_eq!(code(db.commit(from(who, commit_request(txn_id))).await), Code::NotFound);
        db.abort(from(who, AbortRequest { txn_id, ..Default::default() })).await.unwrap();
    }
    let other_connection = &mut DatabaseClient::new(server.channel().await);
    other_connection.commit(from("writer", commit_request(txn_id))).await.unwrap();
}

#[tokio::test]
async fn a_token_with_prefixes_learns_nothing_from_conflicts_or_idempotency_keys() {
    let (server, _folder) = start_with(TOKENS.as_bytes());
    let db = &mut DatabaseClient::new(server.channel().await);
    let mut ids = Vec::new();
    for (who, label) in [("shop", ""), ("writer", "moves bank/7")] {
        let begin = BeginRequest { label: label.into(), ..BeginRequest::default() };
        let txn_id = db.begin(from(who, begin)).await.unwrap().into_inner().txn_id;
        db.read(from(who, read_request(txn_id, &["shop/a"]))).await.unwrap();
        ids.push(txn_id);
    }
    let write =
        |txn_id| WriteRequest { txn_id, mutations: vec![put("shop/a", "1")], ..Default::default() };
    let commit = |txn_id| CommitRequest { txn_id, idempotency_key: bytes("order-1") };
    db.write(from("writer", write(ids[1]))).await.unwrap();
    db.commit(from("writer", commit(ids[1]))).await.unwrap();
    let failure = Failure::from(db.write(from("shop", write(ids[0]))).await.unwrap_err());
    assert_eq!(failure.message, "write-conflict on key \"shop/a\"");
    assert!(!format!("{failure:?}").contains("bank"));
    for (who, duplicate) in [("admin", true), ("shop", false), ("shop", true)] {
        assert_eq!(
            db.commit(from(who, commit(0))).await.unwrap().into_inner().duplicate,
            duplicate
        );
    }
}

#[tokio::test]
async fn the_token_file_may_be_saved_in_any_usual_form() {
    for bytes in crate::harness::saved_forms(TOKENS) {
        let (server, _folder) = start_with(&bytes);
        let db = &mut DatabaseClient::new(server.channel().await);
        db.read(from("shop", read_request(0, &["café/a"]))).await.unwrap();
        assert_eq!(
            code(db.read(from("shop", read_request(0, &["cafe/a"]))).await),
            Code::PermissionDenied
        );
    }
}
