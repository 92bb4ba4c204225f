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
