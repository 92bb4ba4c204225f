//! Settings, and the ways in which a start can fail.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::TempDir;

use crate::calls::*;
use crate::harness::{Process, program, saved_forms};

#[track_caller]
pub(crate) fn assert_refused(command: &mut Command, cause: &str) {
    let output = command.output().unwrap();
    let message = String::from_utf8(output.stderr).unwrap();
    assert!(!output.status.success() && output.stdout.is_empty());
    assert!(message.starts_with("error: ") && message.contains(cause), "{message}");
}

#[test]
fn a_bad_flag_is_named() {
    let folder = TempDir::new().unwrap();
    for (flag, cause) in [
        ("--protocl=ssn", "--protocol"),
        ("--protocol=mvcc", "ssn"),
        ("--workers=0", "--workers"),
        ("--idle-timeout=soon", "such as 500ms"),
        ("--max-key-size=0", "above zero"),
        ("--max-memory=512", "512 bytes, and the least that works is 128 KiB; give a unit"),
        ("--max-request-size=16", "as in 16MiB"),
        ("--max-transaction-size=1", "as in 1MiB"),
        ("--idle-timeout=30", "such as 500ms"),
        ("--idle-timeout=30us", "at least 1ms"),
        ("--transaction-timeout=10ns", "at least 1ms"),
        ("--listen=nowhere", "cannot listen on \"nowhere\""),
        ("--listen=0.0.0.0:0", "--insecure"),
        ("--token-file=missing.toml", "cannot use the token file"),
        ("--tls-key=key.pem", "both tls-cert and tls-key"),
        ("--config=missing.toml", "missing.toml"),
    ] {
        assert_refused(program(folder.path()).arg(flag), cause);
    }
    assert_eq!(folder.path().read_dir().unwrap().count(), 0);
}

#[test]
fn a_port_or_a_folder_that_cannot_be_used_is_named() {
    let folder = TempDir::new().unwrap();
    let running = Process::spawn(&mut program(folder.path()));
    assert_refused(program(folder.path()).args(["--listen", &running.address]), "in use");
    assert_refused(&mut program(folder.path()), "\"sennitdb-data\" is locked by another server");
    std::fs::write(folder.path().join("file"), "").unwrap();
    assert_refused(program(folder.path()).arg("--data-dir=file/data"), "cannot use \"file/data\"");
}

#[test]
fn the_data_is_private_to_its_owner() {
    let folder = TempDir::new().unwrap();
    let _running = Process::spawn(&mut program(folder.path()));
    let data = folder.path().join("sennitdb-data");
    for path in data.read_dir().unwrap().map(|entry| entry.unwrap().path()).chain([data]) {
        assert_eq!(path.metadata().unwrap().permissions().mode() & 0o077, 0, "{path:?}");
    }
}

#[tokio::test]
async fn a_flag_beats_a_variable_and_that_beats_the_file() {
    let folder = TempDir::new().unwrap();
    std::fs::write(folder.path().join("s.toml"), "workers = 3\ndurability = \"off\"").unwrap();
    let mut command = program(folder.path());
    let workers = async |command: &mut Command| {
        let status = Process::spawn(command).status().await;
        assert_eq!(status.durability, "off");
        status.workers
    };
    assert_eq!(workers(command.env("SENNITDB_CONFIG", "s.toml")).await, 3);
    assert_eq!(workers(command.env("SENNITDB_WORKERS", "4")).await, 4);
    assert_eq!(workers(command.arg("--workers=5")).await, 5);
}

#[tokio::test]
async fn the_file_may_be_saved_as_windows_saves_it() {
    let folder = TempDir::new().unwrap();
    for bytes in saved_forms("\npin_workers = false\nworkers = 3\ndata-dir = 'café'\n") {
        std::fs::write(folder.path().join("s.toml"), bytes).unwrap();
        let server = Process::spawn(program(folder.path()).arg("--config=s.toml"));
        assert_eq!(server.status().await.workers, 3);
        std::fs::remove_dir_all(folder.path().join("café")).unwrap();
    }
}

#[test]
fn a_fault_in_the_file_is_named() {
    let folder = TempDir::new().unwrap();
    let cases: [(&[u8], &str); 10] = [
        (b"data-dir = ''", "is empty; leave it out"),
        ("workers\u{a0}= 2".as_bytes(), "no-break space"),
        (b"max-memory = 512", "that is 512 bytes"),
        (b"wokers = 2", r#""wokers" in "s.toml" is not a setting; the nearest is "workers""#),
        (b"\nworkers 2", "not valid TOML on line 2"),
        (b"workers = -1", r#"cannot be "-1""#),
        (b"durability = 'never'", "expected one of sync, async, off"),
        (b"workers = [1]", "must be a single value"),
        (b"data-dir = 'a'\ndata_dir = 'b'", "is set twice"),
        (b"data-dir = 'caf\x8e'", "save it as UTF-8"),
    ];
    for (text, cause) in cases {
        std::fs::write(folder.path().join("s.toml"), text).unwrap();
        assert_refused(program(folder.path()).arg("--config=s.toml"), cause);
    }
}

#[tokio::test]
async fn the_least_sizes_and_the_longest_times_work() {
    let mut flags =
        vec!["--max-memory=128KiB", "--max-request-size=64B", "--max-transaction-size=16B"];
    let times = [
        "idle-timeout",
        "transaction-timeout",
        "wait-timeout",
        "idempotency-window",
        "shutdown-grace",
    ];
    let times = times.map(|name| format!("--{name}={}s", u64::MAX));
    flags.extend(times.iter().map(String::as_str));
    let mut server = Process::start(&flags);
    let db = &mut server.database().await;
    let txn_id = begin(db, "").await;
    write(db, txn_id, &[put("key", "value")]).await.unwrap();
    db.commit(sennitdb_proto::v1::CommitRequest { txn_id, idempotency_key: bytes("once") })
        .await
        .unwrap();
    assert_eq!(read(db, 0, &["key"]).await.unwrap(), ["value"]);
    assert!(tokio::task::spawn_blocking(move || server.terminate()).await.unwrap().success());
}

#[tokio::test]
async fn a_value_that_is_seldom_meant_as_it_is_read_is_warned_of() {
    for (line, warning) in [
        ("max-value-size = 2", r#"max-value-size "2" counts bytes"#),
        ("# workers = 2", "there are no settings"),
        ("idle-timeout = '10M'", "counts months"),
        ("data-dir = '~/data'", "only a shell expands ~"),
        (r#"data-dir = "data\new""#, "single quotes"),
        ("data-dir = 'data '", "ends with a space"),
        ("max-value-size = '2B'\nidle-timeout = '10m'\ndata-dir = 'a ~'", ""),
    ] {
        let flags = ["--config=s.toml", "--durability=off"];
        let server = Process::with_files(&[("s.toml", line.as_bytes())], &flags);
        server.logs("serving", 1).await;
        let log = server.log();
        assert!(log.contains(warning) && log.contains("WARN") != warning.is_empty(), "{log}");
    }
}
