//! Epoch-based commit (6.2) and multi-commit (6.3).
//!
//! Nodes work for an *epoch*, and then one two-phase commit makes all that work durable. If a node
//! fails during this *cycle*, the work is rolled back.
//!
//! ```text
//! |------ epoch a ------|- commit b -|------ epoch a ---x--|- commit b -|
//!   transactions run      all depart      a node fails ^     all roll back
//! ```
//!
//! A long epoch spreads the commit over more transactions. It also loses more to a failure, and
//! keeps every client waiting. So one length is best for throughput, and a much shorter one for
//! response time.

mod busy;
mod cluster;
mod queue;
mod response;
mod throughput;

pub use busy::Measured;
pub use response::Bounds;

use crate::range::{self, HOUR, Result, require};

const SHORTEST_EPOCH: f64 = 1e-6;

/// A cluster and its load, as in table 6.1.
#[derive(Clone, Copy, Debug)]
pub struct Parameters {
    /// N. Each runs one transaction at a time.
    pub nodes: u32,
    /// The mean time of a two-phase commit: b.
    pub commit_time: f64,
    /// The mean time for which a transaction occupies its node: 1/μ.
    pub service_time: f64,
    /// The mean time between the failures of one node: 1/ξ.
    pub time_between_failures: f64,
    /// The mean time to repair a node: 1/η.
    pub repair_time: f64,
    /// The share of transactions that use a second node: E(k).
    pub crossing: f64,
    /// λ. It matters only for response times.
    pub arrivals: f64,
}

impl Default for Parameters {
    fn default() -> Self {
        Self {
            nodes: 64,
            commit_time: 0.0017,
            service_time: 0.001,
            time_between_failures: 12.0 * HOUR,
            repair_time: 0.5 * HOUR,
            crossing: 0.1,
            arrivals: 30_000.0,
        }
    }
}

/// What a failure rolls back.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Commit {
    /// The work of all nodes.
    #[default]
    Epoch,
    /// The work of the failed node's *commit group*: the nodes that have dealt with it in this
    /// epoch, directly or through others.
    Multi,
}

/// Which second node a crossing transaction uses (6.4).
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Affinity {
    /// Any other.
    #[default]
    Random,
    /// Its node's partner with this probability, and otherwise any other.
    Paired(f64),
}

/// The choices that the formulas do not know of.
#[derive(Clone, Copy, Debug, Default)]
pub struct Simulation {
    /// What a failure rolls back.
    pub commit: Commit,
    /// Which nodes deal with each other.
    pub affinity: Affinity,
    /// Whether the commit waits for the transactions that are running when the epoch ends.
    /// Otherwise they go on in the next epoch, at no cost, as the formulas assume.
    pub drain: bool,
    /// The same seed gives the same result.
    pub seed: u64,
}

/// Parameters for which the formulas hold.
#[derive(Clone, Copy, Debug)]
pub struct Model(Parameters);

impl Model {
    /// Checks the parameters.
    pub fn new(given: Parameters) -> Result<Self> {
        range::number("the number of nodes", given.nodes.into(), 2.0..=100_000.0)?;
        range::short_time("the commit time", given.commit_time)?;
        range::short_time("the service time", given.service_time)?;
        range::long_time("the time between failures", given.time_between_failures)?;
        range::long_time("the repair time", given.repair_time)?;
        range::number("the share of crossing transactions", given.crossing, 0.0..=1.0)?;
        range::arrivals(given.arrivals)?;
        require!(
            given.repair_time <= given.time_between_failures / 5.0,
            "the repair time must be at most a fifth of the time between failures, since the \
             model takes nodes to be up nearly always"
        );
        require!(
            given.crossing < f64::from(given.nodes - 1),
            "with two nodes the share of crossing transactions must be below 1, or nothing can \
             run while one is down"
        );
        let model = Self(given);
        require!(
            given.commit_time.max(given.service_time).max(SHORTEST_EPOCH) * model.failure_rate()
                <= 0.1,
            "the time between failures is too short: some node would fail every {:.6} s, which \
             must be at least ten times the commit time and the service time",
            model.failure_rate().recip()
        );
        Ok(model)
    }

    /// The longest epoch that the model takes: a cycle is half the time from one failure to the
    /// next.
    pub fn longest_epoch(&self) -> f64 {
        0.5 / self.failure_rate() - self.0.commit_time
    }

    fn check_epoch(&self, epoch: f64) -> Result<()> {
        require!(epoch >= SHORTEST_EPOCH, "an epoch must last at least 1 µs");
        require!(
            epoch <= self.longest_epoch(),
            "an epoch must last at most {:.6} s, or too many would meet a failure",
            self.longest_epoch()
        );
        Ok(())
    }

    fn check_simulation(&self, epoch: f64, simulation: &Simulation) -> Result<()> {
        self.check_epoch(epoch)?;
        require!(self.0.nodes <= 1024, "a simulation takes at most 1024 nodes");
        match simulation.affinity {
            Affinity::Random => Ok(()),
            Affinity::Paired(share) => range::number("the partner's share", share, 0.0..=1.0),
        }
    }

    /// The epoch of least cost, among all that can be written with three digits. A scan is safe
    /// from the small local minima that whole numbers of transactions cause.
    fn cheapest_epoch(&self, cost: impl Fn(f64) -> Option<f64>) -> Option<f64> {
        let decade = |power| (100..1000).map(move |digits| digits as f64 * 10f64.powi(power) / 1e8);
        let epochs = (0..).flat_map(decade).take_while(|epoch| *epoch <= self.longest_epoch());
        let costs = epochs.filter_map(|epoch| Some((epoch, cost(epoch)?)));
        costs.min_by(|one, other| one.1.total_cmp(&other.1)).map(|(epoch, _)| epoch)
    }

    fn nodes(&self) -> f64 {
        self.0.nodes.into()
    }

    /// How often any node fails: Nξ.
    fn failure_rate(&self) -> f64 {
        self.nodes() / self.0.time_between_failures
    }
}
