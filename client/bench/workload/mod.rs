//! Workloads, and what they have in common.

mod asset_eval;
mod hot_counter;
mod ledger;
mod rows;
mod sibench;
mod skew;
mod smallbank;
mod tatp;
mod tpcc;
mod transfer;
mod ycsb;

use rand::prelude::*;
use sennitdb_client::Rule;

pub(super) use asset_eval::AssetEval;
pub(super) use hot_counter::HotCounter;
pub(super) use rows::decode_number;
pub(super) use sibench::SiBench;
pub(super) use smallbank::SmallBank;
pub(super) use tatp::Tatp;
pub(super) use tpcc::Tpcc;
pub(super) use transfer::Transfer;
pub(super) use ycsb::Ycsb;

use super::target::{Connection, Fault, Row};

/// What the closing audit found: `Ok` if the invariants hold.
pub(super) type Audit = Result<String, String>;

#[derive(Clone, Copy)]
pub(super) enum Ending {
    Committed,
    /// The transaction's own logic decided against it.
    RolledBack,
}

/// Who asks for the next transaction, and when.
#[derive(Clone, Copy)]
pub(super) struct Turn {
    pub session: u32,
    pub sessions: u32,
    /// The share of the measured time that has passed.
    pub progress: f64,
}

pub(super) trait Workload: Send + Sync + 'static {
    /// A transaction with its parameters, which stay the same when it is retried.
    type Job: Send + Sync;

    /// Whether it, or its audit, scans ranges.
    fn scans(&self) -> bool {
        false
    }

    /// The rules to set once the data is loaded.
    fn rules(&self) -> Vec<Rule> {
        Vec::new()
    }

    /// About how many rows there are, for the progress bar.
    fn row_count(&self) -> u64;

    /// The data to start from.
    fn rows(&self) -> impl Iterator<Item = Row>;

    /// `None` if the session has nothing to do for now.
    fn choose(&self, turn: Turn, random: &mut SmallRng) -> Option<Self::Job>;

    fn kind(job: &Self::Job) -> &'static str;

    /// Whether the job is there to disturb the others, and so is counted only by its kind.
    fn is_background(_: &Self::Job) -> bool {
        false
    }

    /// Tries the job once. The caller rolls back unless it has committed.
    fn attempt(
        &self,
        job: &Self::Job,
        txn: &mut dyn Connection,
    ) -> impl Future<Output = Result<Ending, Fault>> + Send;

    /// Checks the data against its invariants and the transactions that were acknowledged.
    async fn audit(&self, txn: &mut dyn Connection) -> Result<Audit, Fault>;
}

/// One of `choices`, each as often as its weight says.
fn weighted<T: Copy>(choices: &[(u32, T)], random: &mut SmallRng) -> T {
    choices.choose_weighted(random, |choice| choice.0).unwrap_or(&choices[0]).1
}

/// A number below `count` other than `first`.
fn another(first: u32, count: u32, random: &mut SmallRng) -> u32 {
    (first + random.random_range(1..count)) % count
}

/// A generator for one part of the data, the same whenever it is made.
fn part_random(seed: u64, part: u64) -> SmallRng {
    SmallRng::seed_from_u64(seed.rotate_left(40) ^ part)
}

/// The faults that an audit finds.
#[derive(Default)]
struct Findings {
    count: u64,
    first: Option<String>,
}

impl Findings {
    fn check(&mut self, holds: bool, fault: impl FnOnce() -> String) {
        if !holds {
            self.count += 1;
            self.first.get_or_insert_with(fault);
        }
    }

    fn verdict(self, passed: String) -> Audit {
        self.first.map_or(Ok(passed), |first| {
            Err(format!("{} broken; for one, {first}", crate::common::text::count(self.count)))
        })
    }
}
