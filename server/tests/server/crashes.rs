//! SIGKILL under load. `SENNITDB_KILLS` sets the number of kills.

use std::collections::{BTreeMap, BTreeSet};

use tempfile::TempDir;
use tokio::task::JoinSet;
use tonic::{Code, Status};

use crate::calls::*;
use crate::harness::{Database, Process, program};

const CLIENTS: u32 = 16;
const ACCOUNTS: u32 = 50;
const MOST_TRANSFERS: u32 = 100_000;

/// Moves one unit between two accounts, and leaves a receipt that names them.
async fn transfer(db: &mut Database, receipt: &str) -> Result<(), Status> {
    let [from, to] = [(); 2].map(|()| format!("account/{}", rand::random_range(0..ACCOUNTS)));
    let txn = db.begin(sennitdb_proto::v1::BeginRequest::default()).await?.into_inner().txn_id;
    write(db, txn, &[add(&from, -1), put(receipt, &format!("{from} {to}"))]).await?;
    write(db, txn, &[add(&to, 1)]).await?;
    commit(db, txn).await
}

/// Returns the receipts of the commits that were acknowledged before the server went away.
async fn transfer_until_killed(mut db: Database, name: String) -> Vec<String> {
    let mut acknowledged = Vec::new();
    for receipt in (0..MOST_TRANSFERS).map(|number| format!("receipt/{name}/{number}")) {
        match transfer(&mut db, &receipt).await {
            Ok(()) => acknowledged.push(receipt),
            Err(status) if status.code() == Code::Aborted => {}
            Err(_) => break,
        }
    }
    acknowledged
}

async fn audit(db: &mut Database, acknowledged: &BTreeSet<String>) {
    let receipts = BTreeMap::from_iter(scan(db, 0, "receipt/").await.unwrap());
    let lost: Vec<_> =
        acknowledged.iter().filter(|receipt| !receipts.contains_key(*receipt)).collect();
    assert!(lost.is_empty(), "acknowledged commits are lost: {lost:?}");
    let mut expected = BTreeMap::<String, i64>::new();
    for (from, to) in receipts.values().map(|named| named.split_once(' ').unwrap()) {
        *expected.entry(from.into()).or_default() -= 1;
        *expected.entry(to.into()).or_default() += 1;
    }
    let balances = scan(db, 0, "account/").await.unwrap();
    let balances = balances.into_iter().map(|(account, value)| (account, value.parse().unwrap()));
    assert_eq!(BTreeMap::from_iter(balances), expected, "part of a transaction survived");
}

#[tokio::test]
async fn every_acknowledged_commit_survives_a_kill_and_none_in_part() {
    let kills = std::env::var("SENNITDB_KILLS").map_or(10, |kills| kills.parse().unwrap());
    let (folder, mut acknowledged, mut checkpoints) = (TempDir::new().unwrap(), BTreeSet::new(), 0);
    for (life, protocol) in (0..=kills).zip(sennitdb_engine::protocols().iter().cycle()) {
        let flags = ["--workers=2", "--checkpoint-after=4KiB", "--protocol", protocol.name];
        let server = Process::spawn(program(folder.path()).args(flags));
        let mut db = server.database().await;
        audit(&mut db, &acknowledged).await;
        let start = |client| transfer_until_killed(db.clone(), format!("{life}/{client}"));
        let clients: JoinSet<_> = (0..CLIENTS).map(start).collect();
        let enough = rand::random_range(50..300);
        server.until(|status| status.commits > enough).await;
        checkpoints += server.status().await.checkpoints;
        drop(server);
        acknowledged.extend(clients.join_all().await.into_iter().flatten());
    }
    println!(
        "{kills} kills, {} acknowledged commits, {checkpoints} checkpoints",
        acknowledged.len()
    );
    assert!(acknowledged.len() > 20 * kills && checkpoints > 0);
}

#[tokio::test]
async fn a_clean_stop_loses_nothing_even_when_durability_is_async() {
    let folder = TempDir::new().unwrap();
    let mut server = Process::spawn(program(folder.path()).arg("--durability=async"));
    let (mut db, receipts) =
        (server.database().await, (0..50).map(|n| format!("receipt/{n}")).collect());
    for receipt in &receipts as &BTreeSet<String> {
        transfer(&mut db, receipt).await.unwrap();
    }
    let txn = begin(&mut db, "").await;
    let stopped = tokio::task::spawn_blocking(move || server.terminate());
    assert!(stopped.await.unwrap().success());

    let server = Process::spawn(&mut program(folder.path()));
    let mut db = server.database().await;
    audit(&mut db, &receipts).await;
    assert_eq!(commit(&mut db, txn).await.unwrap_err().code(), Code::NotFound);
}

/// Counts with deadlines from 0 to 6 ms. Returns how many commits were acknowledged.
async fn count_in_haste(mut db: Database, name: String) -> usize {
    let mut acknowledged = 0;
    for round in 0..25 {
        let txn = begin(&mut db, "").await;
        let marker = put(&format!("marker/{name}/{round}"), "");
        if write(&mut db, txn, &[add("n", 1), marker]).await.is_ok() {
            let mut request = tonic::Request::new(commit_request(txn));
            request.set_timeout(std::time::Duration::from_micros(10 * round * round));
            acknowledged += usize::from(db.commit(request).await.is_ok());
            db.abort(sennitdb_proto::v1::AbortRequest { txn_id: txn, ..Default::default() })
                .await
                .unwrap();
        }
    }
    acknowledged
}

#[tokio::test]
async fn a_commit_that_is_cancelled_happens_wholly_or_not_at_all() {
    let count = async |server: &Process| {
        let mut db = server.database().await;
        let markers = scan(&mut db, 0, "marker/").await.unwrap().len();
        assert!(markers == 0 || read(&mut db, 0, &["n"]).await.unwrap() == [markers.to_string()]);
        markers
    };
    for protocol in sennitdb_engine::protocols() {
        let folder = TempDir::new().unwrap();
        let start = || Process::spawn(program(folder.path()).args(["--protocol", protocol.name]));
        let (server, mut acknowledged) = (start(), 0);
        // It goes on until some deadline has passed in the middle of a commit.
        for batch in 0.. {
            let db = server.database().await;
            let client = |client| count_in_haste(db.clone(), format!("{batch}/{client}"));
            acknowledged +=
                JoinSet::from_iter((0..4).map(client)).join_all().await.iter().sum::<usize>();
            let markers = count(&server).await;
            assert!(markers >= acknowledged && batch < 100, "{}", protocol.name);
            if markers > acknowledged {
                drop(server);
                assert_eq!(count(&start()).await, markers);
                break;
            }
        }
    }
}
