//! Two estimates of the mean response time (6.2.4 to 6.2.6).
//!
//! Transactions arrive at random, wait in one queue, and leave in a batch at the end of a cycle.
//! The upper bound lets cycles have exponential lengths, which makes the queue's length geometric.
//! The lower bound lets them be constant, and lets nobody wait for a node.
//!
//! They are bounds only in the thesis's setting. Neither counts a transaction's own service time.
//! The upper one lets a transaction leave with a commit that was under way when it arrived, so it
//! can fall below the lower one if the epoch is shorter than the commit.

use super::Model;
use crate::OutOfRange;
use crate::numeric::{at_least_one, crossing};
use crate::range::{Result, require};

/// Estimates of the mean time from a transaction's arrival to its commit.
#[derive(Clone, Copy, Debug)]
pub struct Bounds {
    /// W_d (6.29).
    pub lower: f64,
    /// W_u (6.27).
    pub upper: f64,
}

impl Model {
    /// The bounds at this epoch length, unless the queue is unstable.
    pub fn response_time(&self, epoch: f64) -> Result<Bounds> {
        self.check_epoch(epoch)?;
        Ok(Bounds { lower: self.lower_bound(epoch), upper: self.upper_bound(epoch)? })
    }

    /// The epoch with the least upper bound, unless the queue is unstable at every length. It is
    /// at least a service time long, since the bound lets a transaction finish in any epoch.
    pub fn best_latency_epoch(&self) -> Result<f64> {
        let most = self.throughput(self.best_throughput_epoch())?;
        let cost = |epoch| self.upper_bound(epoch).ok().filter(|_| epoch >= self.0.service_time);
        self.cheapest_epoch(cost).ok_or_else(|| {
            OutOfRange(format!(
                "the queue is unstable at every epoch length: the arrivals are {} per second, and \
                 the nodes can commit at most about {most:.0}",
                self.0.arrivals
            ))
        })
    }

    /// The shortest epoch that keeps N − 1 nodes at most 80% busy, if any does (6.30).
    pub fn rule_of_thumb_epoch(&self) -> Option<f64> {
        let spare = 0.8 * (self.nodes() - 1.0) / self.0.service_time - self.0.arrivals;
        (spare > 0.0).then(|| self.0.arrivals * self.0.commit_time / spare)
    }

    fn lower_bound(&self, epoch: f64) -> f64 {
        let cycle = epoch + self.0.commit_time;
        let fails = at_least_one(self.failure_rate() * cycle); // 6.28
        (1.0 - fails) * (epoch + 3.0 * self.0.commit_time) / 2.0 + fails * 1.5 * cycle
    }

    fn upper_bound(&self, epoch: f64) -> Result<f64> {
        let (arrivals, cycle) = (self.0.arrivals, epoch + self.0.commit_time);
        let batches = self.batches(epoch);
        let capacity = batches.iter().map(|(size, chance)| size * chance).sum::<f64>() / cycle;
        let capacity = capacity.min(self.throughput(epoch)?);
        require!(
            arrivals < capacity, // 6.21
            "the queue is unstable: the arrivals are {arrivals} per second, and the nodes can \
             commit {capacity:.0}"
        );
        // The polynomial 6.24, with its sums in closed form, and the mean length of the queue,
        // L = z / (1 − z), as the unknown. With large batches z is too close to 1 to compute with.
        let departures = |length: f64| -> f64 {
            let taken = |size: f64| length * at_least_one(size * length.recip().ln_1p());
            batches.iter().map(|(size, chance)| chance * taken(*size)).sum()
        };
        let least = arrivals * cycle;
        Ok(crossing(least, least * 1e18, |length| departures(length) / least - 1.0) / arrivals)
    }

    /// The size and the chance of a batch, with one node down and with none (6.19).
    fn batches(&self, epoch: f64) -> [(f64, f64); 2] {
        let survives = (1.0 + self.failure_rate() * (epoch + self.0.commit_time)).recip(); // 6.18
        let all_up = (1.0 + self.failure_rate() * self.0.repair_time).recip();
        // The small term keeps a whole number from being rounded down.
        let size = |nodes: f64| (epoch * nodes / self.0.service_time + 1e-9).floor();
        [
            (size(self.nodes() - 1.0), survives * (1.0 - all_up)),
            (size(self.nodes()), survives * all_up),
        ]
    }
}
