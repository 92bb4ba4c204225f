//! Pipes in the place of files, and readers that leave.

use std::io::Write;
use std::process::{Command, Stdio};

use crate::desk::Desk;

/// Runs a command whose standard output and standard error nobody reads. Returns its exit code.
async fn unheard(desk: &Desk, line: &str, input: &str) -> i32 {
    let closed = || std::io::pipe().unwrap().1;
    let mut child = Command::new(env!("CARGO_BIN_EXE_sennitdb"))
        .args(line.split(' '))
        .env("SENNITDB_ADDR", desk.server.address().to_string())
        .current_dir(desk.folder.path())
        .stdin(Stdio::piped())
        .stdout(closed())
        .stderr(closed())
        .spawn()
        .unwrap();
    child.stdin.take().unwrap().write_all(input.as_bytes()).unwrap();
    tokio::task::spawn_blocking(move || child.wait()).await.unwrap().unwrap().code().unwrap()
}

/// More than a pipe holds, and than an export holds back.
async fn fill(desk: &Desk) {
    for key in ["a", "b", "c"] {
        desk.client.put(key, key.repeat(800 << 10)).await.unwrap();
    }
}

#[tokio::test]
async fn a_backup_goes_through_any_pipe_and_comes_back() {
    let desk = Desk::new().await;
    fill(&desk).await;
    for script in [
        "sennitdb backup - | gzip | gunzip | sennitdb restore - --check",
        "sennitdb restore <(sennitdb backup /dev/stdout) --check",
        "sennitdb backup /dev/stdout > file; sennitdb restore - --check < file",
        "mkfifo pipe; sennitdb backup pipe & sennitdb restore pipe --check; wait $!",
    ] {
        let verified = (0, "verified 3 keys and 0 rules\n".into(), String::new());
        assert_eq!(desk.bash(script).await, verified, "{script}");
    }
    let restored = desk.bash("sennitdb backup - | sennitdb restore - --data-dir data").await;
    assert_eq!(restored.1, "restored 3 keys and 0 rules\n");
    for (script, cause) in [
        ("head -c -1 file | sennitdb restore - --data-dir new", "standard input is damaged"),
        ("gzip < file | sennitdb restore - --check", "pipe it through gunzip"),
        ("true | sennitdb restore - --check", "it is empty"),
        ("sennitdb restore file --data-dir -", "needs a folder"),
        ("sennitdb backup - --json", "--json needs a plain file"),
    ] {
        let (code, out, errors) = desk.bash(script).await;
        assert!(code == 2 && out.is_empty() && errors.contains(cause), "{script}: {errors}");
    }
    assert!(!desk.names().contains("-"));

    let config = sennitdb_engine::Config::durable(desk.folder.path().join("data"));
    let server = crate::support::start_with(config, "127.0.0.1:0").await;
    let client = sennitdb_client::Client::connect(&server.address().to_string()).await.unwrap();
    assert_eq!(client.get("c").await.unwrap().unwrap(), "c".repeat(800 << 10));
}

#[tokio::test]
async fn the_other_file_arguments_take_pipes_too() {
    let desk = Desk::new().await;
    let script = "sennitdb put a --from <(printf 1)
        sennitdb import <(sennitdb export /dev/stdout) --prefix copy/
        mkfifo pipe; sennitdb export pipe --format csv & cat pipe; wait $!";
    let printed = "imported 1 row\nkey,value\na,1\ncopy/a,1\n";
    assert_eq!(desk.bash(script).await, (0, printed.into(), String::new()));
    let (code, _, errors) = desk.bash("echo text | sennitdb health --ca-cert -").await;
    assert!(code == 2 && errors.contains("standard input is not a PEM file"), "{errors}");
    let (code, _, errors) = desk.bash("echo put k --from - | sennitdb shell").await;
    assert!(code == 2 && errors.contains("standard input is in use"), "{errors}");
}

#[tokio::test]
async fn a_backup_or_an_export_that_a_closed_pipe_cuts_short_fails() {
    let desk = Desk::new().await;
    fill(&desk).await;
    for command in ["backup -", "export", "export - --format csv"] {
        let (code, _, errors) = desk.bash(&format!("sennitdb {command} | head -c 9")).await;
        assert!(
            code == 2 && errors.contains("not complete: standard output was closed"),
            "{errors}"
        );
    }
}

#[tokio::test]
async fn an_export_that_fails_leaves_nothing_that_passes_for_a_whole_one() {
    let desk = Desk::new().await;
    desk.client.put("a", "1").await.unwrap();
    desk.client.put("z", b"\xff").await.unwrap();
    let (code, out, _) = desk.run("export --format csv").await;
    assert_eq!((code, &*out), (2, ""));

    // The reader takes a byte, ends the export's transaction, and only then takes the rest.
    desk.client.delete("z").await.unwrap();
    fill(&desk).await;
    for format in ["csv", "tsv", "jsonl", "json"] {
        let script = format!(
            "sennitdb export --format {format} | {{
                dd bs=1 count=1 2>/dev/null
                sennitdb abort $(sennitdb transactions | awk '/sennitdb export/ {{print $1}}')
                cat
            }} > part"
        );
        let (code, _, errors) = desk.bash(&script).await;
        assert!(code == 2 && errors.contains("the export is not complete"), "{format}: {errors}");
        assert!(desk.folder.path().join("part").metadata().unwrap().len() > 1 << 20);
        let (code, _, errors) = desk.run("import @/part").await;
        assert!(code == 2 && errors.contains("nothing was imported"), "{format}: {errors}");
    }
}

#[tokio::test]
async fn closed_pipes_change_neither_the_outcome_nor_the_exit_code() {
    let desk = Desk::new().await;
    let conflict = "begin a\nget n\nuse\nadd n 1\nuse a\nput n 0\ncommit\nput last 1\n";
    for (line, input, code) in [
        ("import -", "A title\nkey,value\nrow,1\n", 0),
        ("add n 1", "", 0),
        ("shell", "get n\nput --odd 1\nadd n 1\n", 0),
        ("shell", conflict, 1),
        ("shell", "nonsense\n", 2),
        ("get n", "", 0),
        ("get absent", "", 1),
        ("get absent --json", "", 1),
        ("scan", "", 0),
        ("rule set n --min 0", "", 0),
        ("rule set n --max 9", "", 0),
        ("rule list", "", 0),
        ("add n 100", "", 2),
        ("status", "", 0),
        ("health", "", 0),
        ("top --interval 50ms", "", 0),
        ("export all.json", "", 0),
        ("backup file", "", 0),
        ("restore file --data-dir data", "", 0),
        ("delete --prefix --odd", "", 2),
        ("delete --prefix=--odd", "", 0),
        ("completions bash", "", 0),
        ("verify --transactions 50", "", 0),
        ("verify --transactions 50 --history -", "", 2),
        ("bench transfer --keys 10 --duration 50ms --warm-up 0s", "", 0),
        ("--help", "", 0),
        ("put k -hello", "", 2),
    ] {
        assert_eq!(unheard(&desk, line, input).await, code, "{line}");
    }
    assert_eq!(desk.run("scan").await.1, "last\t1\nn\t3\nrow\t1\n");
    assert_eq!(Vec::from_iter(desk.names()), ["all.json", "data", "file"]);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_write_that_cannot_be_reported_is_still_a_success() {
    let desk = Desk::new().await;
    let (code, _, errors) = desk.bash("sennitdb add n 7 > /dev/full").await;
    assert!(code == 0 && errors.contains("it is done") && errors.ends_with(": 7\n"), "{errors}");
    assert_eq!(desk.bash("sennitdb get n > /dev/full").await.0, 2);
}
