//! Three shards without Raft or a log, for exploring how their transactions interleave.
//!
//! A seed decides which shard has which key, where each transaction begins, how far the clocks are
//! apart, how late each letter is, and which ranges move meanwhile.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use parking_lot::Mutex;
use rand::prelude::*;

use super::stage::Stage;
use super::{FakeClock, Sim, State, judge};
use crate::base::sync::Arc;
use crate::base::{Clock, KeyRange};
use crate::runtime::machine::{Machine, World};
use crate::runtime::stepper::Next;
use crate::shard::{Ask, Body, Guard, Letter, LinkId, Map, Post, Sharding};
use crate::store::Timestamp;
use crate::{Blob, Config, Durability, Reply, Request, Rule, Tag};

const SHARDS: u32 = 3;
const BOUNDS: [&str; 6] = ["", "b", "c", "d", "e", ""];

/// By sender and receiver.
#[derive(Default)]
struct Mailbags(Mutex<BTreeMap<(u32, u32), VecDeque<Letter>>>);

impl Post for Mailbags {
    fn send(&self, letters: &[Letter]) {
        for letter in letters {
            let link @ LinkId { home, surrogate, .. } = LinkId { number: 1, ..letter.link };
            let is_ask = matches!(letter.body, Body::Ask(_));
            let way = if is_ask { (home, surrogate) } else { (surrogate, home) };
            self.0.lock().entry(way).or_default().push_back(Letter { link, ..letter.clone() });
        }
    }
}

pub(super) struct Shards {
    pub sims: Vec<Sim>,
    mail: Arc<Mailbags>,
    rules: Vec<&'static str>,
    random: SmallRng,
    /// How likely it is that the letters still on their way are left for later.
    delay: f64,
    has_moves: bool,
    moves: Vec<Tag>,
    pub homes: BTreeMap<u64, usize>,
    calls: u64,
}

impl Shards {
    /// `owners` has the shard of each of the keys `a` to `e`. Letters take no time.
    pub(super) fn with(config: &Config, owners: [u32; 5], omitted: Option<Guard>) -> Self {
        let config = Config { durability: Durability::Off, ..config.clone() };
        let range = |key: usize| KeyRange::new(&BOUNDS[key].into(), &BOUNDS[key + 1].into());
        let map = (0..5).fold(Map::default(), |map, key| map.with(&range(key), owners[key]));
        let (map, mail) = (Arc::new(map), Arc::new(Mailbags::default()));
        let open = |shard| {
            let clock = Arc::new(FakeClock::default());
            let world = World { disk: None, clock: clock.clone(), shard: Some(shard) };
            let sim = Sim::around(
                Machine::open(&config, world).unwrap(),
                config.clone(),
                Default::default(),
                clock,
            );
            sim.machine.shared.hub.post.get_or_init(|| mail.clone());
            sim.sharding().placement.restart_at(map.clone());
            sim.sharding().placement.set_members((1..SHARDS).collect());
            *sim.sharding().omitted.lock() = omitted;
            sim
        };
        Self {
            sims: (0..SHARDS).map(open).collect(),
            rules: crate::protocol::find(&config).unwrap().abort_rules().collect(),
            mail,
            random: SmallRng::seed_from_u64(0),
            delay: 0.0,
            has_moves: false,
            moves: Vec::new(),
            homes: BTreeMap::new(),
            calls: 0,
        }
    }

    pub(super) fn random(config: &Config, seed: u64, omitted: Option<Guard>) -> Self {
        let mut random = SmallRng::seed_from_u64(seed ^ 0x5ead);
        let mut owners = [0, 1, 2, random.random_range(0..SHARDS), random.random_range(0..SHARDS)];
        owners.shuffle(&mut random);
        let shards = Self::with(config, owners, omitted);
        for sim in &shards.sims {
            sim.machine.shared.common.timeline.advance_to(Timestamp(random.random_range(0..8)));
        }
        let (delay, has_moves) =
            (*[0.0, 0.15, 0.4, 0.7].choose(&mut random).unwrap(), random.random_bool(0.2));
        Self { random, delay, has_moves, ..shards }
    }

    fn submit_to(&mut self, shard: usize, txn: u64, request: Request) -> Tag {
        let sim = &mut self.sims[shard];
        (sim.calls, self.calls) = (self.calls, self.calls + 1);
        sim.submit(txn, request)
    }

    /// Delivers the next letters on one way, through their encoding. Returns whether there were any.
    fn deliver_some(&mut self) -> bool {
        let mut mail = self.mail.0.lock();
        mail.retain(|_, letters| !letters.is_empty());
        let Some(((_, to), letters)) = mail.iter_mut().choose(&mut self.random) else {
            return false;
        };
        let carry = |it: Letter| Letter::decode(it.link, &it.encode(), &self.rules).unwrap();
        let letters = letters.drain(..self.random.random_range(1..=letters.len())).map(carry);
        let (letters, sim) = (letters.collect(), &mut self.sims[*to as usize]);
        drop(mail);
        sim.machine.shared.hub.deliver(letters, true);
        sim.work();
        true
    }

    fn work(&mut self, delay: f64) -> Next {
        self.sims.iter_mut().for_each(|sim| _ = sim.work());
        while !self.random.random_bool(delay) && self.deliver_some() {}
        self.sims.iter_mut().map(Sim::work).min().unwrap()
    }
}

impl Sim {
    pub(super) fn sharding(&self) -> &Sharding {
        self.machine.shared.common.sharding.as_ref().unwrap()
    }
}

impl Stage for Shards {
    const IS_SPREAD: bool = true;

    fn submit(&mut self, txn: u64, request: Request) -> Tag {
        let any = self.random.random_range(0..self.sims.len());
        let home = match request {
            Request::SetRule(_) | Request::DeleteRule(_) | Request::Move { .. } => 0,
            _ if txn == 0 && !self.homes.contains_key(&0) => any,
            _ => *self.homes.entry(txn).or_insert(any),
        };
        self.submit_to(home, txn, request)
    }

    fn step(&mut self) {
        self.sims.iter_mut().for_each(|sim| _ = sim.step());
    }

    fn settle(&mut self) {
        self.work(self.delay);
    }

    fn sleep(&mut self, time: Duration) {
        let end = self.sims[0].clock.now().after(time);
        loop {
            let (next, now) = (self.work(0.0), self.sims[0].clock.now());
            if now == end {
                return;
            }
            let pause = if let Next::After(pause) = next { pause } else { time };
            self.sims.iter().for_each(|sim| *sim.clock.0.lock() = now.after(pause).min(end));
        }
    }

    fn collect(&mut self) {
        self.sims.iter_mut().for_each(Sim::collect);
    }

    fn do_chore(&mut self) {
        if self.has_moves {
            let first = self.random.random_range(0..5);
            let (start, end) =
                (BOUNDS[first].into(), BOUNDS[self.random.random_range(first + 1..6)].into());
            let to = self.random.random_range(0..SHARDS);
            let tag = self.submit_to(0, 0, Request::Move { start, end, to });
            self.moves.push(tag);
        }
    }

    /// As with an epoch, nobody is answered while a decision has yet to reach a part.
    fn take_replies(&mut self) -> Vec<Reply> {
        let is_decision = |letter: &Letter| matches!(letter.body, Body::Ask(Ask::Commit(_)));
        if self.mail.0.lock().values().flatten().any(is_decision) {
            return Vec::new();
        }
        let replies = self.sims.iter_mut().flat_map(Stage::take_replies);
        replies.filter(|reply| !self.moves.contains(&reply.tag)).collect()
    }

    fn state(&self) -> Option<State> {
        None
    }

    fn escrows(&self) -> bool {
        false
    }

    fn finish(&mut self, rules: &[Rule]) -> Result<State, String> {
        let (map, mut last) = (self.sims[0].sharding().placement.own(), State::new());
        for (sim, shard) in self.sims.iter_mut().zip(0..) {
            let mut leftovers = sim.leftovers();
            leftovers.extend((!sim.sharding().ledger.lock().is_empty()).then(|| "a vote".into()));
            let (state, own) = (sim.state(), sim.sharding().placement.own());
            let strays =
                state.keys().filter(|key| map.owner(key) != shard || own.owner(key) != shard);
            leftovers.extend(strays.map(|key: &Blob| format!("the key {key:?} of another shard")));
            if map.shards().contains(&shard) && sim.rules() != rules {
                leftovers.push(format!("the rules {:?}", sim.rules()));
            }
            if !leftovers.is_empty() {
                return Err(format!("left behind on shard {shard}: {}", leftovers.join(", ")));
            }
            last.extend(state);
        }
        judge::check_bounds(rules, &last).map(|()| last)
    }
}
