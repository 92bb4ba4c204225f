//! `sennitdb shell`, from a script and at a terminal.

use std::process::Command;

use crate::desk::{Desk, saved_forms};
use crate::support::program::run_with_input;
use crate::support::start_protocol;

async fn script(protocol: &str, text: impl AsRef<[u8]>) -> (i32, String, String) {
    let (server, _) = start_protocol(protocol).await;
    run_with_input(&server.address().to_string(), &["shell"], text.as_ref()).await
}

fn write_skew(level: &str) -> String {
    format!(
        "put day on\nput night on\nbegin ann {level}\nbegin bob {level}\n\
         ann: get day night\nbob: get day night\nann: put day off\nbob: put night off\n\
         commit ann\ncommit bob\nscan\n"
    )
}

#[tokio::test]
async fn write_skew_is_refused_with_its_reason_and_allowed_under_snapshot_isolation() {
    let (code, out, errors) = script("ssn", write_skew("")).await;
    assert_eq!((code, &*errors), (1, ""));
    let (before, after) = out
        .split_once("bob: aborted: exclusion-window on key \"day\" with transaction \"ann\": ")
        .unwrap();
    assert_eq!(
        before,
        "ok\nok\nann: day = on\nann: night = on\nbob: day = on\nbob: night = on\nann: ok\nbob: ok\nann: committed\n"
    );
    assert!(after.ends_with("\nday = off\nnight = on\n"), "{after}");
    let (code, out, _) = script("ssn", write_skew("snapshot")).await;
    assert!(code == 0 && out.ends_with("bob: committed\nday = off\nnight = off\n"), "{out}");
}

#[tokio::test]
async fn a_name_keeps_its_age_and_the_hot_key_shows_with_its_reason() {
    let (server, client) = start_protocol("adaptive").await;
    let address = server.address().to_string();
    let loss = |key| format!("begin t\nget {key}\nuse\nput {key} 1\nt: put {key} 2\ncommit t\n");
    let script = ["a", "b", "hot", "hot"].map(loss).concat() + "begin t\nget c\ncommit\n";
    let (code, out, _) = run_with_input(&address, &["shell"], script.as_bytes()).await;
    assert!(code == 1 && out.ends_with("t: committed\n"), "{out}");
    assert_eq!(client.status().await.unwrap().protocol_counters["aged-attempts"], 1);
    let (_, listed, _) = run_with_input(&address, &["hot-keys", "--json"], b"").await;
    let listed: serde_json::Value = serde_json::from_str(&listed).unwrap();
    assert!(listed[0]["key"] == "hot" && listed[0]["reason"].is_string(), "{listed}");
}

#[tokio::test]
async fn a_command_that_waits_for_a_lock_leaves_the_shell_free_to_release_it() {
    let (code, out, errors) = script("2pl", write_skew("")).await;
    assert!(code == 1 && errors.starts_with("(waiting"), "{errors}");
    assert!(out.contains("bob: aborted: deadlock") && out.contains("ann: committed\n"), "{out}");
    assert!(out.ends_with("day = off\nnight = on\n"), "{out}");
}

#[tokio::test]
async fn the_commands_after_a_conflict_do_not_commit_one_by_one() {
    let text = "begin a\nget k\nuse\nput k 1\nuse a\nput k 2\nput other 2\ncommit\nscan\n";
    let (code, out, _) = script("ssn", text).await;
    assert!(
        code == 1 && out.matches("a: aborted").count() == 3 && out.ends_with("\nk = 1\n"),
        "{out}"
    );
}

#[tokio::test]
async fn an_error_ends_a_script_at_its_line_and_commits_nothing_that_is_open() {
    for (text, cause) in [
        (
            "begin\nput k 1\n\ncomit\n",
            "error: line 4: there is no command \"comit\"; the nearest is \"commit\"\n",
        ),
        ("begin\nput k text\nadd k 1\ncommit\n", "error: line 3: txn: cannot add"),
        ("begin a\nbegin b\nabort b\nput k 1\n", "error: line 4: other transactions are open"),
        ("b: put k 1\n", "error: line 1: no transaction named b is open"),
        ("begin\nput k 1\n", "error: rolled back, for want of a commit: txn"),
    ] {
        let (server, client) = start_protocol("ssn").await;
        let (code, _, errors) =
            run_with_input(&server.address().to_string(), &["shell"], text.as_bytes()).await;
        assert!(code == 2 && errors.starts_with(cause), "{errors}");
        assert_eq!(client.get("k").await.unwrap(), None);
    }
}

#[tokio::test]
async fn a_script_may_be_saved_in_any_usual_form() {
    for bytes in saved_forms("# déjà vu\nPUT  café\t\"crème brûlée\\xff\" \nget café\n") {
        let (code, out, errors) = script("ssn", &bytes).await;
        assert_eq!(
            (code, &*out),
            (0, "ok\ncafé = \"crème brûlée\\xff\"\n"),
            "{}: {errors}",
            bytes.escape_ascii()
        );
    }
}

#[tokio::test]
async fn a_stray_byte_in_a_script_is_refused_with_its_line() {
    for text in [
        &b"put a 1\nput b 2\nput k T\xc3\xb4d\xc3\xb4\xe9\n"[..],
        b"put a \xc3\xb4\n\nput k caf\xe9\n",
    ] {
        let (server, client) = start_protocol("ssn").await;
        let (code, _, errors) =
            run_with_input(&server.address().to_string(), &["shell"], text).await;
        assert!(code == 2 && errors.contains("line 3 is not UTF-8"), "{errors}");
        assert_eq!(client.get("k").await.unwrap(), None);
    }
}

#[tokio::test]
async fn the_shell_takes_the_syntax_of_the_command_line() {
    let desk = Desk::new().await;
    std::fs::write(desk.folder.path().join("value"), "from a file").unwrap();
    let dialogue = [
        ("put stock/a 1", "ok"),
        ("put --hex 73746f636b2f62 32", "ok"),
        (r"put -e stock/c 'two\nlines\\'", "ok"),
        ("put -- --key -e", "ok"),
        ("put z --from value", "ok"),
        ("scan --prefix stock/", "stock/a = 1\nstock/b = 2\nstock/c = two\\nlines\\\\"),
        ("scan --prefix=stock/ --reverse --limit 2 --keys-only", "stock/c\nstock/b"),
        ("scan --prefix '--k'", "--key = -e"),
        ("scan stock/a stock/b --json", r#"{"key":"stock/a","value":"1"}"#),
        ("get --hex 7a 00", "7a = 66726f6d20612066696c65\n00 = (absent)"),
        ("add stock/a -3 --json", r#"{"key":"stock/a","value":"-2"}"#),
        ("begin --isolation snapshot\ndelete --prefix stock/", "deleted 3 keys"),
        ("commit", "committed"),
        ("scan --keys-only", "--key\nz"),
    ];
    let (typed, answers): (String, String) = dialogue
        .iter()
        .map(|(typed, answer)| (format!("{typed}\n"), format!("{answer}\n")))
        .unzip();
    let ran = desk.bash(&format!("sennitdb shell <<'END'\n{typed}END")).await;
    assert_eq!(ran, (0, answers, String::new()));
    let (code, _, errors) = script("ssn", "begin --read-only\nput k 1\n").await;
    assert!(code == 2 && errors.contains("read-only"), "{errors}");
}

#[tokio::test]
async fn words_that_only_look_like_flags_stay_keys_and_values() {
    let text = "put a -hello\nput b --hex\nput c --\nput --odd -e\nput d '--help'\nscan --odd\n";
    let (code, out, errors) = script("ssn", text).await;
    assert_eq!(
        (code, out.trim_start_matches("ok\n")),
        (0, "--odd = -e\na = -hello\nb = --hex\nc = --\nd = --help\n")
    );
    let warned = Vec::from_iter(errors.lines().map(|line| line.split_once(" is not").unwrap().0));
    assert_eq!(warned, ["note: line 2: --hex", "note: line 4: --odd", "note: line 6: --odd"]);
}

#[tokio::test]
async fn at_a_terminal_there_is_completion_and_history_and_time_to_think() {
    let mut config = sennitdb_engine::Config::in_memory();
    config.limits.idle = std::time::Duration::from_secs(4);
    let (server, home) = (
        crate::support::start_with(config, "127.0.0.1:0").await,
        tempfile::TempDir::new().unwrap(),
    );
    let address = server.address().to_string();
    let session = move |dialogue: &[(&str, &str, u64)]| {
        let mut command = Command::new(env!("CARGO_BIN_EXE_sennitdb"));
        command.args(["--addr", &address, "shell"]).env("HOME", home.path()).env("TERM", "xterm");
        let mut shell = rexpect::session::spawn_command(command, Some(30_000)).unwrap();
        shell.exp_string("sennitdb> ").unwrap();
        for (typed, expected, thinking_seconds) in dialogue {
            std::thread::sleep(std::time::Duration::from_secs(*thinking_seconds));
            shell.send(&format!("{typed}\r")).and_then(|_| shell.flush()).unwrap();
            shell.exp_string(expected).and_then(|_| shell.exp_string("> ")).unwrap();
        }
        shell.send_control('d').and_then(|()| shell.exp_eof()).unwrap();
    };
    let typing = move || {
        session(&[
            ("pu\tstock/apples 10", "ok", 0),
            ("begin a", "\n", 0),
            ("ge\tst\t", "a: stock/apples = 10", 0),
            ("nonsense", "error: there is no command", 0),
            ("com\t", "a: committed", 6),
            ("get stock/apples", "= 10", 0),
        ]);
        session(&[("\x1b[A", "stock/apples = 10", 0)]);
    };
    tokio::task::spawn_blocking(typing).await.unwrap();
}
