//! The approximate model of 5.4.2.
//!
//! The chance of a collision follows from the hop alone. The share α that goes to the arbiter
//! depends on how long updates stay uncommitted, and that depends on α, so it is found by iteration
//! from zero (5.31). If the iteration drives the load to 1, the arbiter is saturated. The share β
//! that the arbiter aborts is a second fixed point.

use super::{Model, Outcome};
use crate::OutOfRange;
use crate::edges::{self, EdgeType};
use crate::numeric::crossing_within;
use crate::range::{self, MOST_ARRIVALS, Result};

/// Only within a millionth of saturation does an iteration need more.
const MOST_ITERATIONS: usize = 5000;

impl Model {
    /// The outcome at this many transactions per second, unless they saturate the arbiter.
    pub fn outcome(&self, arrivals: f64) -> Result<Outcome> {
        range::arrivals(arrivals)?;
        let traffic = Traffic::new(self, arrivals);
        let arbitrated = traffic.arbitrated().ok_or_else(|| {
            let limit = self.saturation().unwrap_or(arrivals);
            OutOfRange(format!(
                "the arbiter's queue is unstable: the arrivals are {arrivals} per second, and it \
                 saturates at {limit:.0}"
            ))
        })?;
        let collides = self.mean(|updates| 1.0 - traffic.passes.powi(updates)); // 5.17
        Ok(Outcome {
            collision_aborts: arrivals * collides,
            arbiter_aborts: arrivals * (1.0 - collides) * traffic.hit(arbitrated),
            arbitrated,
            load: traffic.load(arbitrated),
            response_time: traffic.run_time + traffic.arbitration_time(arbitrated), // 5.22
        })
    }

    /// The least arrival rate that saturates the arbiter. There is none if transactions have one
    /// update, or if collisions abort most of them first.
    pub fn saturation(&self) -> Option<f64> {
        let is_saturated = |arrivals| Traffic::new(self, arrivals).arbitrated().is_none();
        // It could serve every transaction at the first of these rates.
        let rates = std::iter::successors(Some(self.given.service_time.recip()), |r| Some(r * 1.1));
        let beyond = rates.take_while(|rate| *rate <= MOST_ARRIVALS).find(|r| is_saturated(*r))?;
        let side = |rate| if is_saturated(rate) { 1.0 } else { -1.0 };
        Some(crossing_within(1e-5, beyond / 1.1, beyond, side))
    }

    /// The mean of `value` over transactions. It is called for 1, 2, 3... updates, in that order.
    fn mean(&self, mut value: impl FnMut(i32) -> f64) -> f64 {
        (1..).zip(&self.lengths).map(|(updates, chance)| chance * value(updates)).sum()
    }
}

/// What follows from an arrival rate without any iteration.
struct Traffic<'a> {
    model: &'a Model,
    arrivals: f64,
    /// The chance that an update meets no collision: 1 − u (5.15).
    passes: f64,
    /// Of a transaction, without arbitration: a (5.20).
    run_time: f64,
    /// How long an update stays uncommitted, without arbitration (5.24 and 5.25).
    lifetime: f64,
}

impl<'a> Traffic<'a> {
    fn new(model: &'a Model, arrivals: f64) -> Self {
        let given = &model.given;
        let mut traffic = Self { model, arrivals, passes: 1.0, run_time: 0.0, lifetime: 0.0 };
        traffic.passes = edges::mean(&given.edges, |edges| {
            let rate = traffic.updates_per_edge(edges);
            let meets = rate / (rate + 2.0 / given.hop); // 5.13
            (1.0 - meets) * (1.0 - meets) * (1.0 - meets / 2.0) // 5.14
        });
        // The sums of 5.19 and 5.24. Their closed forms lose all digits when collisions are rare.
        let (mut run_time, mut lifetimes) = (0.0, 0.0);
        for (updates, chance) in (1..).zip(&model.lengths) {
            run_time += given.update_time * traffic.passes.powi(updates - 1);
            lifetimes += run_time;
            traffic.run_time += chance * run_time;
            traffic.lifetime += chance * lifetimes / f64::from(updates);
        }
        traffic
    }

    /// ξᵢ (5.12).
    fn updates_per_edge(&self, edges: &EdgeType) -> f64 {
        self.model.given.updates * self.arrivals * edges.popularity()
    }

    fn load(&self, arbitrated: f64) -> f64 {
        self.arrivals * arbitrated * self.model.given.service_time
    }

    /// The mean over all transactions, also those that do not go: αw (5.21).
    fn arbitration_time(&self, arbitrated: f64) -> f64 {
        arbitrated * self.model.given.service_time / (1.0 - self.load(arbitrated))
    }

    /// α (5.29), or `None` if the arbiter is saturated.
    fn arbitrated(&self) -> Option<f64> {
        fixed_point(|arbitrated| {
            let lifetime = self.lifetime + self.arbitration_time(arbitrated); // 5.25
            let alone = edges::mean(&self.model.given.edges, |edges| {
                (1.0 + self.updates_per_edge(edges) * lifetime).recip() // 5.26
            });
            let (mut all_pass, mut all_alone) = (1.0, 1.0);
            let next = self.model.mean(|updates| {
                (all_pass, all_alone) = (all_pass * self.passes, all_alone * alone);
                if updates == 1 { 0.0 } else { all_pass * (1.0 - all_alone) } // 5.28
            });
            (self.load(next) < 1.0).then_some(next)
        })
    }

    /// β (5.37).
    fn hit(&self, arbitrated: f64) -> f64 {
        if arbitrated == 0.0 {
            return 0.0;
        }
        let (given, single) = (&self.model.given, self.model.lengths[0]);
        let rival_run = (given.updates - single) / (2.0 * (1.0 - single)) * given.update_time;
        // The chance that a rival overtakes after an update, by how many are left with that one.
        let overtaken = Vec::from_iter((1..=self.model.lengths.len()).map(|left| {
            let rest = left as f64 * given.update_time;
            edges::mean(&given.edges, |edges| {
                let rival = (self.updates_per_edge(edges) * arbitrated).recip() + rival_run; // 5.33
                rest / (rival + rest)
            })
        }));
        let hit = fixed_point(|hit| {
            let mut spared = 1.0;
            Some(self.model.mean(|updates| {
                spared *= 1.0 - arbitrated * (1.0 - hit) * overtaken[updates as usize - 1]; // 5.34
                if updates == 1 { 0.0 } else { 1.0 - spared } // 5.36
            }))
        });
        hit.unwrap_or_default()
    }
}

/// Iterates from zero (5.31), until the value settles or `next` has none.
fn fixed_point(next: impl Fn(f64) -> Option<f64>) -> Option<f64> {
    let mut value = 0.0;
    for _ in 0..MOST_ITERATIONS {
        let previous = value;
        value = next(previous)?;
        if (value - previous).abs() <= 1e-9 * value {
            break;
        }
    }
    Some(value)
}
