//! etcd in its best form: the sessions' reads share calls, and so do their commits.
//!
//! One task sends all waiting reads as one `Txn`. Another merges all waiting commits into one
//! compare-and-swap, which succeeds or fails whole. So that one loser does not fail the rest, the
//! task remembers what it has written, and turns away a commit that read an older revision. Adds
//! to one key become a single put. That memory only saves aborts: etcd still compares every read.

use std::collections::{HashMap, VecDeque};

use anyhow::anyhow;
use bytes::Bytes;
use sennitdb_client::Rule;
use tokio::sync::{mpsc, oneshot};
use tonic::transport::Channel;

use super::calls::{MOST_OPERATIONS, call, compare_failed, delete, put, sum, unchanged};
use super::messages::{Compare, Operation, Range, TxnResponse};
use crate::bench::connection::{Change, Fault};

#[derive(Clone)]
pub(super) struct Batcher {
    reads: Queue<Vec<Operation>, TxnResponse>,
    commits: Queue<Commit, ()>,
}

struct Commit {
    compares: Vec<Compare>,
    changes: Vec<Change>,
}

type Reply<T> = oneshot::Sender<Result<T, Fault>>;
/// A session waits for its reply, so a queue holds at most one request for each.
type Queue<R, T> = mpsc::UnboundedSender<(R, Reply<T>)>;

impl Batcher {
    /// Its tasks end when the last clone is dropped.
    pub(super) fn start(channel: &Channel, rules: &[Rule]) -> Self {
        let (reads, waiting) = mpsc::unbounded_channel();
        tokio::spawn(read_batches(channel.clone(), Waiting::new(waiting)));
        let (commits, waiting) = mpsc::unbounded_channel();
        let writer =
            Writer { channel: channel.clone(), rules: rules.to_vec(), known: HashMap::new() };
        tokio::spawn(writer.commit_batches(Waiting::new(waiting)));
        Self { reads, commits }
    }

    pub(super) async fn read(&self, ranges: Vec<Operation>) -> Result<TxnResponse, Fault> {
        ask(&self.reads, ranges).await
    }

    pub(super) async fn commit(
        &self,
        compares: Vec<Compare>,
        changes: Vec<Change>,
    ) -> Result<(), Fault> {
        ask(&self.commits, Commit { compares, changes }).await
    }
}

async fn ask<R, T>(queue: &Queue<R, T>, request: R) -> Result<T, Fault> {
    let (reply, replied) = oneshot::channel();
    let _ = queue.send((request, reply));
    replied.await.unwrap_or_else(|_| Err(Fault::Fatal(anyhow!("etcd's batcher has stopped"))))
}

fn fail_all<T>(replies: impl IntoIterator<Item = Reply<T>>, fault: &Fault) {
    let copy = || match fault {
        Fault::Conflict(rule) | Fault::Aborted(rule, _) => Fault::Conflict(rule.clone()),
        Fault::Bound => Fault::Bound,
        Fault::Fatal(error) => Fault::Fatal(anyhow!("{error:#}")),
    };
    replies.into_iter().for_each(|reply| drop(reply.send(Err(copy()))));
}

struct Waiting<R, T> {
    queue: mpsc::UnboundedReceiver<(R, Reply<T>)>,
    left_over: VecDeque<(R, Reply<T>)>,
}

impl<R, T> Waiting<R, T> {
    fn new(queue: mpsc::UnboundedReceiver<(R, Reply<T>)>) -> Self {
        Self { queue, left_over: VecDeque::new() }
    }

    /// At least one request, and as many more as are waiting and fit one call.
    async fn batch(&mut self, operations: fn(&R) -> usize) -> Option<(Vec<R>, Vec<Reply<T>>)> {
        // The sessions that the last batch has answered get to ask again first.
        tokio::task::yield_now().await;
        if self.left_over.is_empty() {
            self.left_over.push_back(self.queue.recv().await?);
        }
        self.left_over.extend(std::iter::from_fn(|| self.queue.try_recv().ok()));
        let mut total = 0;
        let fitting = self.left_over.iter().take_while(|(request, _)| {
            total += operations(request);
            total <= MOST_OPERATIONS
        });
        let count = fitting.count().max(1);
        Some(self.left_over.drain(..count).unzip())
    }
}

async fn read_batches(channel: Channel, mut waiting: Waiting<Vec<Operation>, TxnResponse>) {
    while let Some((reads, replies)) = waiting.batch(Vec::len).await {
        let counts = Vec::from_iter(reads.iter().map(Vec::len));
        match call(&channel, Vec::new(), reads.into_iter().flatten().collect()).await {
            Ok(TxnResponse { header, succeeded, responses }) => {
                let mut responses = responses.into_iter();
                for (reply, count) in replies.into_iter().zip(counts) {
                    let responses = responses.by_ref().take(count).collect();
                    let _ = reply.send(Ok(TxnResponse { header, succeeded, responses }));
                }
            }
            Err(fault) => fail_all(replies, &fault),
        }
    }
}

struct Writer {
    channel: Channel,
    rules: Vec<Rule>,
    /// The latest revision and value of each key that it has written, or read for an add.
    known: HashMap<Bytes, (i64, Option<Bytes>)>,
}

/// Commits that take effect together, as if one after the other.
#[derive(Default)]
struct Merged {
    compares: Vec<Compare>,
    values: HashMap<Bytes, Option<Bytes>>,
}

impl Writer {
    async fn commit_batches(mut self, mut waiting: Waiting<Commit, ()>) {
        // An add may bring a comparison with it. etcd limits comparisons and writes separately.
        let operations = |commit: &Commit| {
            (commit.compares.len() + commit.added_keys().count()).max(commit.changes.len())
        };
        while let Some((commits, replies)) = waiting.batch(operations).await {
            match self.commit_batch(commits).await {
                Ok(outcomes) => replies
                    .into_iter()
                    .zip(outcomes)
                    .for_each(|(to, outcome)| drop(to.send(outcome))),
                Err(fault) => {
                    self.known.clear();
                    fail_all(replies, &fault);
                }
            }
        }
    }

    async fn commit_batch(
        &mut self,
        commits: Vec<Commit>,
    ) -> Result<Vec<Result<(), Fault>>, Fault> {
        for key in commits.iter().flat_map(Commit::added_keys) {
            self.learn(key).await?;
        }
        let mut merged = Merged::default();
        let outcomes = commits.into_iter().map(|commit| self.merge(commit, &mut merged)).collect();
        if merged.compares.is_empty() && merged.values.is_empty() {
            return Ok(outcomes);
        }
        let writes = merged.values.iter().map(|(key, value)| match value {
            Some(value) => put(key.clone(), value.clone()),
            None => delete(key.clone(), Bytes::new()),
        });
        let response = call(&self.channel, merged.compares, writes.collect()).await?;
        if !response.succeeded {
            return Err(compare_failed());
        }
        let revision = response.header.unwrap_or_default().revision;
        for (key, value) in merged.values {
            self.known.insert(key, (if value.is_some() { revision } else { 0 }, value));
        }
        Ok(outcomes)
    }

    async fn learn(&mut self, key: &Bytes) -> Result<(), Fault> {
        if !self.known.contains_key(key) {
            let range = Some(Range { key: key.clone(), ..Range::default() });
            let read = vec![Operation { range, ..Operation::default() }];
            let outcome = call(&self.channel, Vec::new(), read).await?.responses.pop();
            let row = outcome.and_then(|outcome| outcome.range?.kvs.pop());
            let state = row.map_or((0, None), |row| (row.mod_revision, Some(row.value)));
            self.known.insert(key.clone(), state);
        }
        Ok(())
    }

    /// Places the commit after those already merged. If it cannot go there, none of its writes are.
    fn merge(&self, commit: Commit, merged: &mut Merged) -> Result<(), Fault> {
        let is_stale = |read: &Compare| {
            merged.values.contains_key(&read.key)
                || self.known.get(&read.key).is_some_and(|(at, _)| Some(*at) > read.mod_revision)
        };
        if commit.compares.iter().any(is_stale) {
            return Err(compare_failed());
        }
        let written = |change| match change {
            Change::Put(key, value) => Ok((key, Some(value))),
            Change::Delete(key) => Ok((key, None)),
            Change::Add(key, delta) => {
                let value = merged.values.get(&key).unwrap_or_else(|| {
                    let (revision, value) = &self.known[&key];
                    merged.compares.push(unchanged(&key, *revision));
                    value
                });
                sum(&self.rules, &key, value.as_ref(), delta).map(|sum| (key, Some(sum)))
            }
        };
        let values: Vec<_> = commit.changes.into_iter().map(written).collect::<Result<_, _>>()?;
        merged.values.extend(values);
        merged.compares.extend(commit.compares);
        Ok(())
    }
}

impl Commit {
    fn added_keys(&self) -> impl Iterator<Item = &Bytes> {
        self.changes
            .iter()
            .filter_map(|change| if let Change::Add(key, _) = change { Some(key) } else { None })
    }
}
