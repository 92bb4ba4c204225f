//! The mean time until a graph is useless: U of 5.2.3.
//!
//! The thesis gives the rates of a Markov chain (5.7 to 5.9) and simulates it. This solves the
//! chain approximately, in two stages.
//!
//! **The wait** for a half-corrupted edge that spreads. With Δ it is nearly all of U, and it must
//! not be treated as a flow, which would let a billionth of an edge start the epidemic. Each access
//! to such an edge is a race: a write heals it, and half of the reads go wrong. With K reads to a
//! write, it spreads with probability K / (K + 2).
//!
//! **The spread** is a flow. A misled write hits a random edge, so after B of them the share
//! 1 − e^(−B pᵢ/Nᵢ) of type i is corrupted. That gives the fatal B. The time is the integral of
//! dB / λ(1 − β) up to it, taken in equal steps of log B.

use super::{Model, check_delta};
use crate::edges::EdgeType;
use crate::numeric::{at_least_one, crossing};
use crate::range::{HOUR, Result, YEAR, require};

const STEPS: i32 = 2000;
/// Where the integral starts. The time before it is negligible.
const FIRST_MISLED_WRITES: f64 = 1e-6;
/// A longer time is reported as never.
const FOREVER: f64 = 1e100;

impl Model {
    /// The mean time until the first edge is half-corrupted, or `None` for never.
    pub fn time_to_half_corruption(&self, delta: f64) -> Result<Option<f64>> {
        check_delta(delta)?;
        let rate: f64 = self.0.edges.iter().map(|edges| self.conflict_rate(edges, delta)).sum();
        Ok(Some(rate.recip()).filter(|time| *time < FOREVER))
    }

    /// The mean time until the graph is useless, or `None` for never.
    pub fn time_to_corruption(&self, delta: f64) -> Result<Option<f64>> {
        let spreads = self.0.reads / (self.0.reads + 2.0);
        let first = self.time_to_half_corruption(delta)?;
        Ok(first.map(|first| first / spreads + self.time_to_spread(delta, first)))
    }

    /// The least Δ with which the graph lasts this long on average.
    pub fn least_delta(&self, lifetime: f64) -> Result<f64> {
        require!(
            (1.0..=1e9 * YEAR).contains(&lifetime),
            "the lifetime must be from a second to a billion years"
        );
        let surplus = |delta: f64| {
            let time = self.time_to_corruption(delta.min(HOUR)).ok().flatten();
            (time.unwrap_or(FOREVER) / lifetime).ln()
        };
        if surplus(0.0) >= 0.0 {
            return Ok(0.0);
        }
        require!(
            surplus(HOUR) >= 0.0,
            "the hop is too long: no Δ up to an hour gives that lifetime"
        );
        Ok(crossing(self.0.hop * 1e-6, HOUR, surplus).min(HOUR))
    }

    /// Half-corruptions per second in a clean graph (5.7).
    fn conflict_rate(&self, edges: &EdgeType, delta: f64) -> f64 {
        self.0.arrivals * edges.share * self.0.distributed * self.conflict(edges, delta)
    }

    /// From one half-corrupted edge, which is shared among the types by their chance to have it.
    fn time_to_spread(&self, delta: f64, time_to_first: f64) -> f64 {
        let types = &self.0.edges;
        // For each type, the half-corrupted share of the distributed edges that are not corrupted.
        let mut halves = Vec::from_iter(types.iter().map(|edges| {
            let distributed = self.0.distributed * edges.count as f64;
            (self.conflict_rate(edges, delta) * time_to_first / distributed).min(1.0)
        }));
        let growth =
            (self.fatal_misled_writes() / FIRST_MISLED_WRITES).powf(1.0 / f64::from(STEPS));
        let mut time = 0.0;
        for step in 0..STEPS {
            let before = FIRST_MISLED_WRITES * growth.powi(step);
            let wrong_reads = types.iter().zip(&halves).map(|(edges, half)| {
                let corrupted = corrupted_share(edges, before * growth.sqrt());
                edges.share * (corrupted + (1.0 - corrupted) * self.0.distributed * half / 2.0) // 5.2
            });
            let misled = self.misled(wrong_reads.sum());
            let duration = before * (growth - 1.0) / (self.0.arrivals * misled);
            for (edges, half) in types.iter().zip(&mut halves) {
                let (breaks, heals) = self.changes_within(duration, edges, delta, misled);
                *half += (1.0 - *half) * breaks - *half * heals;
            }
            time += duration;
        }
        time
    }

    fn fatal_misled_writes(&self) -> f64 {
        crossing(1.0, 1e26, |writes| {
            let counts = self.0.edges.iter().map(|e| e.count as f64 * corrupted_share(e, writes));
            (counts.sum::<f64>() / self.fatal_count()).ln()
        })
    }

    /// The rates at which a clean distributed edge is half-corrupted (5.7), and at which a
    /// half-corrupted one heals (5.8).
    pub(super) fn change_rates(&self, edges: &EdgeType, delta: f64, misled: f64) -> (f64, f64) {
        let conflict = self.conflict(edges, delta);
        let sound_writes = self.writes_per_edge(edges) * (1.0 - misled);
        (sound_writes * conflict * (1.0 - misled), sound_writes * (1.0 - conflict))
    }

    /// The chances that a clean edge is half-corrupted after this time, and that a half-corrupted
    /// one is clean, however often it has changed in between.
    pub(super) fn changes_within(
        &self,
        time: f64,
        edges: &EdgeType,
        delta: f64,
        misled: f64,
    ) -> (f64, f64) {
        let (breaks, heals) = self.change_rates(edges, delta, misled);
        let either = (breaks + heals).max(f64::MIN_POSITIVE);
        let settled = at_least_one(either * time);
        (breaks / either * settled, heals / either * settled)
    }
}

fn corrupted_share(edges: &EdgeType, misled_writes: f64) -> f64 {
    at_least_one(misled_writes * edges.popularity())
}
