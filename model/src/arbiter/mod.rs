//! The Deterministic Edge Consistency Protocol (5.4): aborts, arbiter load and response time.
//!
//! A transaction updates some distributed edges, one after another. An update that *collides* with
//! another of the same edge aborts it. Whoever has an uncommitted update on an edge when it comes
//! is its *predecessor*. A transaction with several updates and a predecessor must ask the arbiter.
//!
//! ```text
//! arrive -> updates -+-> collision: abort
//!                    +-> one update, or no predecessor: commit
//!                    +-> queue -> arbiter -+-> on the hit list: abort
//!                                          +-> commit, and put the predecessors on the hit list
//! ```
//!
//! A transaction in the queue is a predecessor for longer, which sends more transactions to the
//! queue. So the arbiter *saturates* abruptly, before its load has come near 1.

mod formula;
mod simulation;

use crate::edges::{self, EdgeType};
use crate::range::{self, Result, require};

/// How the number of updates in a transaction, K, is spread around its mean κ.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spread {
    /// Geometric, from 1 up.
    Geometric,
    /// Uniform, from 1 to 2κ − 1.
    Uniform,
}

/// A graph, its transactions and its arbiter, as in 5.4.3.
#[derive(Clone, Debug)]
pub struct Parameters {
    /// The distributed edges.
    pub edges: Vec<EdgeType>,
    /// The mean number of updates in a transaction: κ.
    pub updates: f64,
    /// How that number varies.
    pub spread: Spread,
    /// The mean of the exponential time between the writes at the two ends: 1/δ.
    pub hop: f64,
    /// The mean time of an update, with its hop: b.
    pub update_time: f64,
    /// The mean time that the arbiter takes for a transaction: s.
    pub service_time: f64,
}

impl Default for Parameters {
    fn default() -> Self {
        Self {
            edges: vec![EdgeType { count: 10_000, share: 1.0 }],
            updates: 5.0,
            spread: Spread::Geometric,
            hop: 0.005,
            update_time: 0.005,
            service_time: 0.01,
        }
    }
}

/// The choices that the formulas do not know of.
#[derive(Clone, Copy, Debug, Default)]
pub struct Simulation {
    /// Whether a predecessor that has ended still sends a transaction to the arbiter. It does in
    /// the words of 5.4.1. It does not in the author's published simulator, and only so do the
    /// thesis's figures follow.
    pub keep_predecessors: bool,
    /// The same seed gives the same result.
    pub seed: u64,
}

/// How the protocol fares at some arrival rate.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outcome {
    /// Transactions per second that are aborted by a collision.
    pub collision_aborts: f64,
    /// Transactions per second that the arbiter aborts.
    pub arbiter_aborts: f64,
    /// The share of transactions that go to the arbiter: α.
    pub arbitrated: f64,
    /// The share of its time for which the arbiter is busy: ρ.
    pub load: f64,
    /// The mean time from a transaction's arrival to its commit or abort: W.
    pub response_time: f64,
}

impl Outcome {
    /// All aborts per second: R (5.32).
    pub fn aborts(&self) -> f64 {
        self.collision_aborts + self.arbiter_aborts
    }
}

/// Parameters for which the formulas hold.
#[derive(Clone, Debug)]
pub struct Model {
    given: Parameters,
    /// The chances that a transaction has 1, 2, 3... updates: rₖ.
    lengths: Vec<f64>,
}

impl Model {
    /// Checks the parameters.
    pub fn new(given: Parameters) -> Result<Self> {
        edges::check(&given.edges)?;
        range::number("the updates of a transaction", given.updates, 1.0..=100.0)?;
        range::short_time("the hop", given.hop)?;
        range::short_time("the update time", given.update_time)?;
        range::short_time("the service time", given.service_time)?;
        require!(given.update_time >= given.hop, "the update time must be at least the hop");
        let lengths = match given.spread {
            Spread::Geometric => {
                let last = given.updates.recip();
                let chances =
                    std::iter::successors(Some(last), |chance| Some(chance * (1.0 - last)));
                chances.take_while(|chance| *chance > 1e-12).collect()
            }
            Spread::Uniform => {
                let most = 2.0 * given.updates - 1.0;
                require!(most.fract() == 0.0, "the mean of uniform updates must end in .0 or .5");
                vec![most.recip(); most as usize]
            }
        };
        Ok(Self { given, lengths })
    }
}
