//! Mergers over real dispatchers, held to a model through seeded writes, moves and failures.

#![allow(clippy::unwrap_used)]

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::task::{Context, Poll, Waker};

use parking_lot::Mutex;
use rand::prelude::*;

use super::{Leg, LegWatcher, Merger, Report, Shards};
use crate::api::{Account, Accounts, Change, Config, Entry, Error, ErrorKind, Watch};
use crate::base::sync::Arc;
use crate::base::{Blob, KeyRange, Lsn};
use crate::log::{
    Chunk, Feed, History, Note, Source, encode_delete, encode_handover, encode_put, end_record,
};
use crate::shard::{Handover, Map, ShardId, Sharding};
use crate::store::Timestamp;
use crate::watch::{Dispatcher, Round, Watches, cursor};

const SHARDS: ShardId = 3;
const KEYS: u8 = 12;

type Write = (Blob, Option<Blob>);
type Record = (ShardId, Vec<Write>);

/// The key with this number, or no bound at either end.
fn bound(number: u8) -> Blob {
    if number.is_multiple_of(KEYS) { Blob::default() } else { Blob::new(&[number]) }
}

fn any_range(random: &mut StdRng) -> (Blob, Blob) {
    let start = random.random_range(0..KEYS);
    (bound(start), bound(random.random_range(start + 1..=KEYS)))
}

/// Each with the record that wrote it.
#[derive(Default)]
struct Rows(Mutex<BTreeMap<Blob, (Blob, Lsn)>>);

impl Source for Rows {
    fn chunk_unchanged_since(&self, range: &KeyRange, last: Lsn) -> Chunk {
        let rows = self.0.lock();
        let Some((key, (value, lsn))) = rows.iter().find(|(key, _)| range.contains(key)) else {
            return Chunk { entries: Vec::new(), rest: None };
        };
        let entry = (*lsn <= last).then(|| Entry { key: key.clone(), value: value.clone() });
        let rest = range.after(&range.through(key, false), false);
        Chunk { entries: Vec::from_iter(entry), rest }
    }

    fn notes(&self, _: Option<&Note>) -> Vec<Note> {
        Vec::new()
    }
}

struct Shard {
    rows: Arc<Rows>,
    sharding: Arc<Sharding>,
    watches: Arc<Watches>,
    dispatcher: RefCell<Dispatcher>,
}

impl Shard {
    fn new(shard: ShardId) -> Self {
        let history = History { feed: Arc::new(Feed::in_memory(u64::MAX)), log: None };
        history.set_followed(true);
        let (rows, watches) = (Arc::<Rows>::default(), Arc::new(Watches::new(history, 1000)));
        let config = Config { watch_history_bytes: 4000, ..Config::in_memory() };
        let dispatcher = Dispatcher::new(watches.clone(), rows.clone(), &config).into();
        Self { rows, sharding: Arc::new(Sharding::new(shard)), watches, dispatcher }
    }

    fn commit(&self, mut record: Vec<u8>, writes: &[Write]) -> Lsn {
        let (mut rows, feed) = (self.rows.0.lock(), &self.watches.history.feed);
        for (key, value) in writes {
            if let Some(value) = value {
                encode_put(&mut record, key, value, None);
                rows.insert(key.clone(), (value.clone(), Lsn(feed.last().0 + 1)));
            } else {
                encode_delete(&mut record, key, false);
                rows.remove(key);
            }
        }
        end_record(&mut record);
        feed.append(&record)
    }
}

#[derive(Clone)]
struct Cluster {
    shards: Rc<[Shard]>,
    account: Account,
    /// How many legs have been opened, and reports given.
    events: Rc<Cell<usize>>,
}

impl Shards for Cluster {
    /// It is opened when it is first asked, as a call to another node is.
    type Stream = (Self, ShardId, Leg, Option<LegWatcher>);
    type Error = Error;

    fn open(&self, shard: ShardId, leg: Leg) -> Self::Stream {
        self.events.update(|count| count + 1);
        (self.clone(), shard, Leg::decode(&leg.encode()).unwrap(), None)
    }

    fn poll(stream: &mut Self::Stream, context: &mut Context<'_>) -> Poll<Result<Report, Error>> {
        let (cluster, shard, leg, watcher) = stream;
        let Shard { watches, sharding, .. } = &cluster.shards[*shard as usize];
        let watcher = match watcher {
            Some(watcher) => watcher,
            None => watcher.insert(LegWatcher::open(watches, sharding, &cluster.account, leg)?),
        };
        watcher.poll_next(context).map_ok(|report| {
            cluster.events.update(|count| count + 1);
            Report::decode(&report.encode()).unwrap()
        })
    }

    fn is_passing(error: &Error) -> bool {
        error.kind() == ErrorKind::Unavailable
    }

    fn error(error: Error) -> Error {
        error
    }
}

struct World {
    random: StdRng,
    cluster: Cluster,
    /// Every settled version.
    maps: Vec<Arc<Map>>,
    /// The records that the step under way has yet to make.
    step: Option<(Handover, VecDeque<Record>)>,
    /// The writes to each key, each with the number of its transaction.
    writes: BTreeMap<Blob, Vec<(usize, Option<Blob>)>>,
    transactions: usize,
}

impl World {
    fn new(seed: u64) -> Self {
        let account = Accounts::new(1 << 30, |_| {}).open();
        Self {
            random: StdRng::seed_from_u64(seed),
            cluster: Cluster {
                shards: (0..SHARDS).map(Shard::new).collect(),
                account,
                events: Rc::default(),
            },
            maps: vec![Arc::default()],
            step: None,
            writes: BTreeMap::new(),
            transactions: 0,
        }
    }

    fn map(&self) -> Arc<Map> {
        self.maps.last().unwrap().clone()
    }

    fn any_shard(&mut self) -> &Shard {
        self.cluster.shards.choose(&mut self.random).unwrap()
    }

    /// One transaction on one shard.
    fn write(&mut self) {
        let (map, shard) = (self.map(), self.random.random_range(0..SHARDS));
        let mut writes = Vec::new();
        self.transactions += 1;
        for key in (0..KEYS).map(|key| Blob::new(&[key])).filter(|key| map.owner(key) == shard) {
            let is_fenced = self.step.as_ref().is_some_and(|(step, _)| step.slice.contains(&key));
            if !is_fenced && self.random.random_bool(0.4) {
                let value = format!("{:060}", self.transactions);
                let value = self.random.random_bool(0.8).then(|| Blob::new(value.as_bytes()));
                let earlier = self.writes.entry(key.clone()).or_default();
                earlier.push((self.transactions, value.clone()));
                writes.push((key, value));
            }
        }
        self.cluster.shards[shard as usize].commit(Vec::new(), &writes);
    }

    fn begin_step(&mut self, (start, end): (Blob, Blob), to: ShardId) {
        let map = self.map();
        let left = map.pieces(&KeyRange::new(&start, &end)).find(|(_, owner)| *owner != to);
        let Some((slice, from)) = left else { return };
        let [source, target] = [from, to].map(|shard| &self.cluster.shards[shard as usize]);
        let rows = source.rows.0.lock().clone().into_iter().filter(|(key, _)| slice.contains(key));
        let (deletes, puts) =
            rows.map(|(key, row)| ((key.clone(), None), (key, Some(row.0)))).unzip();
        let mut records = vec![(from, deletes), (to, puts)];
        records.extend((from != 0 && to != 0).then_some((0, Vec::new())));
        records.shuffle(&mut self.random);
        let feed = &target.watches.history.feed;
        let before = Lsn(feed.last().0.saturating_sub(self.random.random_range(0..8)));
        let (map, cursor) = (map.with(&slice, to).into(), cursor::encode(&feed.identity(), before));
        self.step = Some((Handover { slice, from, to, map, cursor }, records.into()));
    }

    fn go_on_with_step(&mut self) {
        let Some((handover, records)) = &mut self.step else { return };
        let (shard, writes) = records.pop_front().unwrap();
        let (shard, mut record) = (&self.cluster.shards[shard as usize], Vec::new());
        encode_handover(&mut record, handover);
        let log = || Ok(shard.commit(record, &writes));
        shard.sharding.placement.enact(handover, Timestamp::default(), log).unwrap();
        if records.is_empty() {
            self.maps.extend(self.step.take().map(|(handover, _)| handover.map));
        }
    }

    fn finish_step(&mut self) {
        (0..3).for_each(|_| self.go_on_with_step());
    }

    fn dispatch(&self) {
        for shard in &*self.cluster.shards {
            while shard.dispatcher.borrow_mut().step(true) == Round::Now {}
        }
    }

    /// Whether the last write to `key` has left it with this value.
    fn is_last(&self, key: &Blob, value: Option<&Blob>) -> bool {
        self.writes[key].last().unwrap().1.as_ref() == value
    }
}

/// What a client keeps.
#[derive(Clone, Default)]
struct Copy {
    cursor: Option<Blob>,
    rows: BTreeMap<Blob, Blob>,
    /// The changes to each key since the first cursor.
    seen: BTreeMap<Blob, Vec<Option<Blob>>>,
    /// The first cursor came after this many transactions, from a watch opened after that many.
    began: (usize, usize),
}

struct Client {
    watch: Watch,
    merger: Option<Merger<Cluster>>,
    opened: usize,
    held: Vec<Change>,
    copy: Copy,
    /// As of each cursor so far.
    saved: Vec<Copy>,
}

impl Client {
    fn new((start, end): (Blob, Blob), initial: bool) -> Self {
        let watch = Watch { start, end, initial, ..Watch::default() };
        let (held, copy, saved) = Default::default();
        Self { watch, merger: None, opened: 0, held, copy, saved }
    }

    fn read(&mut self, world: &mut World) {
        let merger = self.merger.get_or_insert_with(|| {
            let cursor = self.copy.cursor.clone();
            let initial = self.watch.initial && cursor.is_none();
            let map = world.maps.iter().rev().take(5).choose(&mut world.random).unwrap();
            (self.held, self.opened) = (Vec::new(), world.transactions);
            let watch = Watch { cursor, initial, ..self.watch.clone() };
            Merger::new(world.cluster.clone(), &watch, map).unwrap()
        });
        let changes = match merger.poll_next(&mut Context::from_waker(Waker::noop())) {
            Poll::Pending => return,
            Poll::Ready(Ok(changes)) => changes,
            Poll::Ready(Err(error)) => {
                assert_eq!(error.kind(), ErrorKind::Unavailable, "{error}");
                self.merger = None;
                return;
            }
        };
        self.held.extend(changes.changes);
        let Some(cursor) = changes.cursor else { return };
        let is_first = self.copy.cursor.replace(cursor).is_none();
        if is_first {
            assert!(self.watch.initial || self.held.is_empty());
            self.copy.began = (world.transactions, self.opened);
        }
        for Change { key, value, .. } in self.held.drain(..) {
            if !is_first {
                self.copy.seen.entry(key.clone()).or_default().push(value.clone());
            }
            match value {
                Some(value) => self.copy.rows.insert(key, value),
                None => self.copy.rows.remove(&key),
            };
        }
        self.saved.push(self.copy.clone());
    }

    fn catch_up(&mut self, world: &mut World) {
        let mut idle = 0;
        while idle < 4 {
            let before = world.cluster.events.get();
            world.dispatch();
            self.read(world);
            idle = if before == world.cluster.events.get() { idle + 1 } else { 0 };
        }
        assert!(self.held.is_empty() && self.copy.cursor.is_some(), "the watch is stuck");
    }

    fn check(&self, world: &World) {
        let (range, Copy { rows, seen, began, .. }) =
            (KeyRange::new(&self.watch.start, &self.watch.end), &self.copy);
        assert!(rows.keys().chain(seen.keys()).all(|key| range.contains(key)));
        let mut counts = BTreeMap::new();
        for (key, writes) in world.writes.iter().filter(|(key, _)| range.contains(key)) {
            let seen = seen.get(key).map_or(&[][..], |seen| seen);
            let (missed, last) = writes.split_at(writes.len().checked_sub(seen.len()).unwrap());
            assert!(last.iter().map(|(_, value)| value).eq(seen), "the order of {key:?}");
            assert!(missed.iter().all(|(txn, _)| *txn <= began.0), "{key:?} has lost a change");
            assert!(last.iter().all(|(txn, _)| *txn > began.1), "{key:?} has an old change");
            assert!(!self.watch.initial || world.is_last(key, rows.get(key)), "{key:?} differs");
            counts.insert(key, missed.len());
        }
        // At each cursor, a transaction has arrived whole or not at all.
        for copy in self.saved.iter().filter(|copy| copy.began == *began) {
            let mut has_arrived = BTreeMap::new();
            for (key, missed) in &counts {
                let count = missed + copy.seen.get(*key).map_or(0, Vec::len);
                for (index, (txn, _)) in world.writes[*key].iter().enumerate() {
                    assert_eq!(*has_arrived.entry(txn).or_insert(index < count), index < count);
                }
            }
        }
    }
}

#[test]
fn a_watch_gives_each_change_once_and_in_its_keys_order_however_ranges_move() {
    let seeds = std::env::var("SENNITDB_WATCHES").map_or(500, |count| count.parse().unwrap());
    for seed in 0..seeds {
        println!("seed {seed}");
        let mut world = World::new(seed);
        let mut clients = [true, false].map(|it| Client::new(any_range(&mut world.random), it));
        // Each kind of event is common in some runs and rare in others.
        let weights = [20, 20, 20, 60, 60, 2, 1, 1, 1].map(|it| world.random.random_range(1..=it));
        let kinds = rand::distr::weighted::WeightedIndex::new(weights).unwrap();
        for _ in 0..500 {
            let client = clients.choose_mut(&mut world.random).unwrap();
            match kinds.sample(&mut world.random) {
                0 => world.write(),
                1 if world.step.is_none() => {
                    let to = world.random.random_range(0..SHARDS);
                    let range = any_range(&mut world.random);
                    world.begin_step(range, to);
                }
                1 | 2 => world.go_on_with_step(),
                3 => _ = world.any_shard().dispatcher.borrow_mut().step(true),
                4 => client.read(&mut world),
                5 => {
                    let why = Error::unavailable("the leader has changed");
                    world.any_shard().watches.interrupt(why, Arc::new(()));
                }
                6 => client.merger = None,
                7 => {
                    let kept = world.random.random_range(0..=client.saved.len());
                    client.saved.truncate(kept);
                    client.copy = client.saved.last().cloned().unwrap_or_default();
                    client.merger = None;
                }
                _ => {
                    world.finish_step();
                    client.catch_up(&mut world);
                    client.check(&world);
                    *client = Client::new(any_range(&mut world.random), client.watch.initial);
                }
            }
        }
        world.finish_step();
        for client in &mut clients {
            client.catch_up(&mut world);
            client.check(&world);
        }
    }
}

#[test]
fn a_cursor_is_plain_until_a_range_moves_and_then_fits_only_its_own_range() {
    let mut world = World::new(0);
    let mut client = Client::new((bound(2), bound(6)), false);
    client.catch_up(&mut world);
    let first = world.cluster.shards[0].watches.clone();
    cursor::resolve(client.copy.cursor.as_ref().unwrap(), &first.history).unwrap();

    world.begin_step((bound(0), bound(8)), 1);
    world.finish_step();
    client.catch_up(&mut world);
    assert_eq!(Vec::from_iter(world.cluster.shards.iter().map(|it| it.watches.len())), [0, 1, 0]);
    let cursor = client.copy.cursor.unwrap();
    let refusal = |end, cursor: &[u8]| {
        let watch = Watch { end: bound(end), cursor: Some(cursor.into()), ..client.watch.clone() };
        Merger::new(world.cluster.clone(), &watch, &world.map()).unwrap_err().to_string()
    };
    assert!(refusal(7, &cursor).contains("another range"));
    for at in 1..cursor.len() {
        let mut altered = cursor.to_vec();
        altered[at] ^= 1;
        assert!(
            refusal(6, &altered).contains("altered")
                && refusal(6, &cursor[..at]).contains("altered")
        );
    }
    let on_one_server = cursor::resolve(&cursor, &first.history).unwrap_err();
    assert_eq!(on_one_server.kind(), ErrorKind::OutOfRange);
}
