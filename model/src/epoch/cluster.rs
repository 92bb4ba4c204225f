//! The nodes of a simulation: which are down, which deal with which, and what a failure rolls back.
//!
//! Every node fails and is repaired on its own, so any number may be down. All these times are
//! exponential, so one clock for the next change of any node is enough.

use petgraph::unionfind::UnionFind;

use super::{Affinity, Commit, Parameters, Simulation};
use crate::dice::Dice;

pub(super) struct Cluster {
    given: Parameters,
    simulation: Simulation,
    /// Its own, so that a seed gives the same failures whatever else is drawn.
    dice: Dice,
    is_up: Vec<bool>,
    until_change: f64,
    /// Since the cycle began.
    failed: Vec<usize>,
    groups: UnionFind<usize>,
}

impl Cluster {
    /// A cluster as it would be found at a random moment.
    pub(super) fn new(given: Parameters, simulation: Simulation, mut dice: Dice) -> Self {
        let down = given.repair_time / (given.repair_time + given.time_between_failures);
        let is_up = Vec::from_iter((0..given.nodes).map(|_| !dice.chance(down)));
        let groups = UnionFind::new(is_up.len());
        let mut cluster =
            Self { given, simulation, dice, is_up, until_change: 0.0, failed: Vec::new(), groups };
        cluster.wind_clock();
        cluster
    }

    pub(super) fn is_up(&self, node: usize) -> bool {
        self.is_up[node]
    }

    pub(super) fn up(&self) -> impl Iterator<Item = usize> {
        (0..self.is_up.len()).filter(|node| self.is_up[*node])
    }

    pub(super) fn until_change(&self) -> f64 {
        self.until_change
    }

    /// Lets time pass, up to the next failure or repair at most. Returns how much is left over.
    pub(super) fn pass(&mut self, time: f64) -> f64 {
        if time < self.until_change {
            self.until_change -= time;
            return 0.0;
        }
        let left = time - self.until_change;
        let node = self.dice.weighted(self.is_up.iter().map(|up| change_rate(&self.given, *up)));
        if self.is_up[node] {
            self.failed.push(node);
        }
        self.is_up[node] ^= true;
        self.wind_clock();
        left
    }

    pub(super) fn pass_all(&mut self, mut time: f64) {
        while time > 0.0 {
            time = self.pass(time);
        }
    }

    fn wind_clock(&mut self) {
        let rate: f64 = self.is_up.iter().map(|up| change_rate(&self.given, *up)).sum();
        self.until_change = self.dice.exponential(rate.recip());
    }

    /// A node's partner, and the share of its crossing transactions that are bound to go there.
    /// The last of an odd number has none.
    pub(super) fn partner(&self, node: usize) -> (usize, f64) {
        match self.simulation.affinity {
            Affinity::Paired(share) if node ^ 1 < self.is_up.len() => (node ^ 1, share),
            _ => (node, 0.0),
        }
    }

    /// The second node of a crossing transaction.
    pub(super) fn choose_remote(&self, node: usize, dice: &mut Dice) -> usize {
        let (partner, share) = self.partner(node);
        if dice.chance(share) { partner } else { other_than(node, self.is_up.len(), dice) }
    }

    pub(super) fn begin_cycle(&mut self) {
        self.failed.clear();
        self.groups = UnionFind::new(self.is_up.len());
    }

    /// Whether a rollback depends on which nodes have dealt with each other.
    pub(super) fn needs_links(&self) -> bool {
        self.simulation.commit == Commit::Multi
    }

    /// Notes an epoch dependency (6.3.1).
    pub(super) fn link(&mut self, node: usize, remote: usize) {
        self.groups.union(node, remote);
    }

    /// The failures in this cycle.
    pub(super) fn failures(&self) -> usize {
        self.failed.len()
    }

    /// Whether this cycle's work on the node commits.
    pub(super) fn commits(&self, node: usize) -> bool {
        self.failed.iter().all(|failed| self.needs_links() && !self.groups.equiv(node, *failed))
    }

    /// The operational commit groups, CG: those with working nodes and without a failed one.
    pub(super) fn committing_groups(&self) -> usize {
        self.up().filter(|node| self.groups.find(*node) == *node && self.commits(*node)).count()
    }
}

fn change_rate(given: &Parameters, is_up: bool) -> f64 {
    if is_up { given.time_between_failures } else { given.repair_time }.recip()
}

/// A random index below `count` that is not `own`.
pub(super) fn other_than(own: usize, count: usize, dice: &mut Dice) -> usize {
    (own + 1 + dice.below(count as u64 - 1) as usize) % count
}
