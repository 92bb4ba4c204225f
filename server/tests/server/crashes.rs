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

#[tokio::test]
async fn a_commit_that_is_cancelled_happens_wholly_or_not_at_all() {
    let folder = TempDir::new().unwrap();
    let server = Process::spawn(&mut program(folder.path()));
    let mut db = server.database().await;
    let mut acknowledged = 0;
    for round in 0..300 {
        let txn = begin(&mut db, "").await;
        write(&mut db, txn, &[add("n", 1), put(&format!("marker/{round}"), "")]).await.unwrap();
        let mut request = tonic::Request::new(commit_request(txn));
        request.set_timeout(std::time::Duration::from_micros(round * round / 10));
        acknowledged += usize::from(db.commit(request).await.is_ok());
        db.abort(sennitdb_proto::v1::AbortRequest { txn_id: txn }).await.unwrap();
    }
    let markers = scan(&mut db, 0, "marker/").await.unwrap().len();
    assert!(markers >= acknowledged.max(1));
    assert_eq!(read(&mut db, 0, &["n"]).await.unwrap(), [markers.to_string()]);
    drop(server);
    let server = Process::spawn(&mut program(folder.path()));
    let mut db = server.database().await;
    assert_eq!(scan(&mut db, 0, "marker/").await.unwrap().len(), markers);
    assert_eq!(read(&mut db, 0, &["n"]).await.unwrap(), [markers.to_string()]);
}
