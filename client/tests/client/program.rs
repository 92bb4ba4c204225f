//! The `sennitdb` program.

use std::process::Command;

use serde_json::Value;

use crate::start;

/// The exit code, standard output and standard error.
pub(crate) async fn run(address: &str, arguments: &[&str]) -> (i32, String, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_sennitdb"));
    command.env("SENNITDB_ADDR", address).args(arguments);
    let output = tokio::task::spawn_blocking(move || command.output()).await.unwrap().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    (output.status.code().unwrap(), text(output.stdout), text(output.stderr))
}

pub(crate) async fn succeed(address: &str, line: &str) -> String {
    let (code, out, errors) = run(address, &line.split(' ').collect::<Vec<_>>()).await;
    assert_eq!((code, &*errors), (0, ""), "sennitdb {line}\n{out}");
    out
}

#[tokio::test]
async fn the_data_commands_read_and_write() {
    let (server, _) = start().await;
    let address = &server.address().to_string();
    for (line, printed) in [
        ("put a/1 one\n\x1b[2J", ""),
        ("put b -5", ""),
        ("add a/2 -3", "-3\n"),
        ("add a/2 10", "7\n"),
        ("get a/1", "one\n\x1b[2J"),
        ("scan", "a/1\tone\\n\\x1b[2J\na/2\t7\nb\t-5\n"),
        ("scan a/2 b", "a/2\t7\n"),
        ("scan --prefix a/ --reverse --limit 1 --keys-only", "a/2\n"),
        ("delete b", ""),
    ] {
        assert_eq!(succeed(address, line).await, printed);
    }
    assert_eq!(
        run(address, &["get", "b"]).await,
        (1, String::new(), "the key \"b\" is absent\n".into())
    );
    assert!(succeed(address, "status").await.contains("protocol           ssn\n"));
    let status: Value = serde_json::from_str(&succeed(address, "status --json").await).unwrap();
    assert_eq!(status["keys"], 2);
}

#[tokio::test]
async fn a_failure_is_one_line_that_names_its_cause() {
    let (server, client) = start().await;
    let address = &server.address().to_string();
    client.put("text", "ten").await.unwrap();
    // A port that is ours, and on which nothing listens.
    let reserved = tokio::net::TcpSocket::new_v4().unwrap();
    reserved.bind("127.0.0.1:0".parse().unwrap()).unwrap();
    let closed = reserved.local_addr().unwrap().to_string();
    let postgres = format!("postgres://user:secret@{closed}/db");
    let cases: [(&[&str], &str); 8] = [
        (&["status", "--addr", &closed], "cannot reach a server at 127.0.0.1"),
        (&["add", "text", "1"], "not a decimal"),
        (&["put", "", "1"], "must not be empty"),
        (&["scan", "z", "a"], "is after its end"),
        (&["bench", "smallbank", "--target", "mysql://"], "--target must be"),
        (&["bench", "smallbank", "--protocol", "ssn"], "--protocol needs --target local"),
        (
            &["bench", "smallbank", "--target", "engine", "--protocol", "x"],
            "no protocol named \"x\"",
        ),
        (&["bench", "smallbank", "--target", &postgres], "cannot reach PostgreSQL"),
    ];
    for (arguments, cause) in cases {
        let (code, out, errors) = run(address, arguments).await;
        assert_eq!((code, &*out, errors.lines().count()), (2, "", 1), "{errors}");
        assert!(errors.contains(cause) && !errors.contains("secret"), "{errors}");
    }
}

#[tokio::test]
async fn smallbank_runs_on_every_kind_of_target_and_touches_nothing_else() {
    let (server, client) = start().await;
    client.put("~bench/mine", "kept").await.unwrap();
    for target in ["", " --unary", " --target local", " --target engine --workers 2"] {
        let line =
            format!("bench smallbank --json --keys 20 --sessions 8 --duration 300ms{target}");
        let report: Value =
            serde_json::from_str(&succeed(&server.address().to_string(), &line).await).unwrap();
        let number = |value: &Value| value.as_f64().unwrap();
        assert_eq!(report["invariants_hold"], true);
        assert!(number(&report["commits_per_second"]) > 0.0 && number(&report["abort_rate"]) < 1.0);
        assert!(number(&report["latency_ms"]["p50"]) <= number(&report["latency_ms"]["p99"]));
    }
    assert_eq!(client.status().await.unwrap().keys, 1);
}

#[tokio::test]
async fn the_audit_notices_money_that_no_transaction_accounts_for() {
    use futures_util::TryStreamExt;

    let (server, client) = start().await;
    let address = server.address().to_string();
    let meddle = async {
        crate::until(&client, |status| status.keys == 60).await;
        let last = client.begin().scan(sennitdb_client::Scan::all().reverse()).try_next().await;
        client.add(last.unwrap().unwrap().key, 1).await.unwrap();
    };
    let bench =
        run(&address, &["bench", "smallbank", "--keys=20", "--sessions=1", "--duration=3s"]);
    let ((code, out, _), ()) = tokio::join!(bench, meddle);
    assert!(code == 1 && out.contains("FAILED: 1 of 40 balances are wrong"), "{out}");
}
