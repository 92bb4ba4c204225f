//! Settings, and the ways in which a start can fail.

use std::os::unix::fs::PermissionsExt;
use std::process::Command;

use tempfile::TempDir;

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
    let cases: [(&[u8], &str); 7] = [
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
