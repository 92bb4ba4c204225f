//! The greatest throughput, and the rate of lost transactions (6.2.3).
//!
//! Nodes are never idle. The time from one failure to the next is an *observation period*. Count
//! what commits and what is lost in it, and divide by its mean length, 1/Nξ.
//!
//! ```text
//! failure                 repair                         failure
//!    |  N − 1 nodes work  |  |  |      N nodes work      |  |
//!    |      J₁, D₁        |J₂,D₂|           J₃           |D₃|
//! ```
//!
//! The epoch is constant and the commit time is exponential (6.17). The thesis assumes that a
//! repair comes before the next failure. With its own parameters it does not, and J₃ is negative.
//! The sum is still right to first order, because it charges each failure one node's work for one
//! repair time.

use super::{Model, SHORTEST_EPOCH};
use crate::numeric::at_least_one;
use crate::range::Result;

impl Model {
    /// The commits per second of nodes that are never idle: T (6.11).
    pub fn throughput(&self, epoch: f64) -> Result<f64> {
        self.check_epoch(epoch)?;
        let nodes = self.nodes();
        let cycles = self.cycles_before(self.failure_rate(), epoch);
        let short_handed = self.cycles_before(self.0.repair_time.recip(), epoch);
        // 1 / (1 − β) is m̄₁ + 1.
        let after_repair = (epoch - self.work_before_repair(epoch)) * (short_handed + 1.0);

        let during_repair = short_handed * epoch * (nodes - 1.0); // 6.6
        let around_repair = epoch * (nodes - 1.0) + after_repair; // 6.9
        let at_full_strength = (cycles - short_handed - 1.0) * epoch * nodes; // 6.10
        let work = during_repair + around_repair + at_full_strength;
        Ok(work / self.0.service_time * self.failure_rate())
    }

    /// The transactions per second that find a node down, or are rolled back: D (6.16).
    ///
    /// Equation 6.14 is to count the work before the repair, in the cycle that holds the repair.
    /// As printed it adds the other cycles' epochs where it should take them away, which comes to
    /// twice the whole repair time. This follows its words.
    pub fn lost(&self, epoch: f64) -> Result<f64> {
        self.check_epoch(epoch)?;
        let nodes = self.nodes();
        let short_handed = self.cycles_before(self.0.repair_time.recip(), epoch);
        let needs_failed_node = self.0.crossing / (nodes - 1.0); // 6.12
        let dropped_per_commit = needs_failed_node / (1.0 - needs_failed_node);

        let work_during_repair = self.work_before_repair(epoch) * (short_handed + 1.0);
        let dropped = work_during_repair * (nodes - 1.0) * dropped_per_commit; // 6.13 and 6.14
        let rolled_back = epoch * nodes; // 6.15
        Ok((dropped + rolled_back) / self.0.service_time * self.failure_rate())
    }

    /// The epoch with the greatest throughput.
    pub fn best_throughput_epoch(&self) -> f64 {
        self.cheapest_epoch(|epoch| Some(-self.throughput(epoch).ok()?)).unwrap_or(SHORTEST_EPOCH)
    }

    /// The mean number of whole cycles before an event of this rate: α / (1 − α) (6.3 and 6.5).
    fn cycles_before(&self, rate: f64, epoch: f64) -> f64 {
        (rate * epoch + (rate * self.0.commit_time).ln_1p()).exp_m1().recip()
    }

    /// How much of an epoch that starts with a node down passes before the repair: (1 − ũ(η)) / η.
    fn work_before_repair(&self, epoch: f64) -> f64 {
        at_least_one(epoch / self.0.repair_time) * self.0.repair_time
    }
}
