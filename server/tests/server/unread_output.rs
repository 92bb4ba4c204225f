//! Standard error and standard output that nobody reads.

use std::io::{BufRead, Write};
use std::os::fd::OwnedFd;
use std::os::unix::net::UnixStream;
use std::time::Duration;

use tempfile::TempDir;

use crate::calls::*;
use crate::harness::{Process, fetch, metric, program};

/// Runs slow transactions until lines have been dropped.
async fn overflow_the_log(server: &Process, metrics: &str) {
    let overflow = async {
        let db = &mut server.database().await;
        while metric(&fetch(metrics, "/metrics"), "dropped_log_lines_total") == 0.0 {
            for _ in 0..20 {
                let txn = begin(db, "").await;
                write(db, txn, &[put("k", "1")]).await.unwrap();
                commit(db, txn).await.unwrap();
            }
        }
    };
    tokio::time::timeout(Duration::from_secs(60), overflow).await.unwrap();
}

const TALKATIVE: [&str; 3] = ["--log-level=trace", "--slow-transaction=1ns", "--durability=off"];

#[tokio::test]
async fn full_pipes_hold_up_neither_calls_nor_the_exit() {
    let (mut output, _unread) = UnixStream::pair().unwrap();
    output.set_nonblocking(true).unwrap();
    while output.write(&[0; 4096]).is_ok() {}
    output.set_nonblocking(false).unwrap();
    let folder = TempDir::new().unwrap();
    let (mut server, metrics, _log) =
        Process::spawn_unread(program(folder.path()).args(TALKATIVE).stdout(OwnedFd::from(output)));
    overflow_the_log(&server, &metrics).await;
    assert_eq!(read(&mut server.database().await, 0, &["k"]).await.unwrap(), ["1"]);
    assert!(tokio::task::spawn_blocking(move || server.terminate()).await.unwrap().success());
}

#[tokio::test]
async fn a_reader_that_returns_is_told_of_the_gap() {
    let folder = TempDir::new().unwrap();
    let mut command = program(folder.path());
    let (server, metrics, log) =
        Process::spawn_unread(command.args(TALKATIVE).stdout(std::process::Stdio::null()));
    overflow_the_log(&server, &metrics).await;
    let told = tokio::task::spawn_blocking(|| {
        log.lines().any(|line| line.unwrap().contains("dropped log lines"))
    });
    assert!(tokio::time::timeout(Duration::from_secs(60), told).await.unwrap().unwrap());
}

#[tokio::test]
async fn closed_pipes_change_no_outcome() {
    let (folder, closed) = (TempDir::new().unwrap(), || std::io::pipe().unwrap().1);
    let (mut server, metrics, log) =
        Process::spawn_unread(program(folder.path()).args(TALKATIVE).stdout(closed()));
    drop(log);
    overflow_the_log(&server, &metrics).await;
    assert!(tokio::task::spawn_blocking(move || server.terminate()).await.unwrap().success());

    // The file's encoding gets a warning, and then the missing one an error.
    std::fs::write(folder.path().join("s.toml"), b"data-dir = 'caf\xe9'").unwrap();
    let mut command = program(folder.path());
    let exit = command.args(["--config=s.toml", "--token-file=missing"]).stderr(closed()).status();
    assert_eq!(exit.unwrap().code(), Some(1));
}
