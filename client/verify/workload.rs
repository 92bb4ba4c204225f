//! Runs random transactions of reads, appends, deletes and scans, and records them.
//!
//! The keys in use are a window that slides upward. Lists therefore stay short, and new keys keep
//! appearing inside the ranges that are scanned.
//!
//! Each writer also leaves a marker under its own number. If the answer to its commit is lost, the last
//! transaction looks for that marker, and the writer counts as having lasted until then.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use bytes::Bytes;
use futures_util::TryStreamExt;
use indicatif::ProgressBar;
use rand::prelude::*;
use sennitdb_client::{
    Client, Entry, Error, ErrorKind, Isolation, Scan, Transaction, TransactionOptions,
};
use tokio::task::JoinSet;

use super::history::{History, Key, List, Op, Txn, last_write};
use super::layout::{Layout, Stretch};
use super::level::Level;
use crate::common::keyspace::Keyspace;
use crate::common::progress::progress_bar;
use crate::common::spread::Spread;
use crate::common::stop::Stop;
use crate::common::text::escape;

/// The window moves on by one key after this many transactions.
const TXNS_PER_KEY: u64 = 4;
/// The share of the writes that are deletes.
const DELETES: f64 = 0.25;
/// How long a session goes on without any answer from a server, and how often it tries meanwhile.
const PATIENCE: Duration = Duration::from_secs(30);
const OUTAGE_PAUSE: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub(super) struct Load {
    /// How many transactions to run
    #[arg(long, value_name = "N", default_value_t = 20_000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    transactions: u32,
    /// Stops after this long, even if fewer have run
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    duration: Option<Duration>,
    /// How many run at once
    #[arg(long, value_name = "N", default_value_t = 16, value_parser = clap::value_parser!(u32).range(1..=10_000))]
    sessions: u32,
    /// How many keys are in use at a time; fewer means more conflicts
    #[arg(long, value_name = "N", default_value_t = 24, value_parser = clap::value_parser!(u32).range(2..=10_000))]
    keys: u32,
    /// The level to ask for
    #[arg(long, value_name = "LEVEL", default_value = "serializable")]
    pub isolation: Level,
    /// Seeds the choice of operations
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

struct Run {
    client: Client,
    layout: Layout,
    spread: Spread,
    level: Level,
    keys: u32,
    transactions: u64,
    started: AtomicU64,
    ends: Option<Instant>,
    /// The next session number. As in Jepsen, a session goes on under a new one after a lost answer.
    sessions: AtomicU64,
    /// Numbers the starts and ends of transactions, and the writes.
    events: AtomicU64,
    stop: Stop,
    bar: ProgressBar,
}

/// A transaction, with its marker if the answer to its commit was lost.
type Attempt = (Txn, Option<Bytes>);

/// Also returns how many answers were lost.
pub(super) async fn run(
    client: &Client,
    keyspace: &Keyspace,
    load: &Load,
) -> Result<(History, usize)> {
    let run = Arc::new(Run {
        client: client.clone(),
        layout: Layout::new(keyspace),
        spread: keyspace.spread.clone(),
        level: load.isolation,
        keys: load.keys,
        transactions: u64::from(load.transactions) - 1,
        started: AtomicU64::new(0),
        ends: load.duration.and_then(|duration| Instant::now().checked_add(duration)),
        sessions: AtomicU64::new(u64::from(load.sessions) + 1),
        events: AtomicU64::new(0),
        stop: Stop::on_signal()?,
        bar: progress_bar("verifying", load.transactions.into()),
    });
    let mut seeds = SmallRng::seed_from_u64(load.seed);
    let start = |session| run.clone().session(session, SmallRng::from_rng(&mut seeds));
    let mut txns = Vec::new();
    for session in JoinSet::from_iter((0..load.sessions).map(start)).join_all().await {
        txns.extend(session?);
    }
    txns.sort_by_key(|(txn, _): &Attempt| txn.began);

    let markers = Vec::from_iter(txns.iter().filter_map(|(_, lost)| lost.clone()));
    txns.iter_mut().filter(|(_, lost)| lost.is_some()).for_each(|(txn, _)| txn.ended = run.event());
    let began = Instant::now();
    let (last, found) = loop {
        match run.read_everything(load.sessions, &markers).await {
            Err(error) if kind(&error).is_some_and(is_passing) && began.elapsed() < PATIENCE => {
                tokio::time::sleep(OUTAGE_PAUSE).await;
            }
            outcome => break outcome?,
        }
    };
    let in_doubt = txns.iter_mut().filter(|(_, lost)| lost.is_some());
    in_doubt.zip(found).for_each(|((txn, _), marker)| txn.committed = marker.is_some());
    let txns = txns.into_iter().map(|(txn, _)| txn).chain([last]).collect();
    Ok((History { txns }, markers.len()))
}

fn kind(error: &anyhow::Error) -> Option<ErrorKind> {
    error.downcast_ref().map(Error::kind)
}

fn has_lost_shard(error: &anyhow::Error) -> bool {
    error.downcast_ref().and_then(Error::conflict).is_some_and(|it| it.rule == "shard-lost")
}

/// Whether a server that restarts, or a cluster that changes its leader, gives such errors.
fn is_passing(kind: ErrorKind) -> bool {
    use ErrorKind::{Aborted, NotFound, OutcomeUnknown, Unavailable};
    matches!(kind, Aborted | Unavailable | NotFound | OutcomeUnknown)
}

impl Run {
    fn event(&self) -> u64 {
        self.events.fetch_add(1, SeqCst)
    }

    fn record(&self, session: u32, level: Isolation) -> Txn {
        Txn { session, level, ops: Vec::new(), committed: false, began: self.event(), ended: 0 }
    }

    fn window(&self, number: u64) -> std::ops::Range<Key> {
        let first = (number / TXNS_PER_KEY) as Key;
        first..first + self.keys
    }

    fn key(&self, key: Key) -> Bytes {
        self.layout.key(key)
    }

    /// The shard of each of a transaction's steps.
    fn route(&self, random: &mut SmallRng) -> Vec<u32> {
        let (steps, shards) = (random.random_range(1..=4), 0..self.spread.count());
        if self.spread.crossing().is_none() {
            return (0..steps).map(|_| random.random_range(shards.clone())).collect();
        }
        let home = random.random_range(shards);
        let second = self.spread.second_shard(home, 1.0, random);
        let steps = if second == home { steps } else { steps.max(2) };
        [home, second].into_iter().cycle().take(steps).collect()
    }

    /// Whether a scan on the route may go on from the shard into the next.
    fn may_cross_border(&self, shard: u32, route: &[u32]) -> bool {
        let next = (shard + 1) % self.spread.count();
        next != shard && route.contains(&next)
    }

    /// The last transaction, and the markers that it has found.
    async fn read_everything(
        &self,
        session: u32,
        markers: &[Bytes],
    ) -> Result<(Txn, Vec<Option<Bytes>>)> {
        let (mut last, mut txn) =
            (self.record(session, Isolation::Serializable), self.client.begin());
        self.scan(&mut txn, self.layout.everything(), false, None, &mut last.ops).await?;
        let found = txn.get_many(markers).await?;
        txn.commit().await?;
        Ok((Txn { committed: true, ended: self.event(), ..last }, found))
    }

    async fn session(
        self: Arc<Self>,
        mut session: u32,
        mut random: SmallRng,
    ) -> Result<Vec<Attempt>> {
        let (mut txns, mut answered) = (Vec::new(), Instant::now());
        while !self.stop.is_set()
            && self.ends.is_none_or(|end| Instant::now() < end)
            && let number = self.started.fetch_add(1, SeqCst)
            && number < self.transactions
        {
            let level = self.level.choices().choose(&mut random).copied().unwrap_or_default();
            let mut txn = self.record(session, level);
            let route = self.route(&mut random);
            let outcome = self.transact(number, level, &route, &mut random, &mut txn.ops).await;
            (txn.committed, txn.ended) = (matches!(outcome, Ok(true)), self.event());
            let failure = outcome.err().map(|error| (kind(&error), error));
            let is_lost = matches!(failure, Some((Some(ErrorKind::OutcomeUnknown), _)));
            match failure {
                Some((_, error)) if has_lost_shard(&error) => {
                    answered = Instant::now();
                    tokio::time::sleep(OUTAGE_PAUSE).await;
                }
                None | Some((Some(ErrorKind::Aborted), _)) => answered = Instant::now(),
                Some((Some(kind), _)) if is_passing(kind) && answered.elapsed() < PATIENCE => {
                    tokio::time::sleep(OUTAGE_PAUSE).await;
                }
                Some((_, error)) => {
                    self.stop.set();
                    return Err(error);
                }
            }
            if is_lost {
                session = self.sessions.fetch_add(1, SeqCst) as u32;
            }
            txns.push((txn, is_lost.then(|| self.layout.marker(route[0], number))));
            self.bar.inc(1);
        }
        Ok(txns)
    }

    /// Returns whether the transaction committed, rather than rolled back by choice.
    async fn transact(
        &self,
        number: u64,
        level: Isolation,
        route: &[u32],
        random: &mut SmallRng,
        ops: &mut Vec<Op>,
    ) -> Result<bool> {
        let read_only = random.random_bool(0.15);
        let options = TransactionOptions::default().isolation(level).label("sennitdb verify");
        let mut txn =
            self.client.begin_with(&if read_only { options.read_only() } else { options });
        // At these levels only a claim keeps a write from overwriting another.
        let must_claim = matches!(level, Isolation::ReadCommitted | Isolation::ReadUncommitted);
        for &shard in route {
            let key = self.layout.next_on(shard, random.random_range(self.window(number)));
            match random.random_range(0..10) {
                0..2 => {
                    let stretch = if self.may_cross_border(shard, route) && random.random() {
                        self.layout.across_border(shard, self.window(number))
                    } else {
                        self.layout.along_lane(key, random)
                    };
                    let limit = random.random_bool(0.3).then_some(1);
                    self.scan(&mut txn, stretch, random.random(), limit, ops).await?;
                }
                2..6 if !read_only => {
                    let claims = must_claim || random.random_bool(0.2);
                    let list = self.read(&mut txn, key, claims, ops).await?;
                    self.write(&mut txn, key, list, random.random_bool(DELETES), ops)?;
                }
                _ => _ = self.read(&mut txn, key, false, ops).await?,
            }
        }
        if random.random_bool(0.05) {
            txn.flush().await?;
            return Ok(false);
        }
        if ops.iter().any(|op| op.written().is_some()) {
            txn.put(self.layout.marker(route[0], number), "");
        }
        txn.commit().await?;
        Ok(true)
    }

    /// Deletes the key, or appends to the `list` that was read from it.
    fn write(
        &self,
        txn: &mut Transaction,
        key: Key,
        mut list: List,
        deletes: bool,
        ops: &mut Vec<Op>,
    ) -> Result<()> {
        if let (true, Some(Op::Delete { list: deleted, .. })) =
            (list.is_empty(), last_write(ops, key))
        {
            list.clone_from(deleted);
        }
        list.push(self.event());
        if deletes {
            txn.delete(self.key(key));
            ops.push(Op::Delete { key, list });
        } else {
            txn.put(self.key(key), serde_json::to_vec(&list)?);
            ops.push(Op::Append { key, list });
        }
        Ok(())
    }

    async fn read(
        &self,
        txn: &mut Transaction,
        key: Key,
        claims: bool,
        ops: &mut Vec<Op>,
    ) -> Result<List> {
        let keys = [self.key(key)];
        let values =
            if claims { txn.get_for_update(keys).await? } else { txn.get_many(keys).await? };
        let list = values.iter().flatten().next().map_or(Ok(List::new()), decode)?;
        ops.push(Op::Read { key, list: list.clone(), by_scan: false });
        Ok(list)
    }

    async fn scan(
        &self,
        txn: &mut Transaction,
        stretch: Stretch,
        reverse: bool,
        limit: Option<usize>,
        ops: &mut Vec<Op>,
    ) -> Result<()> {
        let scan = Scan::range(&stretch.bounds.start, &stretch.bounds.end)
            .limit(limit.unwrap_or(usize::MAX));
        let entries: Vec<Entry> =
            txn.scan(if reverse { scan.reverse() } else { scan }).try_collect().await?;
        let is_cut = Some(entries.len()) == limit;
        let mut entries = entries.iter().peekable();
        let horizon = self.layout.horizon(self.window(self.started.load(SeqCst)).end);
        let mut keys = self.layout.covered(&stretch, horizon);
        if reverse {
            keys.reverse();
        }
        for (stored, key) in keys {
            if is_cut && entries.peek().is_none() {
                break;
            }
            let entry = entries.next_if(|entry| entry.key == stored);
            let list = entry.map_or(Ok(List::new()), |entry| decode(&entry.value))?;
            ops.push(Op::Read { key, list, by_scan: true });
        }
        match entries.next() {
            Some(entry) => {
                bail!("a scan returned {} out of order or outside its range", escape(&entry.key))
            }
            None => Ok(()),
        }
    }
}

fn decode(value: &Bytes) -> Result<List> {
    serde_json::from_slice(value)
        .with_context(|| format!("the server returned {}, which nobody wrote", escape(value)))
}
