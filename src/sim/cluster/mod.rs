//! Whole clusters on one thread, with a network that loses, delays, repeats and reorders packets.
//!
//! Time passes in *beats* of one tick. In each, packets arrive and every thread of every node has a
//! few turns, as a seed decides.

mod cases;
mod chaos;
mod clients;
mod host;
mod life;
mod oracle;
mod seeds;
mod shards;

use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use rand::prelude::*;

use super::schedule::request;
use super::{Outcome, State};
use crate::replica::node::TICK;
use crate::replica::wire::{Body, Packet};
use crate::replica::{Guard, found};
use crate::{Call, Config, Error, Response, Tag};
use host::{Host, Outbox, Process};

const TURNS_PER_BEAT: u64 = 3;
/// Whatever is going to happen has happened after this many beats.
const PATIENCE: u64 = 3000;

/// How bad the network and the scheduler are.
#[derive(Clone, Copy, Default)]
struct Weather {
    loss: f64,
    repeats: f64,
    /// The share of the packets that are late, by up to so many turns.
    lateness: (f64, u64),
    /// How often a thread misses its turn.
    sloth: f64,
}

type Filter = Box<dyn FnMut(usize, usize, &Body) -> bool>;

struct Cluster {
    hosts: Vec<Host>,
    random: SmallRng,
    beats: u64,
    turns: u64,
    outbox: Outbox,
    /// Each with the turn at which it arrives.
    in_flight: Vec<(u64, usize, usize, Bytes)>,
    weather: Weather,
    /// The pairs of a sender and a receiver between which nothing gets through.
    cuts: Vec<(usize, usize)>,
    /// Lets a test drop the packets that it chooses.
    filter: Option<Filter>,
    /// While it is set, every packet that is sent is also kept here.
    recorded: Option<Vec<(usize, usize, Bytes)>>,
    trap: Option<shards::Trap>,
    omitted: Option<Guard>,
}

impl Cluster {
    /// Nodes that are running, and have not been told to found a cluster.
    fn unfounded(nodes: usize, config: &Config, seed: u64, omitted: Option<Guard>) -> Self {
        let mut cluster = Self {
            hosts: (0..nodes).map(|number| Host::new(number, config.clone())).collect(),
            random: SmallRng::seed_from_u64(seed),
            beats: 0,
            turns: 0,
            outbox: Outbox::default(),
            in_flight: Vec::new(),
            weather: Weather::default(),
            cuts: Vec::new(),
            filter: None,
            recorded: None,
            trap: None,
            omitted,
        };
        (0..nodes).for_each(|host| cluster.start(host).unwrap());
        cluster
    }

    /// A healthy cluster that node 0 leads.
    fn with(nodes: usize, config: &Config, seed: u64, omitted: Option<Guard>) -> Self {
        let mut cluster = Self::unfounded(nodes, config, seed, omitted);
        cluster.init(0).unwrap();
        cluster.until(Self::is_healthy);
        cluster
    }

    fn new(nodes: usize) -> Self {
        Self::with(nodes, &config(), 0, None)
    }

    fn init(&mut self, host: usize) -> Result<(), Error> {
        let Process { parts, node, .. } = self.process(host);
        found(parts, node)
    }

    fn start(&mut self, host: usize) -> Result<(), Error> {
        let date = Duration::from_secs(1 << 30) + TICK * self.beats as u32;
        self.hosts[host].start(&self.outbox, (date, self.random.random()), self.omitted)
    }

    fn restart(&mut self, host: usize) {
        self.hosts[host].kill();
        self.start(host).unwrap();
    }

    /// Starts the node again with an empty folder.
    fn wipe(&mut self, host: usize) {
        self.hosts[host].disk = Default::default();
        self.restart(host);
    }

    /// Starts a node on a new machine, and returns its number.
    fn add_host(&mut self) -> usize {
        let number = self.hosts.len();
        self.hosts.push(Host::new(number, self.hosts[0].config.clone()));
        self.start(number).unwrap();
        number
    }

    #[track_caller]
    fn process(&mut self, host: usize) -> &mut Process {
        self.hosts[host].process.as_mut().expect("the node is running")
    }

    fn isolate(&mut self, host: usize) {
        self.cuts.extend((0..self.hosts.len()).flat_map(|other| [(host, other), (other, host)]));
    }

    fn beat(&mut self) {
        self.beats += 1;
        for (host, number) in self.hosts.iter_mut().zip(0..) {
            let Some(process) = &mut host.process else { continue };
            process.sim.clock.advance(TICK);
            if self.beats >= host.paused_until {
                if self.beats >= host.ticks_stop_until
                    && !self.random.random_bool(self.weather.sloth / 2.0)
                {
                    process.node.lock().tick();
                }
                if (self.beats + number).is_multiple_of(8) && self.beats >= host.disk_stuck_until {
                    process.do_chores();
                }
            }
        }
        for _ in 0..TURNS_PER_BEAT {
            self.turns += 1;
            self.carry_packets();
            let (random, sloth) = (&mut self.random, self.weather.sloth);
            for host in &mut self.hosts {
                host.work(self.beats, || sloth == 0.0 || !random.random_bool(sloth));
            }
        }
    }

    fn carry_packets(&mut self) {
        let Weather { loss, repeats, lateness: (share, longest), .. } = self.weather;
        for (from, to, bytes) in std::mem::take(&mut *self.outbox.lock()) {
            self.recorded.iter_mut().for_each(|kept| kept.push((from, to, bytes.clone())));
            let body = || Packet::decode(bytes.clone()).unwrap().body.unwrap();
            if self.cuts.contains(&(from, to))
                || self
                    .trap
                    .as_mut()
                    .is_some_and(|it| it.spring(&mut self.hosts, (from, to), &bytes))
                || self.filter.as_mut().is_some_and(|passes| !passes(from, to, &body()))
                || self.random.random_bool(loss)
            {
                continue;
            }
            for _ in 0..=u8::from(self.random.random_bool(repeats)) {
                let is_late = self.random.random_bool(share);
                let delay = if is_late { self.random.random_range(0..=longest) } else { 0 };
                self.in_flight.push((self.turns + delay, from, to, bytes.clone()));
            }
        }
        let (hosts, turns, beats) = (&self.hosts, self.turns, self.beats);
        let is_awake = |to: usize| hosts.get(to).is_none_or(|host| host.paused_until <= beats);
        for (.., to, bytes) in self.in_flight.extract_if(.., |it| it.0 <= turns && is_awake(it.2)) {
            if let Some(process) = hosts.get(to).and_then(|host| host.process.as_ref()) {
                process.node.lock().receive([bytes]);
            }
        }
    }

    fn run(&mut self, beats: u64) {
        (0..beats).for_each(|_| self.beat());
    }

    /// Returns whether the condition has come true within so many beats.
    fn within(&mut self, beats: u64, mut condition: impl FnMut(&mut Self) -> bool) -> bool {
        (0..beats).any(|_| {
            let holds = condition(self);
            if !holds {
                self.beat();
            }
            holds
        })
    }

    #[track_caller]
    fn until(&mut self, condition: impl FnMut(&mut Self) -> bool) {
        assert!(self.within(PATIENCE, condition), "it never happens: {}", self.describe());
    }

    fn describe(&self) -> String {
        let status = |host: &Host| host.process.as_ref().map(|it| it.node.lock().status());
        format!("{:#?}", Vec::from_iter(self.hosts.iter().map(|it| (it.standing(), status(it)))))
    }

    fn leader(&self) -> Option<usize> {
        self.hosts.iter().position(Host::leads)
    }

    /// Waits until one of these nodes leads.
    #[track_caller]
    fn elect(&mut self, among: &[usize]) -> usize {
        self.until(|cluster| among.iter().any(|host| cluster.hosts[*host].leads()));
        *among.iter().find(|host| self.hosts[**host].leads()).unwrap()
    }

    /// Every node is running and healthy, and the leader has exactly them as its voters.
    fn is_healthy(&mut self) -> bool {
        let Some(leader) = self.leader() else { return false };
        let members = self.process(leader).parts.log.applied().members;
        let is_voter =
            |it: &Process| members.find(it.node.lock().id()).is_some_and(|it| it.is_voter);
        members.present.len() == self.hosts.len()
            && (self.hosts.iter())
                .all(|it| it.standing().is_healthy && it.process.as_ref().is_some_and(is_voter))
    }

    /// Every running node has applied the leader's whole log.
    fn is_level(&mut self) -> bool {
        let Some(leader) = self.leader() else { return false };
        let last = self.process(leader).parts.journal.index.lock().last();
        let mut running = self.hosts.iter().filter_map(|host| host.process.as_ref());
        running.all(|it| it.parts.log.applied().position == last)
    }

    /// Queues a one-call transaction, written in the script language.
    fn send(&mut self, host: usize, call: &str) -> Tag {
        self.process(host).sim.submit(Call::AUTOCOMMIT, request(call))
    }

    #[track_caller]
    fn answer(&mut self, host: usize, tag: Tag) -> Outcome {
        let mut reply = None;
        self.until(|cluster| {
            reply = cluster.process(host).sim.reply(tag);
            reply.is_some()
        });
        reply.unwrap()
    }

    #[track_caller]
    fn call(&mut self, host: usize, call: &str) -> Outcome {
        let tag = self.send(host, call);
        self.answer(host, tag)
    }

    /// The value of a key, or `-`.
    #[track_caller]
    fn get(&mut self, host: usize, key: &str) -> String {
        shown(&self.call(host, &format!("get {key}")).unwrap())
    }

    /// Waits until all running nodes have the same data, and returns that.
    #[track_caller]
    fn common_state(&mut self) -> State {
        self.until(Self::is_level);
        let mut states = self.hosts.iter().filter_map(|it| Some(it.process.as_ref()?.sim.state()));
        let first = states.next().unwrap();
        states.for_each(|state| assert_eq!(state, first));
        first
    }
}

/// Little history is kept, so that a laggard soon needs a checkpoint.
fn config() -> Config {
    Config { checkpoint_log_bytes: 4000, watch_history_bytes: 0, ..super::config("adaptive") }
}

fn shown(response: &Response) -> String {
    let Response::Values(values) = response else { return format!("{response:?}") };
    let words = values.iter().map(|value| value.as_ref().map_or("-", super::schedule::text));
    Vec::from_iter(words).join(" ")
}
