//! The closed loop: each session runs one transaction after the other, and retries on conflict.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use anyhow::{Result, bail};
use hdrhistogram::Histogram;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::task::JoinSet;

use super::Args;
use super::target::{Connection, Fault, Target};
use super::workload::{Ending, Workload};
use crate::progress::{Stop, progress_bar};
use crate::text::count;

const LOAD_ROWS: usize = 2_000;
const REDRAW: Duration = Duration::from_millis(200);
/// A transaction that has lost this often starts to pause between attempts.
const HASTY_ATTEMPTS: u32 = 8;

/// What the sessions have done.
pub(super) struct Tally {
    pub elapsed: Duration,
    pub commits: u64,
    /// Transactions that chose to roll back, such as a withdrawal from an empty account.
    pub rollbacks: u64,
    pub aborts: BTreeMap<String, u64>,
    /// From the first attempt to the end of the last, in microseconds.
    pub latencies: Histogram<u64>,
}

pub(super) struct Driver {
    sessions: u32,
    duration: Duration,
    seed: u64,
    /// Set by Ctrl-C, by a failure, or when the time is up.
    stop: Stop,
}

struct Progress {
    stop: Stop,
    commits: AtomicU64,
    tally: Mutex<Tally>,
}

impl Driver {
    pub(super) fn new(args: &Args) -> Result<Self> {
        let stop = Stop::on_signal()?;
        Ok(Self { sessions: args.sessions, duration: args.duration, seed: args.seed, stop })
    }

    pub(super) async fn load(&self, target: &dyn Target, workload: &impl Workload) -> Result<()> {
        let bar = progress_bar("loading", workload.row_count());
        let mut connection = target.connect().await?;
        let mut rows = workload.rows().peekable();
        while rows.peek().is_some() {
            if self.stop.is_set() {
                bail!("interrupted while loading the data");
            }
            let batch: Vec<_> = rows.by_ref().take(LOAD_ROWS).collect();
            bar.inc(batch.len() as u64);
            connection.load(batch).await?;
        }
        target.loaded().await
    }

    pub(super) async fn run<W: Workload>(
        &self,
        target: &dyn Target,
        workload: &Arc<W>,
    ) -> Result<Tally> {
        let mut connections = Vec::new();
        for _ in 0..self.sessions {
            connections.push(target.connect().await?);
        }
        let tally = Mutex::new(Tally::new()?);
        let progress =
            Arc::new(Progress { stop: self.stop.clone(), commits: AtomicU64::new(0), tally });
        let started = Instant::now();
        let mut seeds = SmallRng::seed_from_u64(self.seed);
        let mut sessions = JoinSet::new();
        for connection in connections {
            let random = SmallRng::from_rng(&mut seeds);
            sessions.spawn(session(connection, workload.clone(), random, progress.clone()));
        }

        let bar = progress_bar("running", self.duration.as_millis() as u64);
        while !self.stop.is_set()
            && let Some(left) = self.duration.checked_sub(started.elapsed())
        {
            tokio::time::sleep(left.min(REDRAW)).await;
            let rate = progress.commits.load(Relaxed) as f64 / started.elapsed().as_secs_f64();
            bar.set_position(started.elapsed().as_millis() as u64);
            bar.set_message(format!("{} commits/s", count(rate as u64)));
        }
        self.stop.set();
        // Every session finishes its attempt, so that the audit knows the fate of each commit.
        sessions.join_all().await.into_iter().collect::<Result<()>>()?;
        let tally = std::mem::replace(&mut *progress.tally.lock(), Tally::new()?);
        Ok(Tally { elapsed: started.elapsed(), commits: progress.commits.load(Relaxed), ..tally })
    }
}

impl Tally {
    fn new() -> Result<Self> {
        const HOUR_US: u64 = 3_600_000_000;
        let latencies = Histogram::new_with_max(HOUR_US, 3)?;
        Ok(Self {
            elapsed: Duration::ZERO,
            commits: 0,
            rollbacks: 0,
            aborts: BTreeMap::new(),
            latencies,
        })
    }
}

async fn session<W: Workload>(
    mut connection: Box<dyn Connection>,
    workload: Arc<W>,
    mut random: SmallRng,
    progress: Arc<Progress>,
) -> Result<()> {
    while !progress.stop.is_set() {
        let (job, started) = (workload.choose(&mut random), Instant::now());
        for attempt in 0.. {
            let outcome = workload.attempt(&job, &mut *connection).await;
            let outcome = match outcome {
                Ok(Ending::Committed) => outcome,
                _ => connection.rollback().await.and(outcome),
            };
            match outcome {
                Ok(ending) => {
                    progress.finish(ending, started.elapsed());
                    break;
                }
                Err(Fault::Conflict(rule)) => {
                    *progress.tally.lock().aborts.entry(rule).or_default() += 1
                }
                Err(Fault::Fatal(error)) => {
                    progress.stop.set();
                    return Err(error);
                }
            }
            if progress.stop.is_set() {
                break;
            }
            if let Some(excess) = u32::checked_sub(attempt, HASTY_ATTEMPTS) {
                tokio::time::sleep(
                    Duration::from_millis(1 << excess.min(5)).mul_f64(rand::random()),
                )
                .await;
            }
        }
    }
    Ok(())
}

impl Progress {
    fn finish(&self, ending: Ending, latency: Duration) {
        let mut tally = self.tally.lock();
        tally.latencies.saturating_record(latency.as_micros() as u64);
        match ending {
            Ending::Committed => _ = self.commits.fetch_add(1, Relaxed),
            Ending::RolledBack => tally.rollbacks += 1,
        }
    }
}
