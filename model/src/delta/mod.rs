//! The Delta protocol (5.2): how long a graph lasts, and what that costs in aborts.
//!
//! A distributed edge is written at one end and, a *hop* later, at the other. Two writers that
//! cross can leave the ends in disagreement: the edge is *half-corrupted*. A transaction that reads
//! the wrong end then writes nonsense into some other edge, which is *corrupted* for good, and
//! misleads its own readers.
//!
//! ```text
//!            conflict (5.7)
//!   clean  ----------------->  half-corrupted
//!     |    <-----------------        |
//!     |      rewrite (5.8)           |
//!     +--------> corrupted <---------+     a write after a wrong read (5.9)
//! ```
//!
//! Delta aborts a write that comes within Δ of the one before it at the same end. Writers then
//! cross only if a hop takes longer than Δ. A Δ of zero is no protection at all.

mod aborts;
mod chain;
mod corruption;
mod writes;

use crate::edges::{self, EdgeType};
use crate::numeric::at_least_one;
use crate::range::{self, HOUR, Result, require};

/// A graph and its load, as in 5.2.4.
#[derive(Clone, Debug)]
pub struct Parameters {
    /// All edges, local and distributed.
    pub edges: Vec<EdgeType>,
    /// The share of each type that has its ends on two servers: f.
    pub distributed: f64,
    /// Transactions per second that write. Each writes one edge: λ.
    pub arrivals: f64,
    /// The mean number of edges that a transaction reads first. It is geometric, from 2 up.
    pub reads: f64,
    /// The mean of the exponential time between the writes at the two ends: d.
    pub hop: f64,
    /// The share of corrupted edges at which the graph is useless: γ.
    pub corrupt_share: f64,
}

impl Default for Parameters {
    fn default() -> Self {
        let shares = [0.5, 0.25, 0.13, 0.06, 0.03, 0.02, 0.01];
        let edges =
            (4..).zip(shares).map(|(power, share)| EdgeType { count: 10u64.pow(power), share });
        Self {
            edges: edges.collect(),
            distributed: 0.3,
            arrivals: 5000.0,
            reads: 15.0,
            hop: 0.005,
            corrupt_share: 0.1,
        }
    }
}

/// Parameters for which the formulas hold.
#[derive(Clone, Debug)]
pub struct Model(Parameters);

impl Model {
    /// Checks the parameters.
    pub fn new(given: Parameters) -> Result<Self> {
        edges::check(&given.edges)?;
        range::number("the share of distributed edges", given.distributed, 1e-6..=1.0)?;
        range::arrivals(given.arrivals)?;
        range::number("the reads of a transaction", given.reads, 2.0..=1e6)?;
        range::short_time("the hop", given.hop)?;
        range::number("the corrupt share", given.corrupt_share, 1e-12..=0.99)?;
        let model = Self(given);
        require!(model.fatal_count() >= 1.0, "the corrupt share must come to at least one edge");
        Ok(model)
    }

    /// The case of the thesis's figure 5.4: all writes go to the most popular type of edges, and
    /// all of those are distributed.
    pub fn hot_spot(&self) -> Self {
        let hottest = self.0.edges.iter().max_by(|a, b| a.popularity().total_cmp(&b.popularity()));
        let edges = Vec::from_iter(hottest.map(|edges| EdgeType { share: 1.0, ..*edges }));
        Self(Parameters { edges, distributed: 1.0, ..self.0 })
    }

    /// The chance that a hop takes longer than Δ: ε (5.11).
    pub fn late_hops(&self, delta: f64) -> Result<f64> {
        check_delta(delta)?;
        Ok((-delta / self.0.hop).exp())
    }

    /// The chance that a write to a distributed edge of this type half-corrupts it: qᵢ (5.10). At
    /// a Δ of zero this is 5.6.
    fn conflict(&self, edges: &EdgeType, delta: f64) -> f64 {
        let rivals = self.writes_per_edge(edges) / 2.0;
        let in_hop = rivals * self.0.hop;
        (-2.0 * delta / self.0.hop).exp() * (in_hop + at_least_one(rivals * delta)) / (1.0 + in_hop)
    }

    /// The chance that some read of a transaction is wrong, from the chance that one is: 1 − β
    /// from 1 − α (5.4). In this form it keeps its digits while both are tiny.
    fn misled(&self, wrong_read: f64) -> f64 {
        let (wrong, last) = (wrong_read.min(1.0), (self.0.reads - 1.0).recip());
        (wrong * (1.0 + last * (1.0 - wrong)) / (last + wrong * (1.0 - last))).min(1.0)
    }

    fn writes_per_edge(&self, edges: &EdgeType) -> f64 {
        self.0.arrivals * edges.popularity()
    }

    /// The number of corrupted edges at which the graph is useless: γN (5.1).
    fn fatal_count(&self) -> f64 {
        self.0.corrupt_share * self.0.edges.iter().map(|edges| edges.count as f64).sum::<f64>()
    }
}

fn check_delta(delta: f64) -> Result<()> {
    require!((0.0..=HOUR).contains(&delta), "Δ must be from zero to an hour");
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::dice::Dice;

    #[test]
    fn the_conflict_probability_is_that_of_its_two_conditions() {
        let edges = EdgeType { count: 25, share: 1.0 };
        let model = Model::new(Parameters { edges: vec![edges], ..Default::default() }).unwrap();
        let mut dice = Dice::new(1);
        for delta in [0.0, 0.002, 0.005] {
            let conflicts = (0..400_000).filter(|_| {
                let [rival, own_hop, its_hop] = [0.01, 0.005, 0.005].map(|t| dice.exponential(t));
                own_hop > rival + delta && rival + its_hop > delta
            });
            let ratio = conflicts.count() as f64 / 400_000.0 / model.conflict(&edges, delta);
            assert!((ratio - 1.0).abs() < 0.02, "{delta}: {ratio}");
        }
    }

    #[test]
    fn being_misled_is_the_sum_over_the_numbers_of_reads() {
        let model = Model::new(Parameters::default()).unwrap();
        let last: f64 = 1.0 / 14.0;
        let all_right =
            (2..2000).map(|reads| (1.0 - last).powi(reads - 2) * last * 0.9f64.powi(reads));
        assert!((model.misled(0.1) + all_right.sum::<f64>() - 1.0).abs() < 1e-12);
    }
}
