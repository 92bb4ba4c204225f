//! The `sennitdb` program.

use serde_json::Value;

use crate::support::program::{run, run_with_input, succeed};
use crate::support::{closed_port, start};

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
        (r"put -e \xff\n \x00\\", ""),
        ("get --hex ff0a", "005c\n"),
        ("scan --hex --prefix ff", "ff0a\t005c\n"),
        (r"get -e \xff\n --json", "{\"key_base64\":\"/wo=\",\"value\":\"\\u0000\\\\\"}\n"),
        ("delete --hex ff0a", ""),
        ("add a/2 0 --json", "{\"key\":\"a/2\",\"value\":\"7\"}\n"),
        ("scan a/2 --keys-only --json", "{\"key\":\"a/2\"}\n"),
        ("health", "serving\n"),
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
    let (_reserved, closed) = closed_port();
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
async fn a_value_can_come_from_a_pipe_and_every_shell_gets_completions() {
    let (server, client) = start().await;
    let address = &server.address().to_string();
    assert_eq!(run_with_input(address, &["put", "k", "--from", "-"], b"\0\xff\n").await.0, 0);
    assert_eq!(client.get("k").await.unwrap().unwrap(), &b"\0\xff\n"[..]);
    assert_eq!(
        run(address, &["get", "absent", "--json"]).await,
        (1, "{\"key\":\"absent\",\"value\":null}\n".into(), String::new())
    );
    for shell in ["bash", "zsh", "fish"] {
        assert!(succeed(address, &format!("completions {shell}")).await.contains("key-column"));
    }
}

#[tokio::test]
async fn top_shows_rates_latency_aborts_hot_keys_and_old_transactions() {
    let (server, client) = crate::support::start_protocol("ssn").await;
    let address = &server.address().to_string();
    let mut old =
        client.begin_with(&sennitdb_client::TransactionOptions::default().label("old\x1b[2J"));
    old.get("other").await.unwrap();
    let conflicts = async {
        for _ in 0..200_000 {
            let mut loser = client.begin();
            loser.get("hot").await.unwrap();
            client.put("hot", "1").await.unwrap();
            loser.put("hot", "2");
            loser.commit().await.unwrap_err();
        }
    };
    let watch = async {
        tokio::join!(succeed(address, "top --count 1"), succeed(address, "top --count 2 --json"))
    };
    let (text, json) =
        tokio::select! { shown = watch => shown, () = conflicts => panic!("top never ended") };
    for shown in ["commits/s", " write-conflict", "p99", "\nhot ", " old [2J "] {
        assert!(text.contains(shown), "{text}");
    }
    let reading: Value = serde_json::from_str(json.lines().nth(1).unwrap()).unwrap();
    for figure in [
        "/commits_per_second",
        "/aborts_per_second/write-conflict",
        "/latency_ms/p99",
        "/hot_keys/0/conflicts",
        "/oldest_transactions/0/age_ms",
    ] {
        assert!(reading.pointer(figure).unwrap().as_f64().unwrap() > 0.0, "{figure}");
    }
}
