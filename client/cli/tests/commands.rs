//! The `sennitdb` program.

use serde_json::Value;

use crate::desk::Desk;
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
    assert!(succeed(address, "status").await.contains("protocol           adaptive\n"));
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
async fn a_word_that_looks_like_a_question_never_passes_for_a_job_done() {
    let desk = Desk::new().await;
    let jobs = [
        "put k ?",
        "put ? v",
        "put k v ?",
        "add k ?",
        "delete k ?",
        "get k ?",
        "scan a ?",
        "? put k v",
        "scan --prefix ?",
        "delete --prefix ?",
        "rule set a --min 0 ?",
        "configure orpe-beta ?",
        "import in --prefix ?",
        "export out ?",
        "backup out ?",
        "restore in --data-dir ?",
        "health --token ?",
    ];
    for job in jobs {
        for word in ["-hello", "-h", "--help", "-V", "--version", "-eh", "-echo"] {
            let (code, _, errors) = desk.run(&job.replace('?', word)).await;
            assert!(code == 2 && errors.starts_with("error: "), "{job} with {word}: {errors}");
        }
    }
    for job in ["get -hello", "delete -hot", "rule delete -hx", "export -h.csv", "put k -hello"] {
        let (code, out, errors) = desk.run(job).await;
        assert!(code == 2 && out.is_empty() && errors.contains("put -- before it"), "{errors}");
    }
    assert_eq!(desk.take().await, []);
    for question in [
        "-h",
        "-V",
        "help",
        "help rule set",
        "put --help",
        "rule set -h",
        "bench smallbank --help",
        "--addr elsewhere:1 --tls put -h",
    ] {
        let (code, out, _) = desk.run(question).await;
        assert!(code == 0 && out.contains("sennitdb"), "{question}");
    }
    assert_eq!(desk.run("put -- --help -hello").await.0, 0);
    assert_eq!(desk.take().await, [(b"--help".into(), b"-hello".into())]);
}

#[tokio::test]
async fn rule_set_says_what_no_longer_holds() {
    let desk = Desk::new().await;
    for (terms, note) in [
        ("stock/ --class escrow --min 0", ""),
        ("stock/ --class escrow --min 0", ""),
        (
            "stock/ --max 9",
            "note: replaced the rule for \"stock/\": it was --class escrow --min 0, and is --max 9\n",
        ),
        ("stock/a --max 5", ""),
        (
            "stock/b --min 1",
            "note: the rule for \"stock/\" (--max 9) no longer applies under \"stock/b\"\n",
        ),
    ] {
        assert_eq!(desk.run(&format!("rule set {terms}")).await, (0, String::new(), note.into()));
    }
}

#[tokio::test]
async fn delete_takes_a_prefix_but_not_an_empty_one() {
    let desk = Desk::new().await;
    let rows = String::from_iter((0..2500).map(|key| format!("a/{key},1\n")));
    assert_eq!(desk.import(format!("key,value\na,1\n{rows}a0,1\nb,1\n").as_bytes(), "").await.0, 0);
    let (code, _, errors) = desk.run("delete --prefix=").await;
    assert!(code == 2 && errors.contains("would delete every key"), "{errors}");
    assert_eq!(desk.run("delete a --prefix b").await.0, 2);
    assert_eq!(desk.run("delete --prefix a/").await.1, "deleted 2,500 keys\n");
    assert_eq!(desk.run("delete --prefix 62 --hex --json").await.1, "{\"keys\":1}\n");
    assert_eq!(desk.run("scan --keys-only").await.1, "a\na0\n");
}

#[tokio::test]
async fn top_ends_at_q_or_ctrl_c_and_leaves_the_terminal_as_it_was() {
    let (server, _) = start().await;
    let address = server.address().to_string();
    let typing = move || {
        for key in ["q", "\x03"] {
            let script = "trap : INT; before=$(stty -g); \"$0\" top --interval 50ms; code=$?; \
                          [ $before = $(stty -g) ] && echo restored $code";
            let mut bash = std::process::Command::new("bash");
            bash.args(["-c", script, env!("CARGO_BIN_EXE_sennitdb")])
                .env("SENNITDB_ADDR", &address);
            let mut top = rexpect::session::spawn_command(bash, Some(30_000)).unwrap();
            top.exp_string("commits/s").unwrap();
            top.send(key).and_then(|_| top.flush()).unwrap();
            top.exp_string("restored 0").unwrap();
        }
    };
    tokio::task::spawn_blocking(typing).await.unwrap();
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
