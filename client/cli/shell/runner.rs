//! Runs calls in the background, so that one that waits for a lock leaves the shell free to
//! release it.

use std::time::Duration;

use futures_util::TryStreamExt;
use sennitdb_client::{Client, Error, Transaction};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::syntax::{Call, word};

/// A person may think for longer than the server lets a transaction be idle.
const KEEPALIVE: Duration = Duration::from_secs(2);
const MOST_ROWS: usize = 1000;

/// What became of one call.
pub(super) struct Answer {
    /// The number of its line.
    pub line: usize,
    /// Its transaction, unless it was one of its own.
    pub name: Option<String>,
    pub outcome: Result<Vec<String>, Error>,
}

/// Starts a task that runs a transaction's calls in order, until it ends or the sender is dropped.
pub(super) fn open(
    txn: Transaction,
    name: String,
    answers: UnboundedSender<Answer>,
) -> UnboundedSender<(usize, Call)> {
    let (sender, calls) = unbounded_channel();
    tokio::spawn(serve(txn, calls, move |line, outcome| {
        drop(answers.send(Answer { line, name: Some(name.clone()), outcome }));
    }));
    sender
}

async fn serve(
    mut txn: Transaction,
    mut calls: UnboundedReceiver<(usize, Call)>,
    answer: impl Fn(usize, Result<Vec<String>, Error>),
) {
    loop {
        match tokio::time::timeout(KEEPALIVE, calls.recv()).await {
            // The transaction keeps an error for its next call.
            Err(_) => drop(txn.flush().await),
            Ok(None) => return,
            Ok(Some((line, Call::Commit))) => {
                return answer(line, txn.commit().await.map(|()| vec!["committed".into()]));
            }
            Ok(Some((line, Call::Abort))) => return answer(line, Ok(vec!["rolled back".into()])),
            Ok(Some((line, call))) => answer(line, run(&mut txn, &call).await),
        }
    }
}

/// Runs a call as a transaction of its own.
pub(super) fn autocommit(
    client: Client,
    line: usize,
    call: Call,
    answers: UnboundedSender<Answer>,
) {
    tokio::task::spawn_local(async move {
        let options =
            sennitdb_client::TransactionOptions::default().label("shell").retry_for(KEEPALIVE);
        let outcome = client.transact_with(&options, async |txn| run(txn, &call).await).await;
        drop(answers.send(Answer { line, name: None, outcome }));
    });
}

async fn run(txn: &mut Transaction, call: &Call) -> Result<Vec<String>, Error> {
    let row = |key: &[u8], value: Option<&[u8]>| {
        format!("{} = {}", word(key), value.map_or("(absent)".into(), word))
    };
    match call {
        Call::Get { keys, for_update } => {
            let values = if *for_update {
                txn.get_for_update(keys).await?
            } else {
                txn.get_many(keys).await?
            };
            return Ok(keys
                .iter()
                .zip(values)
                .map(|(key, value)| row(key, value.as_deref()))
                .collect());
        }
        Call::Scan(scan) => {
            let entries = txn.scan(scan.clone().limit(MOST_ROWS + 1));
            let mut rows: Vec<_> =
                entries.map_ok(|entry| row(&entry.key, Some(&entry.value))).try_collect().await?;
            match rows.len() {
                0 => rows.push("(no keys)".into()),
                1..=MOST_ROWS => {}
                _ => rows[MOST_ROWS] = "(and more; sennitdb scan prints them all)".into(),
            }
            return Ok(rows);
        }
        Call::Put(key, value) => txn.put(key, value),
        Call::Delete(key) => txn.delete(key),
        Call::Add(key, amount) => txn.add(key, *amount),
        Call::Commit | Call::Abort => {}
    }
    txn.flush().await.map(|()| vec!["ok".into()])
}
