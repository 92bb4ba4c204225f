//! Runs calls in the background, so that one that waits for a lock leaves the shell free to
//! release it.

use std::time::Duration;

use sennitdb_client::{Client, Error, Transaction};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::call::{Action, Call};
use crate::commit::DUPLICATE;

/// A person may think for longer than the server lets a transaction be idle.
const KEEPALIVE: Duration = Duration::from_secs(2);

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
            Ok(Some((line, Call { action: Action::Commit, .. }))) => {
                return answer(line, txn.commit().await.map(|()| vec!["committed".into()]));
            }
            Ok(Some((line, Call { action: Action::Abort, .. }))) => {
                return answer(line, Ok(vec!["rolled back".into()]));
            }
            Ok(Some((line, call))) => answer(line, call.run(&mut txn).await),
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
        let outcome = call.once.transact(&client, options, async |txn| call.run(txn).await).await;
        let outcome = outcome.map(|rows| rows.unwrap_or_else(|| vec![DUPLICATE.into()]));
        drop(answers.send(Answer { line, name: None, outcome }));
    });
}
