//! A simulation of the queue, one transaction at a time, for the mean response time (6.4).
//!
//! Transactions arrive at random and go, oldest first, to the node that is free first. They leave
//! when their cycle commits. Those that are rolled back return to the queue, and those that find
//! their second node down leave uncounted.
//!
//! A response takes milliseconds, and failures are minutes apart. So in place of one very long run
//! there are several short *windows*, each on the cluster as it is at a random moment. The first
//! part of a window fills the queue and is not measured. Failures and repairs go on within a
//! window, and take effect when their cycle ends.

use std::collections::VecDeque;

use super::cluster::Cluster;
use super::{Model, Parameters, Simulation};
use crate::agenda::Agenda;
use crate::dice::Dice;
use crate::range::{Result, require};

const WINDOWS: usize = 16;
const ARRIVALS_PER_WINDOW: f64 = 15_000.0;
const FEWEST_CYCLES: f64 = 4.0;
const MOST_NODE_CYCLES: f64 = 500_000.0;
const MOST_ARRIVALS_PER_CYCLE: f64 = 200_000.0;
const FEWEST_RESPONSES: u64 = 100;

impl Model {
    /// The mean time from a transaction's arrival to its commit. The `throughput` is what
    /// [`Self::simulate_throughput`] has measured, since a short window cannot tell whether the
    /// queue is stable.
    pub fn simulate_response_time(
        &self,
        epoch: f64,
        simulation: Simulation,
        throughput: f64,
    ) -> Result<f64> {
        self.check_simulation(epoch, &simulation)?;
        let Parameters { arrivals, commit_time, service_time, .. } = self.0;
        require!(
            arrivals < throughput,
            "the simulated queue is unstable: the arrivals are {arrivals} per second, and the \
             nodes can commit {throughput:.0}"
        );
        let per_cycle =
            arrivals * (epoch + commit_time + f64::from(simulation.drain) * service_time);
        require!(
            per_cycle <= MOST_ARRIVALS_PER_CYCLE,
            "a cycle has {per_cycle:.0} arrivals, which are too many to simulate one by one"
        );
        let cycles = (ARRIVALS_PER_WINDOW / per_cycle)
            .clamp(FEWEST_CYCLES, MOST_NODE_CYCLES / self.nodes()) as usize;

        let mut dice = Dice::new(simulation.seed);
        let (mut waited, mut responses) = (0.0, 0);
        for _ in 0..WINDOWS {
            let mut window = Window::new(self.0, epoch, simulation, dice.split());
            (0..cycles / 4).for_each(|_| window.play_cycle());
            (window.waited, window.responses) = (0.0, 0);
            (0..cycles).for_each(|_| window.play_cycle());
            waited += window.waited;
            responses += window.responses;
        }
        require!(responses >= FEWEST_RESPONSES, "the arrivals are too rare to simulate the queue");
        Ok(waited / responses as f64)
    }
}

struct Window {
    given: Parameters,
    epoch: f64,
    drain: bool,
    cluster: Cluster,
    dice: Dice,
    now: f64,
    /// The arrival times of those that have had a turn and need another. They are the queue's head.
    returned: VecDeque<f64>,
    /// The first that has had no turn. The rest of the queue is drawn when it is needed.
    next_arrival: f64,
    waited: f64,
    responses: u64,
}

impl Window {
    fn new(given: Parameters, epoch: f64, simulation: Simulation, mut dice: Dice) -> Self {
        Self {
            given,
            epoch,
            drain: simulation.drain,
            cluster: Cluster::new(given, simulation, dice.split()),
            next_arrival: dice.exponential(given.arrivals.recip()),
            dice,
            now: 0.0,
            returned: VecDeque::new(),
            waited: 0.0,
            responses: 0,
        }
    }

    fn play_cycle(&mut self) {
        self.cluster.begin_cycle();
        let (done, work_time) = self.work();
        let cycle = work_time + self.dice.exponential(self.given.commit_time);
        self.cluster.pass_all(cycle);
        self.now += cycle;
        for (node, arrival) in done.into_iter().rev() {
            if self.cluster.commits(node) {
                self.waited += self.now - arrival;
                self.responses += 1;
            } else {
                self.returned.push_front(arrival);
            }
        }
    }

    /// Plays an epoch. Returns the node and the arrival time of each transaction that it
    /// completes, and how long it takes.
    fn work(&mut self) -> (Vec<(usize, f64)>, f64) {
        let mut free_nodes = Agenda::new();
        self.cluster.up().for_each(|node| free_nodes.after(0.0, node));
        let (mut done, mut unfinished, mut work_time) = (Vec::new(), Vec::new(), self.epoch);
        while let Some(node) = free_nodes.advance() {
            let arrival = self.returned.front().copied().unwrap_or(self.next_arrival);
            let start = free_nodes.now().max(arrival - self.now);
            if start >= self.epoch {
                break;
            }
            if self.returned.pop_front().is_none() {
                self.next_arrival += self.dice.exponential(self.given.arrivals.recip());
            }
            let finish = start + self.dice.exponential(self.given.service_time);
            free_nodes.after(finish - free_nodes.now(), node);
            if finish > self.epoch && !self.drain {
                // The rest of an exponential time is as long as a new one.
                unfinished.push(arrival);
                continue;
            }
            work_time = work_time.max(finish);
            if self.reaches_its_nodes(node) {
                done.push((node, arrival));
            }
        }
        unfinished.into_iter().rev().for_each(|arrival| self.returned.push_front(arrival));
        (done, work_time)
    }

    fn reaches_its_nodes(&mut self, node: usize) -> bool {
        if !self.dice.chance(self.given.crossing) {
            return true;
        }
        let remote = self.cluster.choose_remote(node, &mut self.dice);
        if self.cluster.is_up(remote) {
            self.cluster.link(node, remote);
        }
        self.cluster.is_up(remote)
    }
}
