//! A simulation of nodes that are never idle, for throughput, losses and commit groups (6.4).
//!
//! Weeks must pass to see enough failures, and they hold billions of transactions. Two shortcuts
//! make that cheap:
//!
//! 1. While no node fails or returns, a node's completions are a Poisson stream. So their number,
//!    for each kind of transaction, is one draw.
//! 2. A run of cycles in which no node fails or returns is one step, whose commit times are drawn
//!    as a sum. It stops a safe distance before the next change, and is drawn again in the very
//!    rare case that it overshoots. The cycle that holds the change is played in full, with the
//!    links that each node makes.
//!
//! Unlike the formulas, it lets several nodes be down, notices a failure only when the cycle ends,
//! and spends a service time on a transaction that finds its second node down.

use super::cluster::{Cluster, other_than};
use super::{Model, Parameters, Simulation};
use crate::dice::Dice;
use crate::range::Result;

const FAILURES: usize = 3000;
/// Large clusters get fewer failures, since each costs more.
const NODES_TIMES_FAILURES: usize = 64 * FAILURES;
/// This many random links from every node join all nodes, so further ones are not drawn.
const ENOUGH_LINKS: f64 = 16.0;
/// The safe distance, in standard deviations of the length of the run.
const MARGIN: f64 = 8.0;
/// In cycles. With many more, the safe distance would be lost in rounding.
const LONGEST_STEP: f64 = 1e14;

/// What a simulation of busy nodes has measured.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Measured {
    /// Commits per second.
    pub throughput: f64,
    /// Transactions per second whose second node was down.
    pub dropped: f64,
    /// Transactions per second that were rolled back.
    pub rolled_back: f64,
    /// The mean number of commit groups that commit in a cycle with a failure.
    pub commit_groups: f64,
}

impl Model {
    /// Runs busy nodes through some thousands of failures.
    pub fn simulate_throughput(&self, epoch: f64, simulation: Simulation) -> Result<Measured> {
        self.check_simulation(epoch, &simulation)?;
        let mut dice = Dice::new(simulation.seed);
        let cluster = Cluster::new(self.0, simulation, dice.split());
        let (given, drain, totals) = (self.0, simulation.drain, Totals::default());
        let mut run = Run { given, epoch, drain, cluster, dice, totals };
        while run.totals.failures < FAILURES.min(NODES_TIMES_FAILURES / given.nodes as usize) {
            let pause = run.skip_quiet_cycles();
            run.play_cycle(pause);
        }
        let Totals { time, committed, dropped, rolled_back, groups, failed_cycles, .. } =
            run.totals;
        Ok(Measured {
            throughput: committed / time,
            dropped: dropped / time,
            rolled_back: rolled_back / time,
            commit_groups: groups as f64 / failed_cycles as f64,
        })
    }
}

#[derive(Default)]
struct Totals {
    time: f64,
    committed: f64,
    dropped: f64,
    rolled_back: f64,
    failures: usize,
    failed_cycles: usize,
    groups: usize,
}

struct Run {
    given: Parameters,
    epoch: f64,
    drain: bool,
    cluster: Cluster,
    dice: Dice,
    totals: Totals,
}

/// The shares of a node's transactions, by where they go.
struct Mix {
    local: f64,
    to_partner: f64,
    to_any: f64,
    dropped: f64,
}

impl Run {
    /// Goes up to the next cycle in which a node fails or returns. Returns that cycle's pause.
    fn skip_quiet_cycles(&mut self) -> f64 {
        let up = self.cluster.up().count();
        let cycle = self.epoch + self.pause_steps(up).sum::<f64>();
        let deviation = self.pause_steps(up).map(|mean| mean * mean).sum::<f64>().sqrt();
        let mut skipped = 0.0;
        let last_pause = loop {
            let room = self.cluster.until_change();
            let safe = (room - MARGIN * deviation * (room / cycle).sqrt()) / cycle;
            let cycles = safe.floor().clamp(1.0, LONGEST_STEP);
            let steps = self.pause_steps(up);
            let pauses: f64 = steps.map(|mean| self.dice.exponentials(cycles, mean)).sum();
            let time = cycles * self.epoch + pauses;
            if time < room {
                self.cluster.pass(time);
                self.totals.time += time;
                skipped += cycles;
            } else if cycles == 1.0 {
                break pauses;
            }
        };
        let started = skipped * self.started_per_epoch();
        let dropped: f64 = self.cluster.up().map(|node| self.mix(node, up).dropped).sum();
        self.totals.committed += self.dice.poisson(started * (up as f64 - dropped));
        self.totals.dropped += self.dice.poisson(started * dropped);
        last_pause
    }

    fn play_cycle(&mut self, pause: f64) {
        self.cluster.begin_cycle();
        let mut done = vec![0.0; self.given.nodes as usize];
        let mut left = self.epoch;
        while left > 0.0 {
            let stretch = left.min(self.cluster.until_change());
            self.work(self.started_per_epoch() * stretch / self.epoch, &mut done);
            left = self.cluster.pass(left);
        }
        self.cluster.pass_all(pause);

        let totals = &mut self.totals;
        totals.time += self.epoch + pause;
        for (node, count) in done.into_iter().enumerate() {
            match self.cluster.commits(node) {
                true => totals.committed += count,
                false => totals.rolled_back += count,
            }
        }
        if self.cluster.failures() > 0 {
            totals.failures += self.cluster.failures();
            totals.failed_cycles += 1;
            totals.groups += self.cluster.committing_groups();
        }
    }

    /// Lets each node that is up run `mean` transactions on average, and adds them to `done`.
    fn work(&mut self, mean: f64, done: &mut [f64]) {
        let up = Vec::from_iter(self.cluster.up());
        let mut dropped = 0.0;
        for (place, node) in up.iter().copied().enumerate() {
            let mix = self.mix(node, up.len());
            dropped += mix.dropped;
            if !self.cluster.needs_links() {
                done[node] += self.dice.poisson(mean * (1.0 - mix.dropped));
                continue;
            }
            let [local, to_partner, to_any] = [mix.local, mix.to_partner, mix.to_any]
                .map(|share| self.dice.poisson(mean * share));
            done[node] += local + to_partner + to_any;
            if to_partner > 0.0 {
                self.cluster.link(node, self.cluster.partner(node).0);
            }
            for _ in 0..to_any.min(ENOUGH_LINKS) as usize {
                self.cluster.link(node, up[other_than(place, up.len(), &mut self.dice)]);
            }
        }
        self.totals.dropped += self.dice.poisson(mean * dropped);
    }

    fn mix(&self, node: usize, up: usize) -> Mix {
        let crossing = self.given.crossing;
        let (partner, share) = self.cluster.partner(node);
        let to_partner = if self.cluster.is_up(partner) { share } else { 0.0 };
        let others_up = (up - 1) as f64 / f64::from(self.given.nodes - 1);
        Mix {
            local: 1.0 - crossing,
            to_partner: crossing * to_partner,
            to_any: crossing * (1.0 - share) * others_up,
            dropped: crossing * (share - to_partner + (1.0 - share) * (1.0 - others_up)),
        }
    }

    /// By one node. A drain completes one more, which is counted with the stream.
    fn started_per_epoch(&self) -> f64 {
        self.epoch / self.given.service_time + f64::from(self.drain)
    }

    /// The means of the exponential times that make up the *pause* between two epochs. In a drain
    /// they go from one completion to the next, while fewer and fewer nodes are running.
    fn pause_steps(&self, up: usize) -> impl Iterator<Item = f64> + use<> {
        let Parameters { service_time, commit_time, .. } = self.given;
        let draining = 1..=if self.drain { up } else { 0 };
        draining.map(move |running| service_time / running as f64).chain([commit_time])
    }
}
