//! `swap`: count a key up by compare-and-swap, in one call, while watchers follow the changes.
//!
//! Each session has keys of its own and so knows their values. The keys are dealt out among as many
//! prefixes as there are watchers. A change's *delay* runs from the call that commits it until its
//! watcher has it. No client sees the moment of the commit itself, and a server may tell the watcher
//! before the writer.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::ValueEnum;
use futures_util::TryStreamExt;
use hdrhistogram::Histogram;
use parking_lot::Mutex;
use rand::prelude::*;
use tokio::task::JoinSet;

use super::contract::{Ending, Turn, Workload};
use super::findings::{Audit, Findings};
use crate::bench::args::Args;
use crate::bench::connection::{
    Access, Connection, Fault, Feed, Row, decode_number, encode_number,
};
use crate::common::keyspace::{Cut, Keyspace, LARGEST_PART};
use crate::common::text::count;

const TABLE: u8 = b's';
const AUDITED_AT_ONCE: usize = 1000;
/// How long after the run the watchers may take to get the last changes.
const PATIENCE: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Mix {
    /// Every write goes to one watcher.
    Watched,
    /// The watched prefixes lie between the written keys, and get no write.
    Unwatched,
}

pub(crate) struct Swap {
    mix: Mix,
    watchers: u32,
    shared: Arc<Shared>,
    watching: Mutex<JoinSet<()>>,
}

struct Shared {
    keyspace: Keyspace,
    keys: Vec<Mutex<Key>>,
    /// In microseconds.
    delays: Mutex<Histogram<u64>>,
    findings: Mutex<Findings>,
}

#[derive(Default)]
struct Key {
    /// Its value as its writer knows it, and as its watcher does.
    acknowledged: i64,
    seen: i64,
    /// When each change that the watcher has yet to see was sent.
    unseen: VecDeque<Instant>,
}

impl Swap {
    pub(crate) fn new(keyspace: &Keyspace, args: &Args) -> Result<Self> {
        let shared = Shared {
            keyspace: keyspace.clone(),
            keys: (0..args.keys()).map(|_| Mutex::default()).collect(),
            delays: Mutex::new(Histogram::new_with_max(3_600_000_000, 3)?),
            findings: Mutex::default(),
        };
        let (mix, watchers) = (args.mix()?, args.watchers.unwrap_or(0));
        Ok(Self { mix, watchers, shared: Arc::new(shared), watching: Mutex::default() })
    }

    fn len(&self) -> u32 {
        self.shared.keys.len() as u32
    }

    fn key(&self, index: u32) -> bytes::Bytes {
        self.shared.keyspace.key(TABLE, &[index % self.watchers.max(1), index])
    }

    fn is_watched(&self) -> bool {
        self.watchers > 0 && self.mix == Mix::Watched
    }
}

impl Shared {
    async fn follow(&self, mut feed: Feed) -> Result<(), Fault> {
        while let Some(rows) = feed.try_next().await? {
            let now = Instant::now();
            for (key, value) in rows {
                let (index, value) = (self.keyspace.part(&key, 1), decode_number(Some(&value))?);
                let mut key = self.keys[index as usize].lock();
                let before = std::mem::replace(&mut key.seen, value);
                let fault = || format!("the watcher of key {index} saw {value} after {before}");
                self.findings.lock().check(value == before + 1, fault);
                let delay = key.unseen.pop_front().map_or(Duration::ZERO, |since| now - since);
                self.delays.lock().saturating_record(delay.as_micros() as u64);
            }
        }
        Ok(())
    }
}

impl Workload for Swap {
    type Job = u32;

    fn cuts(&self) -> Vec<Cut> {
        let (keyspace, prefixes) = (&self.shared.keyspace, self.watchers.max(1));
        if prefixes.min(self.len()) >= keyspace.spread.count() {
            return keyspace.cuts(TABLE, &[], prefixes.min(self.len()));
        }
        (0..prefixes).flat_map(|prefix| keyspace.cuts(TABLE, &[prefix], self.len())).collect()
    }

    fn row_count(&self) -> u64 {
        self.len().into()
    }

    fn rows(&self) -> impl Iterator<Item = Row> {
        (0..self.len()).map(|index| (self.key(index), encode_number(0)))
    }

    async fn prepare(&self, connection: &mut dyn Connection) -> Result<(), Fault> {
        for watcher in 0..self.watchers {
            let parts: &[u32] =
                if self.is_watched() { &[watcher] } else { &[watcher, LARGEST_PART] };
            let feed = connection.watch(self.shared.keyspace.key(TABLE, parts)).await?;
            let shared = self.shared.clone();
            self.watching.lock().spawn(async move {
                let ending = shared.follow(feed).await.err().map(anyhow::Error::from);
                shared.findings.lock().check(false, || format!("a watch has ended: {ending:?}"));
            });
        }
        Ok(())
    }

    fn watch_delays(&self) -> Option<Histogram<u64>> {
        self.is_watched().then(|| self.shared.delays.lock().clone())
    }

    fn choose(&self, Turn { session, sessions, .. }: Turn, random: &mut SmallRng) -> Option<u32> {
        let own = self.len().saturating_sub(session).div_ceil(sessions);
        (own > 0).then(|| session + sessions * random.random_range(0..own))
    }

    fn kind(_: &u32) -> &'static str {
        "swap"
    }

    async fn attempt(&self, index: &u32, txn: &mut dyn Connection) -> Result<Ending, Fault> {
        let state = &self.shared.keys[*index as usize];
        let old = {
            let mut state = state.lock();
            state.unseen.extend(self.is_watched().then(Instant::now));
            state.acknowledged
        };
        if !txn.swap(self.key(*index), encode_number(old), encode_number(old + 1)).await? {
            let fault =
                || format!("key {index} did not have the value {old} that it was last given");
            self.shared.findings.lock().check(false, fault);
            return Ok(Ending::RolledBack);
        }
        state.lock().acknowledged += 1;
        Ok(Ending::Committed)
    }

    async fn audit(&self, txn: &mut dyn Connection) -> Result<Audit, Fault> {
        let (keys, started) = (&self.shared.keys, Instant::now());
        while keys.iter().any(|key| !key.lock().unseen.is_empty()) && started.elapsed() < PATIENCE {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        self.watching.lock().abort_all();
        let mut findings = std::mem::take(&mut *self.shared.findings.lock());
        for indexes in Vec::from_iter(0..self.len()).chunks(AUDITED_AT_ONCE) {
            txn.start(Access::ReadOnly);
            let values =
                txn.read(&Vec::from_iter(indexes.iter().map(|index| self.key(*index)))).await?;
            txn.commit().await?;
            for (index, value) in indexes.iter().zip(values) {
                let (stored, key) = (decode_number(value.as_ref())?, keys[*index as usize].lock());
                let Key { acknowledged, seen, .. } = *key;
                findings.check(stored == acknowledged, || {
                    format!("key {index} is {stored}, not {acknowledged}")
                });
                findings.check(!self.is_watched() || seen == stored, || {
                    format!("key {index} is {stored}, and its watcher last saw {seen}")
                });
            }
        }
        let watched =
            if self.is_watched() { ", and the watchers saw each once, in order" } else { "" };
        Ok(findings.verdict(format!("{} keys hold their swaps{watched}", count(self.len().into()))))
    }
}
