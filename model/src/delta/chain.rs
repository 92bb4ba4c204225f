//! A simulation of the Markov chain of 5.2.3, from a clean graph to a useless one.
//!
//! While few edges are corrupted, chance decides what happens, and every change of an edge is one
//! step (Gillespie's method). A step takes its mean time, which leaves the mean of the total as it
//! is and makes it vary less. A billion steps would be too many, so later the simulation *leaps*
//! (tau-leaping): it holds the rates still while the corrupted edges grow by a fiftieth, and draws
//! how many edges of each kind have changed.

use super::Model;
use crate::dice::Dice;
use crate::edges::EdgeType;
use crate::numeric::at_least_one;
use crate::range::{Result, require};

const RUNS: u32 = 200;
const LEAP_FROM: u64 = 200;
const LEAP_GROWTH: f64 = 0.02;
/// Steps times types. No run starts after half of this is spent.
const MOST_WORK: usize = 20_000_000;

impl Model {
    /// The mean of the time until the graph is useless over many runs, or `None` for never.
    pub fn simulate_time_to_corruption(&self, delta: f64, seed: u64) -> Result<Option<f64>> {
        if self.time_to_half_corruption(delta)?.is_none() {
            return Ok(None);
        }
        let mut dice = Dice::new(seed);
        let (mut time, mut runs, mut work) = (0.0, 0, 0);
        while runs < RUNS && work < MOST_WORK / 2 {
            let mut graph = Graph::clean(self, delta);
            while graph.missing() > 0.0 {
                time += match graph.corrupted {
                    ..LEAP_FROM => graph.step(&mut dice),
                    _ => graph.leap(&mut dice),
                };
                work += graph.counts.len();
                require!(work < MOST_WORK, "the edges are half-corrupted too often to simulate");
            }
            runs += 1;
        }
        Ok(Some(time / f64::from(runs)))
    }
}

/// The edges of one type that are not corrupted.
#[derive(Clone, Copy)]
struct Counts {
    edges: EdgeType,
    local: u64,
    clean: u64,
    half: u64,
}

impl Counts {
    fn sound(&self) -> u64 {
        self.local + self.clean + self.half
    }
}

struct Graph<'a> {
    model: &'a Model,
    delta: f64,
    counts: Vec<Counts>,
    corrupted: u64,
}

impl<'a> Graph<'a> {
    fn clean(model: &'a Model, delta: f64) -> Self {
        let counts = model.0.edges.iter().map(|edges| {
            let clean = ((model.0.distributed * edges.count as f64).round() as u64).max(1);
            Counts { edges: *edges, local: edges.count - clean, clean, half: 0 }
        });
        Self { model, delta, counts: counts.collect(), corrupted: 0 }
    }

    /// How many more corrupted edges make the graph useless.
    fn missing(&self) -> f64 {
        self.model.fatal_count().ceil() - self.corrupted as f64
    }

    /// The chance that a transaction reads something wrong (5.2 and 5.4).
    fn misled(&self) -> f64 {
        let wrong_reads = self.counts.iter().map(|counts| {
            let corrupted = (counts.edges.count - counts.sound()) as f64;
            counts.edges.popularity() * (corrupted + counts.half as f64 / 2.0)
        });
        self.model.misled(wrong_reads.sum())
    }

    /// Changes one edge. Returns the time that has passed.
    fn step(&mut self, dice: &mut Dice) -> f64 {
        let misled = self.misled();
        let rates =
            Vec::from_iter(self.counts.iter().map(|Counts { edges, local, clean, half }| {
                let (breaks, heals) = self.model.change_rates(edges, self.delta, misled);
                let corrupts = self.model.writes_per_edge(edges) * misled;
                [
                    (clean, breaks),
                    (half, heals),
                    (local, corrupts),
                    (clean, corrupts),
                    (half, corrupts),
                ]
                .map(|(count, rate)| *count as f64 * rate)
            }));
        let chosen = dice.weighted(rates.as_flattened().iter().copied());
        let Counts { local, clean, half, .. } = &mut self.counts[chosen / 5];
        let (from, to) = match chosen % 5 {
            0 => (clean, half),
            1 => (half, clean),
            2 => (local, &mut self.corrupted),
            3 => (clean, &mut self.corrupted),
            _ => (half, &mut self.corrupted),
        };
        *from -= 1;
        *to += 1;
        rates.as_flattened().iter().sum::<f64>().recip()
    }

    /// Changes many edges. Returns the time that has passed.
    fn leap(&mut self, dice: &mut Dice) -> f64 {
        let (model, misled) = (self.model, self.misled());
        let corrupts = |counts: &Counts| model.writes_per_edge(&counts.edges) * misled;
        let rate: f64 = self.counts.iter().map(|c| c.sound() as f64 * corrupts(c)).sum();
        let time = (LEAP_GROWTH * self.corrupted as f64).min(self.missing()) / rate;
        for counts in self.counts.iter_mut().filter(|counts| counts.sound() > 0) {
            let hit = at_least_one(corrupts(counts) * time);
            for count in [&mut counts.local, &mut counts.clean, &mut counts.half] {
                let lost = dice.binomial(*count, hit);
                *count -= lost;
                self.corrupted += lost;
            }
            let (breaks, heals) = model.changes_within(time, &counts.edges, self.delta, misled);
            let broken = dice.binomial(counts.clean, breaks);
            let healed = dice.binomial(counts.half, heals);
            counts.clean = counts.clean + healed - broken;
            counts.half = counts.half + broken - healed;
        }
        time
    }
}
