//! The post between the leaders of shards: letters arrive in order and once, or the link is lost.
//!
//! A link joins two leaders for as long as both lead. The home first learns the other's term, and only
//! then sends letters, so a letter that is sent again never reaches a second leader. Whatever is not
//! acknowledged is sent again. A link on which no transaction is open sends nothing.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::sync::Weak;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use bytes::Bytes;
use parking_lot::Mutex;
use prost::Message;

use super::LOST_TICKS;
use super::wire::Parcel;
use crate::base::sync::Arc;
use crate::replica::outside::{Lane, Network, Traffic};
use crate::replica::wire::{self, Packet};
use crate::runtime::hub::Hub;
use crate::shard::{Answer, Ask, Body, Letter, LinkId, PartId, Post, ShardId, shard_lost};

/// A link that is in use shows that it lives this often.
const PING_TICKS: u64 = 10;
/// Letters are sent again after this long without an acknowledgement, and the time that they take at
/// 20 MiB a second.
const REPEAT_TICKS: u64 = 3;
/// A shard that was lost is looked for until this long after a transaction last wanted it.
const SEARCH_TICKS: u64 = 200;
/// A parcel takes no further letter once it is this large, and nor does the network once it has that much.
const PARCEL_BYTES: usize = 1 << 20;
const WINDOW_BYTES: usize = 16 << 20;
/// A link with more than this waiting is given up.
const MOST_BYTES: usize = 512 << 20;

pub(crate) struct Links {
    hub: Weak<Hub>,
    /// The names that an abort may have.
    rules: Vec<&'static str>,
    state: Mutex<State>,
    /// Letters are in inboxes whose workers have not been woken.
    has_delivered: AtomicBool,
}

/// Who sends a packet.
#[derive(Clone, Copy, Default)]
pub(in crate::replica) struct Sender {
    pub shard: ShardId,
    pub group: u64,
    pub database: u64,
}

struct Wire {
    network: Arc<dyn Network>,
    sender: Sender,
    address: String,
    now: u64,
    /// The parcels that have been sent with letters, and without.
    sent: [u64; 2],
}

struct State {
    wire: Wire,
    /// The term in which this node runs transactions, while it does.
    term: Option<u64>,
    last_number: u64,
    /// Each other shard's leader, with its term.
    leaders: BTreeMap<ShardId, (u64, String)>,
    /// By their home and their surrogate.
    ends: BTreeMap<(ShardId, ShardId), End>,
    /// The last link that each shard has had to this one, with the id of its group.
    latest: BTreeMap<ShardId, (u64, u64)>,
    /// The shards that have been silent, and when each was last wanted. Calls for them fail at once.
    silent: BTreeMap<ShardId, u64>,
    /// For this node's workers.
    mail: Vec<Letter>,
}

#[derive(Default)]
struct End {
    id: LinkId,
    address: String,
    /// That of the surrogates' leader, or 0 until the home knows it.
    term: u64,
    open: BTreeSet<PartId>,
    /// The letters after the first `acknowledged`. The first `in_flight` of them have been sent.
    queue: VecDeque<Bytes>,
    queued_bytes: usize,
    acknowledged: u64,
    in_flight: usize,
    in_flight_bytes: usize,
    received: u64,
    owes_word: bool,
    /// When it last heard from the other end, sent to it, and had a letter acknowledged.
    heard: u64,
    spoke: u64,
    moved: u64,
}

impl Wire {
    fn send(&mut self, address: &str, parcel: Parcel) {
        self.sent[usize::from(parcel.letters.is_empty())] += 1;
        let Sender { shard, group: cluster, database } = self.sender;
        let body = Some(wire::Body::Parcel(Parcel { address: self.address.clone(), ..parcel }));
        let packet =
            Packet { version: wire::VERSION, cluster, shard, database, body, ..Packet::default() };
        self.network.send(address, Lane::Bulk, packet.encode_to_vec().into());
    }
}

impl End {
    fn is_in_use(&self) -> bool {
        !self.open.is_empty() || !self.queue.is_empty()
    }

    fn parcel(&self, wire: &Wire) -> Parcel {
        Parcel {
            link: self.id.number,
            is_from_home: self.id.home == wire.sender.shard,
            term: self.term,
            first: self.acknowledged + self.in_flight as u64,
            received: self.received,
            ..Parcel::default()
        }
    }

    fn speak(&mut self, wire: &mut Wire, parcel: Parcel) {
        (self.owes_word, self.spoke) = (false, wire.now);
        wire.send(&self.address, parcel);
    }

    /// Sends what is queued, as far as the window allows.
    fn flush(&mut self, wire: &mut Wire) {
        while self.term > 0
            && self.in_flight < self.queue.len()
            && self.in_flight_bytes < WINDOW_BYTES
        {
            if self.in_flight == 0 {
                self.moved = wire.now;
            }
            let (mut parcel, mut bytes) = (self.parcel(wire), 0);
            while let Some(letter) = self.queue.get(self.in_flight).filter(|_| bytes < PARCEL_BYTES)
            {
                (bytes, self.in_flight) = (bytes + letter.len(), self.in_flight + 1);
                parcel.letters.push(letter.clone());
            }
            self.in_flight_bytes += bytes;
            self.speak(wire, parcel);
        }
    }

    fn acknowledge(&mut self, received: u64, now: u64) {
        while self.acknowledged < received
            && let Some(letter) = self.queue.pop_front()
        {
            (self.acknowledged, self.moved) = (self.acknowledged + 1, now);
            self.queued_bytes -= letter.len();
            self.in_flight = self.in_flight.saturating_sub(1);
            self.in_flight_bytes = self.in_flight_bytes.saturating_sub(letter.len());
        }
    }

    fn tick(&mut self, wire: &mut Wire) {
        let patience = REPEAT_TICKS + (self.in_flight_bytes / PARCEL_BYTES) as u64;
        if self.in_flight > 0 && wire.now - self.moved >= patience {
            (self.in_flight, self.in_flight_bytes) = (0, 0);
        }
        self.flush(wire);
        // An acknowledgement rides on the next letter, if one comes soon.
        let owes_word = self.owes_word && wire.now - self.spoke > 1;
        if owes_word || self.term == 0 || self.is_in_use() && wire.now - self.spoke >= PING_TICKS {
            self.speak(wire, self.parcel(wire));
        }
    }
}

impl State {
    /// The link on which this shard is the home, made if need be.
    fn end_to(&mut self, surrogate: ShardId) -> Option<&mut End> {
        let (term, home) = (self.term?, self.wire.sender.shard);
        let (_, address) = self.leaders.get(&surrogate)?;
        Some(self.ends.entry((home, surrogate)).or_insert_with(|| {
            self.last_number = self.last_number.max(term << 32) + 1;
            let id = LinkId { home, surrogate, number: self.last_number };
            let mut end =
                End { id, address: address.clone(), heard: self.wire.now, ..End::default() };
            let greeting = end.parcel(&self.wire);
            end.speak(&mut self.wire, greeting);
            end
        }))
    }

    fn refuse(&mut self, link: LinkId, part: PartId) {
        let body = Body::Answer(Answer::Ended(Err(shard_lost(link.surrogate)), Vec::new()));
        self.mail.push(Letter { link, part, body });
    }

    fn post(&mut self, letter: &Letter) {
        let (link, now) = (letter.link, self.wire.now);
        if matches!(letter.body, Body::Ask(Ask::Open(_))) {
            let is_silent =
                self.silent.get_mut(&link.surrogate).map(|wanted| *wanted = now).is_some();
            let Some(end) = self.end_to(link.surrogate).filter(|_| !is_silent) else {
                return self.refuse(link, letter.part);
            };
            if !end.is_in_use() {
                end.heard = now;
            }
            end.open.insert(letter.part);
        }
        // Otherwise its transaction has ended here, or will hear that its link is lost.
        let is_meant = |end: &&mut End| {
            (end.id == link || matches!(letter.body, Body::Ask(_)))
                && end.open.contains(&letter.part)
        };
        if let Some(end) = self.ends.get_mut(&(link.home, link.surrogate)).filter(is_meant) {
            if letter.is_last() {
                end.open.remove(&letter.part);
            }
            let bytes = letter.encode();
            end.queued_bytes += bytes.len();
            end.queue.push_back(bytes.into());
        }
    }

    fn give_up(&mut self, key: (ShardId, ShardId), tells: bool) {
        let Some(mut end) = self.ends.remove(&key) else { return };
        if end.term == 0 {
            // No letter has left, so even a commit is known not to have happened.
            return end.open.into_iter().for_each(|part| self.refuse(end.id, part));
        }
        if tells {
            let reset = Parcel { is_reset: true, ..end.parcel(&self.wire) };
            end.speak(&mut self.wire, reset);
        }
        self.mail.push(Letter { link: end.id, part: PartId::default(), body: Body::Lost });
    }

    /// Finds the end that a parcel is for. A greeting from a home makes a new one.
    fn find_end(&mut self, from: Sender, parcel: &Parcel) -> Option<(ShardId, ShardId)> {
        let own = self.wire.sender.shard;
        let key = if parcel.is_from_home { (from.shard, own) } else { (own, from.shard) };
        let is_meant = |end: &End| {
            end.id.number == parcel.link
                && (end.term == parcel.term || end.term.min(parcel.term) == 0)
        };
        if self.ends.get(&key).is_some_and(is_meant) {
            return Some(key);
        }
        let is_greeting = parcel.is_from_home && parcel.term == 0;
        let is_new = |(group, number): &(u64, u64)| *group != from.group || *number < parcel.link;
        if is_greeting && self.latest.get(&from.shard).is_none_or(is_new) {
            // The home asks again until it has found a leader that serves.
            let term = self.term?;
            self.give_up(key, false);
            self.latest.insert(from.shard, (from.group, parcel.link));
            let id = LinkId { home: from.shard, surrogate: own, number: parcel.link };
            self.ends
                .insert(key, End { id, address: parcel.address.clone(), term, ..End::default() });
            return Some(key);
        }
        if !parcel.is_reset {
            let (link, term, is_from_home) = (parcel.link, parcel.term, !parcel.is_from_home);
            let reset = Parcel { link, term, is_from_home, is_reset: true, ..Parcel::default() };
            self.wire.send(&parcel.address, reset);
        }
        None
    }

    fn receive(&mut self, from: Sender, parcel: Parcel, rules: &[&'static str]) {
        let Some(key) = self.find_end(from, &parcel) else { return };
        let Some(end) = self.ends.get_mut(&key).filter(|_| !parcel.is_reset) else {
            return self.give_up(key, false);
        };
        if end.term == 0 {
            (end.term, end.address) = (parcel.term, parcel.address);
        }
        self.silent.remove(&from.shard);
        end.heard = self.wire.now;
        end.acknowledge(parcel.received, self.wire.now);
        end.owes_word |= !parcel.letters.is_empty();
        let is_large = parcel.letters.iter().map(Bytes::len).sum::<usize>() >= PARCEL_BYTES;
        let repeated = end.received.checked_sub(parcel.first).map_or(usize::MAX, |it| it as usize);
        for bytes in parcel.letters.iter().skip(repeated) {
            let Some(letter) = Letter::decode(end.id, bytes, rules) else {
                return self.give_up(key, true);
            };
            end.received += 1;
            if matches!(letter.body, Body::Ask(Ask::Open(_))) {
                end.open.insert(letter.part);
            }
            let is_open = match letter.is_last() {
                true => end.open.remove(&letter.part),
                false => end.open.contains(&letter.part),
            };
            self.mail.extend(is_open.then_some(letter));
        }
        end.flush(&mut self.wire);
        if parcel.term == 0 || is_large {
            let word = end.parcel(&self.wire);
            end.speak(&mut self.wire, word);
        }
    }

    fn tick(&mut self, now: u64) {
        self.wire.now = now;
        self.silent.retain(|_, wanted| now - *wanted < SEARCH_TICKS);
        for key in Vec::from_iter(self.ends.keys().copied()) {
            let Some(end) = self.ends.get_mut(&key) else { continue };
            let is_awaited = end.is_in_use() || end.term == 0;
            if is_awaited && now - end.heard >= LOST_TICKS || end.queued_bytes > MOST_BYTES {
                if key.0 == self.wire.sender.shard && end.is_in_use() {
                    self.silent.insert(key.1, now);
                }
                self.give_up(key, true);
            } else {
                end.tick(&mut self.wire);
            }
        }
        Vec::from_iter(self.silent.keys().copied()).into_iter().for_each(|it| _ = self.end_to(it));
    }
}

impl Links {
    pub(in crate::replica) fn new(
        hub: &Arc<Hub>,
        (network, address): (Arc<dyn Network>, String),
        rules: Vec<&'static str>,
    ) -> Arc<Self> {
        let wire = Wire { network, sender: Sender::default(), address, now: 0, sent: [0; 2] };
        let (term, last_number, leaders, ends, latest, silent, mail) = Default::default();
        let state = State { wire, term, last_number, leaders, ends, latest, silent, mail };
        let (state, has_delivered) = (Mutex::new(state), AtomicBool::new(false));
        let links = Arc::new(Self { hub: Arc::downgrade(hub), rules, state, has_delivered });
        hub.post.get_or_init(|| links.clone());
        links
    }

    /// Mail reaches the inboxes under the lock, so that no other thread can get in ahead of it.
    fn with(&self, wakes: bool, act: impl FnOnce(&mut State)) {
        let mut state = self.state.lock();
        act(&mut state);
        if let Some(hub) = self.hub.upgrade().filter(|_| !state.mail.is_empty()) {
            hub.deliver(std::mem::take(&mut state.mail), wakes);
            self.has_delivered.fetch_or(!wakes, SeqCst);
        }
    }

    /// The node runs transactions from now on.
    pub(in crate::replica) fn open(&self, sender: Sender, term: u64) {
        self.with(true, |state| (state.wire.sender, state.term) = (sender, Some(term)));
    }

    pub(in crate::replica) fn close(&self) {
        self.with(true, |state| {
            state.term = None;
            Vec::from_iter(state.ends.keys().copied())
                .into_iter()
                .for_each(|it| state.give_up(it, true));
        });
    }

    pub(in crate::replica) fn set_leader(&self, shard: ShardId, term: u64, address: &str) {
        self.with(true, |state| {
            state.leaders.insert(shard, (term, address.into()));
            state.silent.remove(&shard);
            let key = (state.wire.sender.shard, shard);
            match state.ends.get_mut(&key) {
                Some(end) if end.term == 0 => end.address = address.into(),
                Some(end) if end.term < term || end.address != address => state.give_up(key, true),
                _ => {}
            }
        });
    }

    /// The workers are not woken, so that the caller can [attend](Links::attend) to them.
    pub(in crate::replica) fn receive(&self, own: Sender, from: Sender, parcel: Parcel) {
        self.with(false, |state| {
            state.wire.sender = own;
            state.receive(from, parcel, &self.rules);
        });
    }

    /// Runs the workers that have been given letters, or wakes them. The caller must hold no lock.
    pub(in crate::replica) fn attend(&self) {
        if self.has_delivered.swap(false, SeqCst) {
            self.hub.upgrade().into_iter().for_each(|hub| hub.attend());
        }
    }

    pub(in crate::replica) fn tick(&self, now: u64) {
        self.with(true, |state| state.tick(now));
    }

    pub(in crate::replica) fn report(&self, traffic: &mut Traffic) {
        let [with_letters, without] = self.state.lock().wire.sent;
        traffic.transaction_packets += with_letters;
        traffic.upkeep_packets += without;
    }

    /// Whether it holds nothing about any transaction.
    #[cfg(all(test, not(feature = "race-tests")))]
    pub(crate) fn is_idle(&self) -> bool {
        self.state.lock().ends.values().all(|end| !end.is_in_use())
    }
}

impl Post for Links {
    fn send(&self, letters: &[Letter]) {
        self.with(true, |state| {
            letters.iter().for_each(|letter| state.post(letter));
            for Letter { link, .. } in letters {
                let end = state.ends.get_mut(&(link.home, link.surrogate));
                end.into_iter().for_each(|end| end.flush(&mut state.wire));
            }
        });
    }
}
