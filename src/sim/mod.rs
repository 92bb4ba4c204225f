//! The engine on one thread, with a fake clock and a fake disk, and the tests that use it.
//!
//! Nothing here runs until a test says so. Any interleaving and any crash point can therefore be
//! produced on purpose and replayed from a seed.

// The race tests use only a few of these helpers.
#![cfg_attr(feature = "race-tests", allow(dead_code))]

#[cfg(not(feature = "race-tests"))]
mod cluster;
mod generate;
mod judge;
#[cfg(feature = "race-tests")]
mod races;
mod run;
mod schedule;
#[cfg(not(feature = "race-tests"))]
mod shards;
mod stage;
#[cfg(not(feature = "race-tests"))]
mod tests;

use std::collections::BTreeMap;
use std::num::NonZeroUsize;
use std::time::Duration;

use parking_lot::Mutex;

use crate::base::sync::Arc;
use crate::base::{Clock, Date, KeyRange, Moment};
use crate::log::{Checkpoint, FakeDisk};
use crate::runtime::machine::{Machine, World};
use crate::runtime::stepper::Next;
use crate::store::data_bytes;
use crate::txn::Usage;
use crate::{
    Blob, Call, Config, Durability, Error, Reply, Request, Response, Session, Tag, protocols,
};

/// The keys that have a value.
type State = BTreeMap<Blob, Blob>;
type Outcome = Result<Response, Error>;

/// The time since the start, the date of the start, and by how many milliseconds the wall clock has
/// been set forward since.
#[derive(Default)]
struct FakeClock(Mutex<Moment>, Duration, Mutex<i64>);

impl FakeClock {
    fn advance(&self, time: Duration) {
        let mut now = self.0.lock();
        *now = now.after(time);
    }
}

impl Clock for FakeClock {
    fn now(&self) -> Moment {
        *self.0.lock()
    }

    fn started(&self) -> Duration {
        self.1
    }

    fn date(&self) -> Date {
        Date(Date::of(self.1 + self.now().uptime()).0.saturating_add_signed(*self.2.lock()))
    }
}

/// Two workers, every commit flushed, and segments so small that a few commits fill one.
fn config(protocol: &str) -> Config {
    let mut config = Config::durable("");
    config.protocol = protocol.into();
    config.workers = NonZeroUsize::new(2).unwrap();
    config.checkpoint_log_bytes = 512;
    config
}

/// Each protocol's default settings.
fn each_protocol() -> impl Iterator<Item = Config> {
    protocols().iter().map(|protocol| config(protocol.name))
}

const FLAPPING: &[(&str, &str)] =
    &[("adaptive-flapping", "true"), ("ssn-read-mostly-after", "1"), ("ssn-stale-after", "0")];

/// The settings that take a protocol down other paths than its defaults do.
const VARIANTS: &[(&str, &[(&str, &str)])] = &[
    ("adaptive", FLAPPING),
    ("ssn", &[("ssn-read-mostly-after", "0"), ("ssn-stale-after", "0")]),
    ("ssn", &[("ssn-safe-snapshots", "true")]),
    ("rc-ssn", &[("ssn-read-mostly-after", "1"), ("ssn-stale-after", "0")]),
    ("ssi", &[("ssi-victim", "younger")]),
    ("aocc", &[("aocc-validation", "local")]),
    ("aocc", &[("aocc-validation", "global")]),
    ("aocc", &[("aocc-validation", "per-transaction")]),
    ("wait-hit", &[("wait-hit-wait", "0s")]),
    // One lost conflict locks a key, and a few commits unlock it.
    ("orpe", &[("orpe-gamma", "0.94"), ("orpe-delta", "0")]),
    ("msgt", &[("msgt-search", "restricted"), ("msgt-early-commit", "false")]),
];

fn with_settings(protocol: &str, settings: &[(&str, &str)]) -> Config {
    let settings = settings.iter().map(|(name, value)| ((*name).into(), (*value).into()));
    Config { settings: settings.collect(), ..config(protocol) }
}

fn each_variant() -> impl Iterator<Item = Config> {
    each_protocol()
        .chain(VARIANTS.iter().map(|(protocol, settings)| with_settings(protocol, settings)))
}

/// Those of the protocols that `SENNITDB_PROTOCOLS` names, if it is set.
fn chosen_variants() -> impl Iterator<Item = Config> {
    let chosen = std::env::var("SENNITDB_PROTOCOLS").ok();
    each_variant().filter(move |c| {
        chosen.as_ref().is_none_or(|names| names.split(',').any(|n| n == c.protocol))
    })
}

/// By how much the longest tests are cut short. With `SENNITDB_THOROUGH` set, as in CI, they are not.
fn thinning() -> u64 {
    if std::env::var_os("SENNITDB_THOROUGH").is_some() { 1 } else { 5 }
}

/// `usual`, unless the environment variable says otherwise.
fn scaled(usual: u64, variable: &str) -> u64 {
    std::env::var(variable).map_or(usual, |count| count.parse().unwrap())
}

struct Sim {
    config: Config,
    machine: Machine,
    disk: FakeDisk,
    clock: Arc<FakeClock>,
    session: Session,
    /// In the order of their delivery.
    replies: Arc<Mutex<Vec<Reply>>>,
    calls: u64,
    checkpoint: Option<Checkpoint>,
}

impl Sim {
    fn new(config: Config) -> Self {
        Self::open(config, FakeDisk::default()).unwrap()
    }

    fn open(config: Config, disk: FakeDisk) -> Result<Self, Error> {
        Self::open_at(config, disk, Duration::ZERO)
    }

    /// `date` is the time since 1970.
    fn open_at(config: Config, disk: FakeDisk, date: Duration) -> Result<Self, Error> {
        let clock = Arc::new(FakeClock(Mutex::default(), date, Mutex::default()));
        let is_durable = config.durability != Durability::Off;
        let world = World {
            disk: is_durable.then(|| Arc::new(disk.clone()) as _),
            clock: clock.clone(),
            shard: None,
        };
        Ok(Self::around(Machine::open(&config, world)?, config, disk, clock))
    }

    fn around(mut machine: Machine, config: Config, disk: FakeDisk, clock: Arc<FakeClock>) -> Self {
        machine.workers.iter_mut().for_each(|worker| worker.collect_only_when_told());
        let replies = Arc::new(Mutex::new(Vec::new()));
        let session = Self::new_session(&machine, &replies);
        Self { config, machine, disk, clock, session, replies, calls: 0, checkpoint: None }
    }

    fn new_session(machine: &Machine, replies: &Arc<Mutex<Vec<Reply>>>) -> Session {
        let replies = replies.clone();
        let common = &machine.shared.common;
        Session::new(machine.shared.hub.clone(), common.accounts.open(), move |batch| {
            replies.lock().extend(batch)
        })
    }

    /// Ends the session, as a client that vanishes does, and opens another.
    fn reconnect(&mut self) {
        self.session = Self::new_session(&self.machine, &self.replies);
        self.settle();
    }

    /// Starts a new engine on what this one has written, as after a kill.
    fn restart(&self) -> Result<Self, Error> {
        Self::open_at(
            self.config.clone(),
            self.disk.after_kill(),
            self.clock.1 + self.clock.now().uptime(),
        )
    }

    /// Queues a call. Odd transactions run on one worker, even ones on the other.
    fn submit(&mut self, txn: u64, request: Request) -> Tag {
        self.calls += 1;
        let tag = Tag(self.calls, txn);
        let worker = txn as usize % self.machine.workers.len();
        self.session.submit_to(worker, vec![Call::new(tag, txn, request)]);
        tag
    }

    /// Gives each worker one step, and returns when the first of them wants another.
    fn step(&mut self) -> Next {
        let next = self.machine.workers.iter_mut().map(|worker| worker.step()).min().unwrap();
        let inboxes = &self.machine.shared.hub.inboxes;
        if inboxes.iter().all(|inbox| inbox.is_empty()) { next } else { Next::Now }
    }

    /// Runs the workers until none has anything to do, and returns when the first one will.
    fn work(&mut self) -> Next {
        let mut steps = std::iter::repeat_with(|| self.step()).take(1_000_000);
        steps.find(|next| *next != Next::Now).expect("the workers never come to rest")
    }

    fn flush(&mut self) {
        self.machine.settler.iter_mut().for_each(|settler| settler.flush_in_log_order());
    }

    fn settle(&mut self) {
        self.work();
        self.flush();
    }

    /// Lets time pass, stopping at each moment at which a worker has something to do.
    fn sleep(&mut self, time: Duration) {
        let end = self.clock.now().after(time);
        while self.clock.now() < end {
            let pause = if let Next::After(pause) = self.work() { pause } else { time };
            let next = self.clock.now().after(pause).min(end);
            *self.clock.0.lock() = next;
        }
        self.machine.janitor.round();
        self.settle();
    }

    /// The reply to a call, if it has come.
    fn reply(&mut self, tag: Tag) -> Option<Outcome> {
        let mut replies = self.replies.lock();
        let position = replies.iter().position(|reply| reply.tag == tag)?;
        Some(replies.remove(position).result)
    }

    /// Makes a call that must not have to wait.
    #[track_caller]
    fn call(&mut self, txn: u64, request: Request) -> Outcome {
        let tag = self.submit(txn, request);
        self.settle();
        self.reply(tag).expect("the call has to wait")
    }

    /// Collects all the garbage that can be collected now.
    fn collect(&mut self) {
        // A record that is put back in a queue may be ready on the next pass.
        for _ in 0..2 {
            for worker in &mut self.machine.workers {
                while worker.collect() == Next::Now {}
            }
        }
    }

    /// Takes one step of a checkpoint, and returns whether that completed it.
    fn step_checkpoint(&mut self) -> Result<bool, Error> {
        let shared = &self.machine.shared;
        let Some(mut checkpoint) = self.checkpoint.take() else {
            self.checkpoint = Some(Checkpoint::begin(shared.log.as_ref().unwrap())?);
            return Ok(false);
        };
        checkpoint.step(&*shared.core)?;
        self.checkpoint = Some(checkpoint).filter(|checkpoint| !checkpoint.is_complete());
        Ok(self.checkpoint.is_none())
    }

    /// The newest committed values, read behind the protocol's back.
    fn state(&self) -> State {
        let (mut state, mut rest) = (State::new(), Some(KeyRange::default()));
        while let Some(range) = rest {
            let chunk = self.machine.shared.core.chunk(&range);
            assert_ne!(chunk.rest, Some(range), "a key is still staged");
            state.extend(
                chunk
                    .entries
                    .into_iter()
                    .filter(|entry| !entry.key.is_empty())
                    .map(|entry| (entry.key, entry.value)),
            );
            rest = chunk.rest;
        }
        state
    }

    fn rules(&self) -> Vec<crate::Rule> {
        self.machine.shared.common.rules.get().current.rules().cloned().collect()
    }

    /// What is left, after a collection, that only open transactions should need.
    fn leftovers(&mut self) -> Vec<String> {
        self.collect();
        let status = self.machine.shared.status();
        let mut found = self.machine.shared.core.leftovers();
        if status.open_transactions > 0 {
            found.push(format!("{} open transactions", status.open_transactions));
        }
        let state = self.state();
        let data: isize = state.iter().map(|(key, value)| data_bytes(key, Some(value))).sum();
        let usage = self.machine.shared.common.memory.usage(&mut Usage::default());
        if (usage.data, usage.stored, usage.transactions) != (data, data, 0) {
            found.push(format!("a count of {usage:?} for {data} bytes of data"));
        }
        if status.keys != state.len() as u64 {
            found.push(format!("a count of {} keys", status.keys));
        }
        found
    }
}
