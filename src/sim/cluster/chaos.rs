//! Runs in which a seed chooses the protocol, the size of the cluster and a row of faults.

use std::collections::BTreeMap;

use rand::prelude::*;

use super::clients::Clients;
use super::oracle::{self, require};
use super::{Cluster, PATIENCE, Weather, seeds};
use crate::replica::Guard;
use crate::replica::stored::Position;
use crate::sim::each_protocol;
use crate::{Config, ErrorKind};

const FAULTS_PER_RUN: usize = 7;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Weather,
    Isolation,
    OneWay,
    Partial,
    Kill,
    PowerCut,
    Blackout,
    Pause,
    SlowDisk,
    SlowStore,
    FailingDisk,
    ClockJump,
    StoppedClock,
    Handover,
    Shutdown,
    Wipe,
    OldCopy,
    Removal,
    Newcomer,
}

const FAULTS: [Fault; 22] = {
    use Fault::*;
    [
        Weather,
        Weather,
        Isolation,
        Isolation,
        OneWay,
        Partial,
        Kill,
        PowerCut,
        PowerCut,
        Blackout,
        Pause,
        SlowDisk,
        SlowStore,
        FailingDisk,
        ClockJump,
        StoppedClock,
        Handover,
        Shutdown,
        Wipe,
        OldCopy,
        Removal,
        Newcomer,
    ]
};

struct Run {
    cluster: Cluster,
    clients: Clients,
    /// Every entry that some node has applied.
    applied: BTreeMap<u64, Position>,
    /// A folder has been lost, and its node is not back yet. One more loss would be beyond Raft.
    is_fragile: bool,
    tally: Tally,
}

#[derive(Debug, Default)]
struct Tally {
    faults: BTreeMap<Fault, usize>,
    commits: usize,
    unknown_outcomes: usize,
    terms: u64,
}

impl Run {
    fn new(seed: u64, omitted: Option<Guard>) -> Self {
        let mut random = SmallRng::seed_from_u64(!seed);
        let protocols = Vec::from_iter(each_protocol());
        let config = Config {
            checkpoint_log_bytes: *[2000, 8000, 1 << 20].choose(&mut random).unwrap(),
            watch_history_bytes: *[0, 4000, 1 << 20].choose(&mut random).unwrap(),
            ..protocols[seed as usize % protocols.len()].clone()
        };
        let cluster =
            Cluster::with(*[3, 3, 3, 3, 5, 2].choose(&mut random).unwrap(), &config, seed, omitted);
        let (clients, applied, tally) = Default::default();
        Self { cluster, clients, applied, is_fragile: false, tally }
    }

    fn beat(&mut self, load: f64) -> Result<(), String> {
        self.clients.act(&mut self.cluster, load);
        self.cluster.beat();
        for process in self.cluster.hosts.iter().filter_map(|host| host.process.as_ref()) {
            let position = process.parts.log.applied().position;
            let known = *self.applied.entry(position.index).or_insert(position);
            require!(known == position, "one node has applied {known:?}, and another {position:?}");
        }
        Ok(())
    }

    fn pass(&mut self, beats: std::ops::Range<u64>) -> Result<(), String> {
        (0..self.cluster.random.random_range(beats)).try_for_each(|_| self.beat(0.3))
    }

    /// Mends everything, and waits until the cluster is whole.
    fn heal(&mut self, load: f64) -> Result<(), String> {
        (self.cluster.weather, self.cluster.cuts) = Default::default();
        for _ in 0..PATIENCE {
            self.revive()?;
            if self.cluster.is_healthy() {
                self.is_fragile = false;
                return Ok(());
            }
            self.beat(load)?;
        }
        Err(format!("the cluster does not recover: {}", self.cluster.describe()))
    }

    /// Does what an operator would for the nodes that are down, broken or turned away.
    fn revive(&mut self) -> Result<(), String> {
        let cluster = &mut self.cluster;
        for number in 0..cluster.hosts.len() {
            let host = &cluster.hosts[number];
            host.disk.fail(0, 0);
            let outage =
                host.process.as_ref().map(|it| it.node.lock().status().outage.unwrap_or_default());
            match outage.as_deref() {
                Some(why) if why.contains("removed") => {
                    // A node that does not know of the removal for good may need its vote.
                    let id = cluster.process(number).node.lock().id();
                    let knows = |it: &super::Process| {
                        it.node.lock().has_saved_removal_of(id)
                            || it
                                .node
                                .lock()
                                .status()
                                .outage
                                .is_some_and(|it| it.contains("removed"))
                    };
                    if cluster.hosts.iter().all(|it| it.process.as_ref().is_some_and(knows)) {
                        cluster.wipe(number);
                    }
                }
                Some(why) if !why.contains("stopped") && !why.contains("refuses") => {}
                _ => {
                    cluster.hosts[number].kill();
                    cluster
                        .start(number)
                        .map_err(|error| format!("{number} does not start: {error}"))?;
                }
            }
        }
        Ok(())
    }

    /// The leader as often as any of the others.
    fn victim(&mut self) -> usize {
        let (leader, random) = (self.cluster.leader(), &mut self.cluster.random);
        leader
            .filter(|_| random.random())
            .unwrap_or_else(|| random.random_range(0..self.cluster.hosts.len()))
    }

    /// Lets the disk fail at one of its next operations, so that the power goes in mid-write.
    fn cut_power(&mut self, hosts: &[usize]) -> Result<(), String> {
        for &host in hosts {
            self.cluster.hosts[host].disk.fail(self.cluster.random.random_range(0..6), u64::MAX);
        }
        self.pass(1..5)?;
        hosts.iter().for_each(|host| self.cluster.hosts[*host].cut_power(&mut self.cluster.random));
        Ok(())
    }

    fn inflict(&mut self, fault: Fault) -> Result<(), String> {
        if matches!(fault, Fault::Wipe | Fault::OldCopy | Fault::Removal | Fault::Newcomer) {
            self.heal(0.3)?;
        }
        let (victim, cluster) = (self.victim(), &mut self.cluster);
        let (hosts, until) =
            (cluster.hosts.len(), cluster.beats + cluster.random.random_range(5..130));
        let random = &mut cluster.random;
        match fault {
            Fault::Weather => {
                let mut some =
                    |most: f64| if random.random() { random.random_range(0.0..most) } else { 0.0 };
                let (loss, repeats, late, sloth) = (some(0.3), some(0.3), some(0.5), some(0.6));
                let lateness = (late, *[3, 20, 150].choose(random).unwrap());
                cluster.weather = Weather { loss, repeats, lateness, sloth };
            }
            Fault::Isolation => cluster.isolate(victim),
            Fault::OneWay => {
                let is_deaf = random.random();
                cluster
                    .cuts
                    .extend((0..hosts).map(|it| if is_deaf { (it, victim) } else { (victim, it) }));
            }
            Fault::Partial => {
                let pairs = (0..hosts).flat_map(|from| (0..hosts).map(move |to| (from, to)));
                cluster.cuts = pairs.filter(|_| random.random_bool(0.35)).collect();
            }
            Fault::Pause => cluster.hosts[victim].paused_until = until,
            Fault::SlowDisk => cluster.hosts[victim].disk_stuck_until = until,
            Fault::SlowStore => cluster.hosts[victim].store_stuck_until = until,
            Fault::ClockJump => {
                let jump = random.random_range(-100_000_000..100_000_000);
                cluster.hosts[victim].process.iter().for_each(|it| *it.sim.clock.2.lock() = jump);
            }
            // A leader goes on believing that it leads, while the others elect the next. It has only
            // reads to answer, since a write that cannot settle would hold those up.
            Fault::StoppedClock => {
                (0..20).try_for_each(|_| self.beat(0.0))?;
                let cluster = &mut self.cluster;
                cluster.hosts[victim].ticks_stop_until = cluster.beats + 90;
                cluster.isolate(victim);
                self.pass(50..80)?;
            }
            Fault::Handover => {
                let name = format!("n{}", random.random_range(0..hosts));
                cluster
                    .leader()
                    .map(|leader| cluster.process(leader).node.lock().hand_over_to(&name));
            }
            // Any of these could tear a tail, or make a node forget whom it has heard.
            _ if self.is_fragile => return Ok(()),
            Fault::Kill => cluster.hosts[victim].kill(),
            Fault::PowerCut => self.cut_power(&[victim])?,
            Fault::Blackout => self.cut_power(&Vec::from_iter(0..hosts))?,
            Fault::FailingDisk => cluster.hosts[victim]
                .disk
                .fail(random.random_range(0..20), random.random_range(1..4)),
            Fault::Shutdown => self.shut_down(victim)?,
            Fault::Newcomer if hosts < 5 => _ = cluster.add_host(),
            Fault::Removal => self.remove(victim)?,
            Fault::Wipe if hosts > 2 => {
                cluster.wipe(victim);
                self.is_fragile = true;
            }
            Fault::OldCopy if hosts > 2 => self.put_back_old_copy(victim)?,
            Fault::Newcomer | Fault::Wipe | Fault::OldCopy => return Ok(()),
        }
        *self.tally.faults.entry(fault).or_default() += 1;
        Ok(())
    }

    fn shut_down(&mut self, host: usize) -> Result<(), String> {
        let Some(node) = self.cluster.hosts[host].process.as_ref().map(|it| it.node.clone()) else {
            return Ok(());
        };
        node.lock().leave();
        for _ in 0..60 {
            if !node.lock().has_left() {
                self.beat(0.3)?;
            }
        }
        node.lock().stop();
        self.cluster.process(host).writer.flush();
        self.cluster.hosts[host].kill();
        Ok(())
    }

    /// The removal may or may not have happened when this returns.
    fn remove(&mut self, host: usize) -> Result<(), String> {
        let id = self.cluster.process(host).node.lock().id();
        for _ in 0..self.cluster.random.random_range(1..12) {
            let outcome = self
                .cluster
                .leader()
                .map(|it| self.cluster.process(it).node.lock().pursue_removal(id));
            if outcome
                .is_some_and(|it| it.is_err_and(|it| it.kind() == ErrorKind::FailedPrecondition))
            {
                break;
            }
            self.beat(0.5)?;
        }
        Ok(())
    }

    /// The copy is older than what every other node has heard, or nobody could tell.
    fn put_back_old_copy(&mut self, host: usize) -> Result<(), String> {
        let copy = self.cluster.hosts[host].disk.after_kill();
        for other in &mut self.cluster.hosts {
            (other.paused_until, other.disk_stuck_until) = (0, 0);
        }
        let operations = copy.operations();
        self.pass(10..20)?;
        let has_changed = self.cluster.hosts[host].disk.operations() > operations + 4;
        self.pass(6..7)?;
        if has_changed && self.cluster.is_healthy() {
            self.cluster.hosts[host].disk = copy;
            self.cluster.restart(host);
            self.is_fragile = true;
        }
        Ok(())
    }

    fn play(mut self) -> Result<Tally, String> {
        for _ in 0..FAULTS_PER_RUN {
            self.pass(3..25)?;
            let fault = *FAULTS.choose(&mut self.cluster.random).unwrap();
            self.inflict(fault)?;
            self.pass(1..50)?;
            if self.cluster.random.random_bool(0.6) {
                self.cluster.cuts.clear();
                self.revive()?;
            }
        }
        self.finish()
    }

    fn finish(mut self) -> Result<Tally, String> {
        for host in &mut self.cluster.hosts {
            (host.paused_until, host.disk_stuck_until, host.store_stuck_until) = (0, 0, 0);
            host.ticks_stop_until = 0;
        }
        // Until late packets have arrived, short-lived keys have expired, and the watch has caught up.
        let mut calm = 0;
        for _ in 0..PATIENCE {
            self.heal(0.0)?;
            let entries = self.applied.len();
            self.beat(0.0)?;
            let is_calm =
                self.clients.is_idle() && self.cluster.is_level() && self.applied.len() == entries;
            calm = if is_calm { calm + 1 } else { 0 };
            if calm > 16 && self.cluster.in_flight.iter().all(|it| it.0 <= self.cluster.turns + 1) {
                return self.judge();
            }
        }
        Err(format!("the cluster does not come to rest: {}", self.cluster.describe()))
    }

    fn judge(mut self) -> Result<Tally, String> {
        let contents = |process: &super::Process| {
            let state = process.sim.state();
            let expiries = Vec::from_iter(state.values().map(|value| value.expires()));
            (state, process.sim.rules(), expiries)
        };
        let leader = self.cluster.leader().unwrap();
        self.tally.terms = self.cluster.process(leader).node.lock().status().term;
        let (state, rules, expiries) = contents(self.cluster.process(leader));
        self.tally.commits = oracle::check(&self.clients, &state, &rules)?;
        let is_unknown = |it: &&super::clients::Attempt| it.fate == super::clients::Fate::Unknown;
        self.tally.unknown_outcomes = self.clients.history.iter().filter(is_unknown).count();
        for host in 0..self.cluster.hosts.len() {
            let sim = &mut self.cluster.process(host).sim;
            sim.reconnect();
            sim.collect();
            (0..4).for_each(|_| _ = self.cluster.process(host).applier.step());
            let status = self.cluster.process(host).parts.engine.status();
            require!(status.keys == state.len() as u64, "node {host} counts {} keys", status.keys);
            for when in ["at the end", "after a power cut"] {
                let (theirs, their_rules, their_expiries) = contents(self.cluster.process(host));
                require!(
                    theirs == state,
                    "{when}, node {host} has {theirs:?}, and the leader {state:?}"
                );
                require!(
                    their_rules == rules && their_expiries == expiries,
                    "{when}, node {host} differs"
                );
                self.cluster.hosts[host].cut_power(&mut self.cluster.random);
                self.cluster.start(host).map_err(|error| error.to_string())?;
            }
        }
        Ok(self.tally)
    }
}

fn play(seed: u64, omitted: Option<Guard>) -> Result<Tally, String> {
    seeds::caught(|| Run::new(seed, omitted).play())
}

#[test]
fn no_row_of_faults_loses_repeats_or_misorders_a_commit() {
    let tallies = seeds::play_all(200, |seed| play(seed, None));
    let (runs, mut total) = (tallies.len(), Tally::default());
    for tally in tallies {
        for (fault, count) in tally.faults {
            *total.faults.entry(fault).or_default() += count;
        }
        total.commits += tally.commits;
        total.unknown_outcomes += tally.unknown_outcomes;
        total.terms += tally.terms;
    }
    println!("{runs} runs: {total:?}");
    assert!(
        runs < 100
            || total.commits > 20 * runs
                && total.unknown_outcomes > runs
                && total.faults.len() == 19
    );
}

#[test]
fn the_runs_fail_without_the_read_index_the_term_fence_or_the_roll_back() {
    let symptoms = [
        (Guard::ReadIndex, "was acknowledged, and missed it"),
        (Guard::TermFence, "was acknowledged, and is lost"),
        (Guard::RollBack, "writers have added"),
    ];
    for (guard, symptom) in symptoms {
        let failures = (0..1000).filter_map(|seed| Some((seed, play(seed, Some(guard)).err()?)));
        let found = failures.into_iter().find(|(_, why)| why.contains(symptom));
        let (seed, why) = found.unwrap_or_else(|| panic!("nothing misses {guard:?}"));
        println!("without {guard:?}, seed {seed}: {}", why.lines().next().unwrap_or_default());
        assert!(play(seed, None).is_ok(), "seed {seed} fails with {guard:?} too");
    }
}
