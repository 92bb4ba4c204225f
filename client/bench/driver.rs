//! Runs the sessions: each takes one transaction after the other, and retries on conflict.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use crossbeam_utils::CachePadded;
use hdrhistogram::Histogram;
use parking_lot::Mutex;
use rand::SeedableRng;
use rand::rngs::SmallRng;
use tokio::runtime::Builder;
use tokio::task::JoinSet;

use super::args::Args;
use super::connection::{Connection, Fault, Row};
use super::pacing::Pacing;
use super::target::Target;
use super::workload::{Ending, Turn, Workload};
use crate::common::progress::progress_bar;
use crate::common::stop::Stop;
use crate::common::text::count;
use crate::common::traffic::Traffic;

const LOAD_ROWS: usize = 2_000;
/// A batch can meet a shard that has yet to hear of a move, so it is tried this often.
const LOAD_ATTEMPTS: u32 = 30;
/// How often the bar is drawn, and the longest that a session sleeps without looking up.
const TICK: Duration = Duration::from_millis(100);
/// The timer may wake a session this late, which is not the target's latency.
const TIMER_STEP: Duration = Duration::from_millis(1);
/// A transaction that has lost this often starts to pause between attempts.
const HASTY_ATTEMPTS: u32 = 8;
/// The measured time is cut into this many slices for the timeline.
const SLICES: usize = 40;

/// What the sessions have done in the measured time.
#[derive(Clone)]
pub(super) struct Tally {
    pub elapsed: Duration,
    /// By kind of transaction. A kind that has only aborted is there with 0.
    pub commits: BTreeMap<&'static str, u64>,
    /// By kind, the most attempts that one transaction has made, whether or not it has ended.
    pub most_attempts: BTreeMap<&'static str, u32>,
    /// Transactions that chose to roll back, or that a bound refused.
    pub rollbacks: u64,
    pub aborts: BTreeMap<String, u64>,
    /// It has every kind that `commits` has.
    pub aborts_by_kind: BTreeMap<&'static str, u64>,
    /// From the start of the first attempt to the end of the last, in microseconds.
    pub latencies: Histogram<u64>,
    pub slice: Duration,
    pub commits_by_slice: Vec<u64>,
    /// In an open loop, how far behind the arrivals the sessions were at the end.
    pub lag: Duration,
    /// The age at the end of the oldest transaction that had not ended, and so has no latency.
    pub unfinished: Duration,
    /// At the start and at the end.
    pub traffic: Option<[Traffic; 2]>,
}

pub(super) struct Driver<'a> {
    pub args: &'a Args,
    pub stop: &'a Stop,
}

/// A session's connection. The wait for a shared one counts as latency.
enum Seat {
    Own(Box<dyn Connection>),
    Shared(Arc<tokio::sync::Mutex<Box<dyn Connection>>>),
}

/// What the sessions of one run share.
struct Shared<W> {
    workload: Arc<W>,
    sessions: u32,
    pacing: Pacing,
    /// The end of the warm-up.
    measured_from: Instant,
    duration: Duration,
    /// Set when the time is up, by Ctrl-C, or by a failure.
    over: Stop,
    /// One for each thread of the load, so that they do not contend.
    tallies: Vec<CachePadded<Mutex<Tally>>>,
    /// When each session began the transaction that it is on.
    began: Vec<CachePadded<Mutex<Option<Instant>>>>,
}

impl Driver<'_> {
    /// Returns false if it was interrupted.
    pub(super) async fn load(&self, target: &dyn Target, workload: &impl Workload) -> Result<bool> {
        let bar = progress_bar("loading", workload.row_count());
        let mut connection = target.connect().await?;
        let mut rows = workload.rows().peekable();
        while rows.peek().is_some() {
            if self.stop.is_set() {
                return Ok(false);
            }
            let batch: Vec<_> = rows.by_ref().take(LOAD_ROWS).collect();
            bar.inc(batch.len() as u64);
            store(&mut *connection, batch).await?;
        }
        workload.prepare(&mut *connection).await?;
        target.loaded().await.map(|()| true)
    }

    /// One for each session.
    async fn seats(&self, target: &dyn Target) -> Result<Vec<Seat>> {
        let (sessions, mut connections) = (self.args.sessions as usize, Vec::new());
        for _ in 0..self.args.client_count() {
            connections.push(target.connect().await?);
        }
        if connections.len() == sessions {
            return Ok(connections.into_iter().map(Seat::Own).collect());
        }
        let shared = Vec::from_iter(connections.into_iter().map(|own| Arc::new(own.into())));
        Ok(shared.into_iter().cycle().take(sessions).map(Seat::Shared).collect())
    }

    pub(super) async fn run<W: Workload>(
        &self,
        target: &dyn Target,
        workload: &Arc<W>,
    ) -> Result<Tally> {
        let Args { sessions, duration, warm_up, seed, .. } = *self.args;
        let seats = self.seats(target).await?;
        let started = Instant::now();
        let shared = Arc::new(Shared {
            workload: workload.clone(),
            sessions,
            pacing: Pacing::new(self.args, started),
            measured_from: started + warm_up,
            duration,
            over: Stop::default(),
            tallies: std::iter::repeat_n(Tally::new(duration)?, self.args.threads())
                .map(|tally| Mutex::new(tally).into())
                .collect(),
            began: (0..sessions).map(|_| CachePadded::default()).collect(),
        });
        let mut seeds = SmallRng::seed_from_u64(seed);
        let mut lanes = Vec::from_iter((0..self.args.threads()).map(|_| Vec::new()));
        for (session, seat) in (0..).zip(seats) {
            let running = shared.clone().session(session, seat, SmallRng::from_rng(&mut seeds));
            lanes[session as usize % self.args.threads()].push(running);
        }
        let mut running = JoinSet::new();
        for lane in lanes {
            // With no socket to share, each thread keeps its sessions to itself.
            if self.args.is_in_process() {
                running.spawn_blocking(|| {
                    Builder::new_current_thread()
                        .enable_all()
                        .build()?
                        .block_on(async { finish(JoinSet::from_iter(lane)).await })
                });
            } else {
                lane.into_iter().for_each(|session| drop(running.spawn(session)));
            }
        }

        let bar = progress_bar("running", (warm_up + duration).as_millis() as u64);
        let mut first_traffic = None;
        while !self.stop.is_set()
            && !shared.over.is_set()
            && let Some(left) = (warm_up + duration).checked_sub(started.elapsed())
        {
            let warming = left.checked_sub(duration);
            if warming.is_none() && first_traffic.is_none() {
                first_traffic = target.traffic();
            }
            tokio::time::sleep(warming.unwrap_or(left).min(TICK)).await;
            let commits: u64 = shared
                .tallies
                .iter()
                .map(|tally| tally.lock().commits_by_slice.iter().sum::<u64>())
                .sum();
            let rate = commits as f64 / shared.measured_from.elapsed().as_secs_f64();
            bar.set_position(started.elapsed().as_millis() as u64);
            bar.set_message(if commits == 0 {
                String::new()
            } else {
                format!("{} commits/s", count(rate as u64))
            });
        }
        let traffic = first_traffic.zip(target.traffic()).map(<[_; 2]>::from);
        let oldest = shared.began.iter().filter_map(|began| *began.lock()).min();
        let unfinished = oldest.map_or(Duration::ZERO, |began| began.elapsed());
        shared.over.set();
        let (elapsed, lag) =
            (shared.measured_from.elapsed().min(duration), shared.pacing.lag(Instant::now()));
        let mut tally = Tally { elapsed, lag, unfinished, traffic, ..Tally::new(duration)? };
        shared.tallies.iter().try_for_each(|part| tally.add(&part.lock()))?;
        // Every session finishes its attempt, so that the audit knows the fate of each commit.
        finish(running).await?;
        Ok(tally)
    }
}

async fn store(connection: &mut dyn Connection, rows: Vec<Row>) -> Result<(), Fault> {
    for _ in 1..LOAD_ATTEMPTS {
        match connection.load(rows.clone()).await {
            Err(Fault::Aborted(..)) => tokio::time::sleep(TICK).await,
            outcome => return outcome,
        }
    }
    connection.load(rows).await
}

async fn finish(sessions: JoinSet<Result<()>>) -> Result<()> {
    sessions.join_all().await.into_iter().collect()
}

impl Tally {
    fn add(&mut self, other: &Self) -> Result<()> {
        other.commits.iter().for_each(|(kind, n)| *self.commits.entry(kind).or_default() += n);
        for (kind, aborts) in &other.aborts_by_kind {
            *self.aborts_by_kind.entry(kind).or_default() += aborts;
        }
        for (kind, attempts) in &other.most_attempts {
            self.note_attempts(kind, *attempts);
        }
        other
            .aborts
            .iter()
            .for_each(|(rule, n)| *self.aborts.entry(rule.clone()).or_default() += n);
        self.commits_by_slice
            .iter_mut()
            .zip(&other.commits_by_slice)
            .for_each(|(sum, n)| *sum += n);
        self.rollbacks += other.rollbacks;
        Ok(self.latencies.add(&other.latencies)?)
    }

    fn note_attempts(&mut self, kind: &'static str, attempts: u32) {
        let most = self.most_attempts.entry(kind).or_default();
        *most = attempts.max(*most);
    }

    fn new(duration: Duration) -> Result<Self> {
        const HOUR_US: u64 = 3_600_000_000;
        Ok(Self {
            elapsed: Duration::ZERO,
            commits: BTreeMap::new(),
            most_attempts: BTreeMap::new(),
            rollbacks: 0,
            aborts: BTreeMap::new(),
            aborts_by_kind: BTreeMap::new(),
            latencies: Histogram::new_with_max(HOUR_US, 3)?,
            slice: duration / SLICES as u32,
            commits_by_slice: vec![0; SLICES],
            lag: Duration::ZERO,
            unfinished: Duration::ZERO,
            traffic: None,
        })
    }
}

impl<W: Workload> Shared<W> {
    async fn session(
        self: Arc<Self>,
        session: u32,
        mut seat: Seat,
        mut random: SmallRng,
    ) -> Result<()> {
        loop {
            let intended = self.pacing.next(&mut random);
            let is_early = intended.is_some_and(|intended| intended > Instant::now());
            while !self.over.is_set()
                && let Some(left) =
                    intended.and_then(|intended| intended.checked_duration_since(Instant::now()))
            {
                tokio::time::sleep(left.min(TICK)).await;
            }
            if self.over.is_set() {
                return Ok(());
            }
            let now = Instant::now();
            let progress =
                now.saturating_duration_since(self.measured_from).div_duration_f64(self.duration);
            match self
                .workload
                .choose(Turn { session, sessions: self.sessions, progress }, &mut random)
            {
                Some(job) => {
                    let rounding = if is_early { TIMER_STEP } else { Duration::ZERO };
                    let arrival = intended.filter(|_| self.pacing.is_open());
                    let since = arrival.map_or(now, |arrival| now.min(arrival + rounding));
                    let began = &self.began[session as usize];
                    *began.lock() = Some(since);
                    let mut turn;
                    let connection = match &mut seat {
                        Seat::Own(connection) => connection,
                        Seat::Shared(connection) => {
                            turn = connection.lock().await;
                            &mut *turn
                        }
                    };
                    self.complete(session, &job, &mut **connection, since)
                        .await
                        .inspect_err(|_| self.over.set())?;
                    *began.lock() = None;
                }
                None => tokio::time::sleep(TICK / 10).await,
            }
        }
    }

    /// Retries the job until it ends, or the run does.
    async fn complete(
        &self,
        session: u32,
        job: &W::Job,
        connection: &mut dyn Connection,
        since: Instant,
    ) -> Result<()> {
        for attempt in 0u32.. {
            let outcome = match self.workload.attempt(job, connection).await {
                Ok(Ending::Committed) => Ok(Ending::Committed),
                outcome => connection.rollback().await.and(outcome),
            };
            let ending = match outcome {
                Ok(ending) => Ok(ending),
                Err(Fault::Bound) => Ok(Ending::RolledBack),
                Err(Fault::Conflict(rule)) => Err(rule),
                Err(Fault::Aborted(rule, token)) => {
                    connection.retry_with(token);
                    Err(rule)
                }
                Err(Fault::Fatal(error)) => return Err(error),
            };
            let has_ended = ending.is_ok();
            self.record(session, job, ending, (since, attempt + 1));
            if has_ended || self.over.is_set() {
                break;
            }
            if let Some(excess) = attempt.checked_sub(HASTY_ATTEMPTS) {
                tokio::time::sleep(
                    Duration::from_millis(1 << excess.min(5)).mul_f64(rand::random()),
                )
                .await;
            }
        }
        Ok(())
    }

    /// Counts an attempt, if it ended within the measured time. It is the last of `attempts` that
    /// began `since`.
    fn record(
        &self,
        session: u32,
        job: &W::Job,
        ending: Result<Ending, String>,
        (since, attempts): (Instant, u32),
    ) {
        let now = Instant::now();
        let Some(offset) =
            now.checked_duration_since(self.measured_from).filter(|offset| *offset < self.duration)
        else {
            return;
        };
        let mut tally = self.tallies[session as usize % self.tallies.len()].lock();
        *tally.commits.entry(W::kind(job)).or_default() +=
            u64::from(matches!(ending, Ok(Ending::Committed)));
        *tally.aborts_by_kind.entry(W::kind(job)).or_default() += u64::from(ending.is_err());
        tally.note_attempts(W::kind(job), attempts);
        match ending {
            _ if W::is_background(job) => return,
            Err(rule) => return *tally.aborts.entry(rule).or_default() += 1,
            Ok(Ending::RolledBack) => tally.rollbacks += 1,
            Ok(Ending::Committed) => {
                tally.commits_by_slice
                    [((offset.div_duration_f64(self.duration) * SLICES as f64) as usize)
                        .min(SLICES - 1)] += 1;
            }
        }
        tally.latencies.saturating_record((now - since).as_micros() as u64);
    }
}
