//! Runs in which a node or a whole shard fails at a chosen step of a commit or of a move.

use std::collections::BTreeMap;
use std::time::Duration;

use rand::prelude::*;

use super::super::clients::{Clients, Fate, ZONES};
use super::super::oracle::{self, require};
use super::super::{PATIENCE, Weather, seeds};
use super::{Cluster, Trap};
use crate::replica::CommitMode;
use crate::shard::Guard;
use crate::sim::State;
use crate::{Blob, Call, Config, Mutation, Request, Response, Tag};

const FAULTS_PER_RUN: usize = 4;
/// Rows that nobody writes, and that only move.
const FILLERS: usize = 9;
/// What may move. The markers stay, since a watch on each shard follows them.
const MOVABLE: [&str; 8] = ["count", "count2", "f", "f4", "m", "r", "r2", "v"];

/// Every message of a commit, of a move and of an epoch.
const STEPS: [&str; 22] = [
    "Open", "Run", "Check", "Pin", "ReadAt", "Give", "Take", "Record", "Validate", "Commit",
    "Finish", "Abort", "Done", "Given", "Taken", "Verified", "Ended", "Report", "Ruling", "Call",
    "Absent", "Resign",
];

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Kill,
    PowerCut,
    Isolation,
    Pause,
    ShardDown,
    ShardCutOff,
    Handover,
    Weather,
}

const FAULTS: [Fault; 8] = {
    use Fault::*;
    [Kill, PowerCut, Isolation, Pause, ShardDown, ShardCutOff, Handover, Weather]
};

#[derive(Debug, Default)]
struct Tally {
    steps: BTreeMap<&'static str, usize>,
    commits: usize,
    unknown_outcomes: usize,
    rolled_back: usize,
    moves: usize,
}

struct Run {
    cluster: Cluster,
    clients: Clients,
    omitted: Option<Guard>,
    /// The step of a move that is under way: its node, the start of that, and its tag.
    moving: Option<(usize, u64, Tag)>,
    tally: Tally,
}

fn filler(number: usize) -> Blob {
    format!("f{number}").as_str().into()
}

impl Run {
    fn new(seed: u64, omitted: Option<Guard>) -> Self {
        let mut random = SmallRng::seed_from_u64(!seed);
        let config = Config {
            checkpoint_log_bytes: *[2000, 8000, 1 << 20].choose(&mut random).unwrap(),
            watch_history_bytes: *[0, 1 << 20].choose(&mut random).unwrap(),
            ..crate::sim::config(["adaptive", "wait-hit", "2pl"][seed as usize % 3])
        };
        let sizes = [(); ZONES].map(|()| *[1, 1, 3].choose(&mut random).unwrap());
        let commit = if random.random_bool(0.3) { CommitMode::Epoch } else { CommitMode::Multi };
        let epoch = random.random_bool(0.2).then_some(Duration::from_millis(120));
        let mut cluster = Cluster::sharded(&sizes, &config, (commit, epoch), seed);
        let fill =
            |it| Mutation::PutExpiring { key: filler(it), value: filler(it), ttl_ms: 1 << 30 };
        cluster.ask(0, Call::AUTOCOMMIT, Request::Write((0..FILLERS).map(fill).collect())).unwrap();
        for zone in 1..ZONES as u32 {
            for name in ["count", "m", "r", "t", "u"] {
                cluster.move_range(&format!("{name}{zone}"), &format!("{name}{}", zone + 1), zone);
            }
        }
        Self {
            cluster,
            clients: Clients::in_zones(),
            omitted,
            moving: None,
            tally: Tally::default(),
        }
    }

    fn beat(&mut self, load: f64) {
        for process in self.cluster.hosts.iter().filter_map(|host| host.process.as_ref()) {
            *process.parts.sharding().omitted.lock() = self.omitted;
        }
        self.clients.act(&mut self.cluster, load);
        self.move_something(load / 3.0);
        self.cluster.beat();
    }

    fn move_something(&mut self, chance: f64) {
        let cluster = &mut self.cluster;
        if let Some((host, start, tag)) = self.moving {
            let host = &mut cluster.hosts[host];
            match host.process.as_mut().filter(|_| host.starts == start).map(|it| it.sim.reply(tag))
            {
                Some(None) => return,
                Some(Some(Ok(Response::Count { count, .. }))) => {
                    self.tally.moves += usize::from(count > 0)
                }
                _ => {}
            }
        }
        self.moving =
            cluster.leader_of(0).filter(|_| cluster.random.random_bool(chance)).map(|leader| {
                let first = *[0, 1, 2, 3, 5, 6].choose(&mut cluster.random).unwrap();
                let (start, end) = (MOVABLE[first].into(), MOVABLE[first + 1].into());
                let step =
                    Request::Move { start, end, to: cluster.random.random_range(0..ZONES as u32) };
                (
                    leader,
                    cluster.hosts[leader].starts,
                    cluster.submit(leader, Call::AUTOCOMMIT, step),
                )
            });
    }

    fn pass(&mut self, beats: std::ops::Range<u64>) {
        (0..self.cluster.random.random_range(beats)).for_each(|_| self.beat(0.5));
    }

    /// Runs until a packet of a random kind passes, and returns the node that was frozen at it.
    fn await_step(&mut self) -> Option<usize> {
        let random = &mut self.cluster.random;
        let step = *STEPS.choose(random).unwrap();
        self.cluster.trap = Some(Trap {
            step,
            takes_sender: random.random(),
            takes_packet: random.random(),
            victim: None,
        });
        for _ in 0..40 {
            if self.cluster.trap.as_ref().is_some_and(|trap| trap.victim.is_none()) {
                self.beat(0.5);
            }
        }
        let victim = self.cluster.trap.take()?.victim?;
        *self.tally.steps.entry(step).or_default() += 1;
        self.cluster.hosts[victim].paused_until = 0;
        Some(victim)
    }

    fn inflict(&mut self, victim: usize) {
        let cluster = &mut self.cluster;
        let shard = cluster.hosts[victim].shard();
        let (inside, outside): (Vec<_>, Vec<_>) =
            (0..cluster.hosts.len()).partition(|host| cluster.hosts[*host].shard() == shard);
        let random = &mut cluster.random;
        match *FAULTS.choose(random).unwrap() {
            Fault::Kill => cluster.hosts[victim].kill(),
            Fault::PowerCut => cluster.hosts[victim].cut_power(random),
            Fault::Isolation => cluster.isolate(victim),
            Fault::Pause => {
                cluster.hosts[victim].paused_until = cluster.beats + random.random_range(5..90)
            }
            Fault::ShardDown => {
                inside.iter().for_each(|host| cluster.hosts[*host].cut_power(random))
            }
            Fault::ShardCutOff => {
                // From all other shards or from some, and in both directions or in one.
                let (share, ways) = (
                    *[0.5, 1.0].choose(random).unwrap(),
                    *[0..1, 1..2, 0..2].choose(random).as_ref().unwrap(),
                );
                let ways = ways.clone();
                for far in outside.into_iter().filter(|_| random.random_bool(share)) {
                    cluster.cuts.extend(
                        inside
                            .iter()
                            .flat_map(|near| [(*near, far), (far, *near)][ways.clone()].to_vec()),
                    );
                }
            }
            Fault::Handover => {
                let name = format!("n{}", inside.choose(random).unwrap());
                cluster
                    .leader_of(shard)
                    .map(|it| cluster.process(it).node.lock().hand_over_to(&name));
            }
            Fault::Weather => {
                let mut some =
                    |most: f64| if random.random() { random.random_range(0.0..most) } else { 0.0 };
                let (loss, repeats, late, sloth) = (some(0.3), some(0.3), some(0.5), some(0.6));
                cluster.weather = Weather {
                    loss,
                    repeats,
                    lateness: (late, *[3, 20, 200].choose(random).unwrap()),
                    sloth,
                };
            }
        }
    }

    fn revive(&mut self) -> Result<(), String> {
        self.cluster.cuts.clear();
        let down =
            (0..self.cluster.hosts.len()).filter(|it| self.cluster.hosts[*it].process.is_none());
        Vec::from_iter(down)
            .into_iter()
            .try_for_each(|host| self.cluster.start(host).map_err(|it| it.to_string()))
    }

    fn play(mut self) -> Result<Tally, String> {
        for _ in 0..FAULTS_PER_RUN {
            self.pass(2..10);
            self.await_step().into_iter().for_each(|victim| self.inflict(victim));
            self.pass(1..60);
            if self.cluster.random.random_bool(0.7) {
                self.revive()?;
            }
        }
        self.cluster.weather = Weather::default();
        self.revive()?;
        let mut calm = 0;
        for _ in 0..PATIENCE {
            self.beat(0.0);
            calm = if self.check_calm().is_ok() { calm + 1 } else { 0 };
            if calm > 16 && self.cluster.in_flight.iter().all(|it| it.0 <= self.cluster.turns + 1) {
                return self.judge();
            }
        }
        let why = self.check_calm().err().unwrap_or_else(|| "it is never calm for long".into());
        Err(format!("the cluster does not come to rest: {why}\n{}", self.cluster.describe()))
    }

    /// Nothing is open, in doubt or on its way, and the followers have everything.
    fn check_calm(&mut self) -> Result<(), String> {
        let cluster = &mut self.cluster;
        require!(self.clients.is_idle(), "a client waits");
        require!(self.moving.is_none(), "a move is under way");
        require!(cluster.are_shards_healthy(), "a shard is not healthy");
        for host in 0..cluster.hosts.len() {
            let leader = cluster.leader_of(cluster.hosts[host].shard()).unwrap();
            let last = cluster.process(leader).parts.journal.index.lock().last();
            let parts = &cluster.process(host).parts;
            let (date, open) =
                (parts.engine.common.clock.date(), parts.engine.status().open_transactions);
            let expiry = parts.engine.core.earliest_expiry();
            require!(parts.log.applied().position == last, "node {host} is behind");
            require!(open == 0, "node {host} has {open} open transactions");
            require!(parts.links.is_idle(), "node {host} has a link in use");
            require!(
                host != leader || parts.sharding().ledger.lock().is_empty(),
                "node {host} has votes or epochs"
            );
            require!(
                expiry.is_none_or(|it| it.passes_in(date).as_secs() > 9),
                "node {host} has a key to expire"
            );
        }
        Ok(())
    }

    fn judge(mut self) -> Result<Tally, String> {
        let cluster = &mut self.cluster;
        let first = cluster.process(cluster.leader_of(0).unwrap());
        let (map, rules, mut whole) =
            (first.parts.sharding().placement.own(), first.sim.rules(), State::new());
        let states = cluster.shards().map(|it| {
            cluster.hosts[cluster.leader_of(it).unwrap()].process.as_ref().unwrap().sim.state()
        });
        let states = Vec::from_iter(states);
        for host in 0..cluster.hosts.len() {
            let shard = cluster.hosts[host].shard();
            for when in ["at the end", "after a power cut"] {
                let process = cluster.process(host);
                let (state, own) = (process.sim.state(), process.parts.sharding().placement.own());
                require!(
                    state == states[shard as usize],
                    "{when}, node {host} has {state:?}, unlike its leader"
                );
                require!(process.sim.rules() == rules, "{when}, node {host} has other rules");
                let owned = |map: &crate::shard::Map| {
                    Vec::from_iter(map.ranges().filter(|it| it.2 == shard))
                };
                require!(
                    owned(&own) == owned(&map),
                    "{when}, node {host} has {own:?}, and shard 0 {map:?}"
                );
                require!(
                    state.keys().all(|key| map.owner(key) == shard),
                    "shard {shard} has {state:?} under {map:?}"
                );
                whole.extend(state);
                cluster.hosts[host].cut_power(&mut cluster.random);
                cluster.start(host).map_err(|error| error.to_string())?;
            }
        }
        let is_kept =
            |key: Blob| whole.get(&key).is_some_and(|it| *it == key && it.expires().is_some());
        require!(
            (0..FILLERS).map(filler).all(is_kept),
            "a move has lost a row or its expiry: {whole:?}"
        );
        self.tally.commits = oracle::check(&self.clients, &whole, &rules)?;
        self.tally.unknown_outcomes =
            self.clients.history.iter().filter(|it| it.fate == Fate::Unknown).count();
        self.tally.rolled_back = self.clients.rolled_back;
        Ok(self.tally)
    }
}

fn play(seed: u64, omitted: Option<Guard>) -> Result<Tally, String> {
    seeds::caught(|| Run::new(seed, omitted).play())
}

#[test]
fn no_fault_at_any_step_leaves_a_transaction_half_applied_lost_or_stuck() {
    let tallies = seeds::play_all(150, |seed| play(seed, None));
    let (runs, mut total) = (tallies.len(), Tally::default());
    for tally in tallies {
        for (step, count) in tally.steps {
            *total.steps.entry(step).or_default() += count;
        }
        total.commits += tally.commits;
        total.unknown_outcomes += tally.unknown_outcomes;
        total.rolled_back += tally.rolled_back;
        total.moves += tally.moves;
    }
    println!("{runs} runs: {total:?}");
    assert!(
        runs < 100
            || total.commits > 10 * runs && total.moves > runs && total.rolled_back > runs / 4
    );
    assert!(runs < 1000 || total.steps.len() == STEPS.len());
}

/// Here a home rolls an epoch back after another shard has committed its transaction by itself.
#[test]
fn a_reply_that_is_only_passed_on_does_not_fall_with_its_homes_epoch() {
    play(1074, None).unwrap();
}

/// Here two duplicates each wait for an epoch that a vote of the other's keeps open.
#[test]
fn duplicates_do_not_hold_up_each_others_epochs() {
    play(15167, None).unwrap();
}

#[test]
fn the_runs_fail_if_the_coordinator_does_not_compare_the_tallies() {
    let found = (0..1000).find_map(|seed| Some((seed, play(seed, Some(Guard::Tallies)).err()?)));
    let (seed, why) = found.expect("nothing misses the tallies");
    println!("without the tallies, seed {seed}: {why:.200}");
    assert!(play(seed, None).is_ok());
}
