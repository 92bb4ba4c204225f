//! The clients of a simulated cluster, and the record of what each was told.
//!
//! A writer reads some registers, and puts its own number in some of those. It also adds one to a
//! counter and leaves a marker, so the final state shows which writers took effect, and how often.
//!
//! Among several shards, each attempt has a *zone*, whose keys start out on the shard of that number.
//! Half of the writers keep to their zone.

use std::collections::BTreeSet;
use std::task::{Context, Poll, Waker};

use rand::prelude::*;

use super::{Cluster, shown};
use crate::shard::EPOCH_ROLLED_BACK;
use crate::sim::schedule::{request, text};
use crate::{Begin, Blob, Call, ErrorKind, Mutation, Request, Response, Rule, Tag, Watch, Watcher};

pub(super) const REGISTERS: usize = 4;
pub(super) const ZONES: usize = 3;
const SESSIONS: usize = 4;
/// A client gives up on a node that has been silent for this many beats.
const TIMEOUT: u64 = 40;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Kind {
    Writer,
    Reader,
    /// It reads all registers in one call.
    OneCall,
    /// The same, on any node.
    Stale,
    /// It checks that the marker of this acknowledged writer is there, which must not be refused.
    Check(usize),
    Rule,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Fate {
    Acknowledged,
    /// It was told that it has changed nothing.
    Failed,
    Refused,
    Duplicate,
    Unknown,
}

/// Its number is its place in the history.
#[derive(Clone, Debug)]
pub(super) struct Attempt {
    pub kind: Kind,
    /// Each register, with the writer whose number it held.
    pub reads: Vec<(usize, Option<usize>)>,
    pub writes: Vec<usize>,
    /// Attempts with the same idempotency key take effect at most once between them.
    pub key: Option<usize>,
    pub fate: Fate,
    pub began: u64,
    pub ended: u64,
}

struct Waiting {
    attempt: usize,
    /// The node, and which of its starts.
    at: (usize, u64),
    /// The first of these to fail decides, or else the last.
    tags: Vec<Tag>,
    is_last_call: bool,
    since: u64,
}

pub(super) struct Clients {
    pub history: Vec<Attempt>,
    sessions: [Option<Waiting>; SESSIONS],
    /// The keys of attempts whose outcome is unknown, which are tried again.
    to_retry: Vec<usize>,
    events: u64,
    /// One for each shard.
    pub copies: Vec<Copy>,
    /// How many attempts have been rolled back with their epoch.
    pub rolled_back: usize,
}

impl Default for Clients {
    fn default() -> Self {
        let (history, sessions, to_retry) = Default::default();
        Self {
            history,
            sessions,
            to_retry,
            events: 0,
            copies: vec![Copy::default()],
            rolled_back: 0,
        }
    }
}

/// The markers, as a watch has reported them.
#[derive(Default)]
pub(super) struct Copy {
    watcher: Option<((usize, u64), Watcher)>,
    cursor: Option<Blob>,
    since_cursor: Vec<usize>,
    pub markers: BTreeSet<usize>,
    pub repeated: Vec<usize>,
}

impl Clients {
    pub(super) fn in_zones() -> Self {
        Self { copies: (0..ZONES).map(|_| Copy::default()).collect(), ..Self::default() }
    }

    pub(super) fn is_idle(&self) -> bool {
        self.sessions.iter().all(Option::is_none)
    }

    /// Takes the replies that have come, and with `chance` starts an attempt in each idle session.
    pub(super) fn act(&mut self, cluster: &mut Cluster, chance: f64) {
        for session in 0..SESSIONS {
            self.sessions[session] = match self.sessions[session].take() {
                Some(waiting) => self.go_on(cluster, waiting),
                None if cluster.random.random_bool(chance) => self.begin(cluster),
                None => None,
            };
        }
        self.copies.iter_mut().zip(0..).for_each(|(copy, shard)| copy.follow(cluster, shard));
    }

    fn event(&mut self) -> u64 {
        self.events += 1;
        self.events
    }

    fn begin(&mut self, cluster: &mut Cluster) -> Option<Waiting> {
        let (number, began) = (self.history.len(), self.event());
        let is_done = |it: &Attempt| it.kind == Kind::Writer && it.fate == Fate::Acknowledged;
        let kind =
            match (cluster.random.random_range(0..40), self.history.iter().rposition(is_done)) {
                (0..4, _) => Kind::Reader,
                (4..11, _) => Kind::OneCall,
                (11..15, _) => Kind::Stale,
                (15..18, Some(writer)) => Kind::Check(writer),
                (18, _) => Kind::Rule,
                _ => Kind::Writer,
            };
        let (has_zones, zone) = (self.copies.len() > 1, number % ZONES);
        let kind = if has_zones && kind == Kind::Stale { Kind::Writer } else { kind };
        let home = match kind {
            Kind::Rule => Some(0),
            _ => (has_zones && cluster.random.random_bool(0.8)).then_some(zone as u32),
        };
        // Mostly a node that takes itself for the leader, rightly or not.
        let is_any = kind == Kind::Stale || cluster.random.random_bool(0.03);
        let hosts = cluster.hosts.iter().enumerate();
        let hosts = hosts.filter(|(_, it)| it.process.is_some() && (is_any || it.leads()));
        let hosts = hosts.filter(|(_, it)| home.is_none_or(|home| it.shard() == home));
        let writes = matches!(kind, Kind::Writer | Kind::Rule);
        let hosts = hosts.filter(|(_, it)| !writes || it.ticks_stop_until <= cluster.beats);
        let host = hosts.map(|(number, _)| number).choose(&mut cluster.random)?;

        let random = &mut cluster.random;
        let mut registers = Vec::from_iter(0..REGISTERS);
        if matches!(kind, Kind::Writer | Kind::Reader) {
            registers.shuffle(random);
            registers.truncate(random.random_range(1..=2));
            if has_zones && random.random() {
                registers = vec![zone];
            }
        }
        let writes =
            registers.iter().copied().filter(|_| kind == Kind::Writer && random.random_bool(0.7));
        let (writes, is_keyed) = (writes.collect(), kind == Kind::Writer && random.random());
        let key = is_keyed.then(|| self.to_retry.pop().unwrap_or(number));
        let get = request(&registers.iter().fold("get".into(), |get, it| format!("{get} r{it}")));
        let reads = registers.into_iter().map(|register| (register, None)).collect();
        self.history.push(Attempt {
            kind,
            reads,
            writes,
            key,
            fate: Fate::Failed,
            began,
            ended: u64::MAX,
        });

        let at = (host, cluster.hosts[host].starts);
        let (process, txn) = (cluster.process(host), number as u64 + 1);
        let tags = match kind {
            Kind::Writer | Kind::Reader => {
                let begin = Begin { read_only: kind == Kind::Reader, ..Begin::default() };
                vec![process.sim.submit(txn, Request::Begin(begin)), process.sim.submit(txn, get)]
            }
            Kind::OneCall => vec![process.sim.submit(0, get)],
            Kind::Stale => {
                process.stale.submit_to(number % 2, vec![Call::new(Tag(0, txn), 0, get)]);
                vec![Tag(0, txn)]
            }
            Kind::Check(writer) => {
                let check = Mutation::Check { key: marker(writer), value: Some("".into()) };
                vec![process.sim.submit(0, Request::Write(vec![check]))]
            }
            Kind::Rule => {
                let rule = Rule {
                    prefix: format!("p{number}").as_str().into(),
                    min: Some(0),
                    ..Rule::default()
                };
                vec![process.sim.submit(0, Request::SetRule(rule))]
            }
        };
        let is_last_call = !matches!(kind, Kind::Writer | Kind::Reader);
        Some(Waiting { attempt: number, at, tags, is_last_call, since: cluster.beats })
    }

    fn go_on(&mut self, cluster: &mut Cluster, mut waiting: Waiting) -> Option<Waiting> {
        let (number, (host, start), zones) = (waiting.attempt, waiting.at, self.copies.len());
        let (is_late, host) = (cluster.beats > waiting.since + TIMEOUT, &mut cluster.hosts[host]);
        let doubt = if waiting.is_last_call { Fate::Unknown } else { Fate::Failed };
        let Some(process) = host.process.as_mut().filter(|_| host.starts == start) else {
            return self.end(number, doubt);
        };
        let response = loop {
            match process.sim.reply(waiting.tags[0]) {
                None if is_late => {
                    process.sim.submit(number as u64 + 1, Request::Abort);
                    return self.end(number, doubt);
                }
                None => return Some(waiting),
                Some(Ok(response)) if waiting.tags.len() == 1 => break response,
                Some(Ok(_)) => _ = waiting.tags.remove(0),
                Some(Err(error)) => {
                    let is_rolled_back =
                        error.conflict().is_some_and(|it| it.rule == EPOCH_ROLLED_BACK);
                    self.rolled_back += usize::from(is_rolled_back);
                    return match error.kind() {
                        ErrorKind::Unavailable => self.end(number, doubt),
                        ErrorKind::Aborted => self.end(number, Fate::Failed),
                        ErrorKind::FailedPrecondition => self.end(number, Fate::Refused),
                        // A node that is paused lets its transactions grow old.
                        ErrorKind::NotFound => self.end(number, Fate::Failed),
                        _ => panic!("attempt {number} was answered: {error}"),
                    };
                }
            }
        };
        let attempt = &mut self.history[number];
        if matches!(response, Response::Values(_)) {
            let seen = shown(&response);
            attempt
                .reads
                .iter_mut()
                .zip(seen.split(' '))
                .for_each(|(read, it)| read.1 = it.parse().ok());
        }
        if matches!(response, Response::Duplicate { .. }) {
            return self.end(number, Fate::Duplicate);
        }
        // Every other key is kept by the shard of its first attempt, and the rest by shard 0.
        let keeper = |key: usize| {
            (key.is_multiple_of(2)).then(|| [&b"\0shard"[..], &[(key % zones) as u8]].concat())
        };
        let key = attempt.key.map(|key| {
            Blob::new(&[keeper(key).unwrap_or_default(), key.to_le_bytes().into()].concat())
        });
        if waiting.is_last_call {
            // A key that was never in doubt will not be asked about again.
            if attempt.key == Some(number) && cluster.random.random() {
                process.sim.submit(0, Request::Forget(key.into_iter().collect()));
            }
            return self.end(number, Fate::Acknowledged);
        }
        let txn = number as u64 + 1;
        waiting.tags.clear();
        if attempt.kind == Kind::Writer {
            waiting
                .tags
                .push(process.sim.submit(txn, Request::Write(mutations(number, attempt, zones))));
        }
        waiting
            .tags
            .push(process.sim.submit(txn, key.map_or(Request::Commit, Request::CommitOnce)));
        Some(Waiting { is_last_call: true, ..waiting })
    }

    fn end(&mut self, number: usize, fate: Fate) -> Option<Waiting> {
        let ended = self.event();
        let attempt = &mut self.history[number];
        attempt.fate = fate;
        match fate {
            Fate::Unknown => self.to_retry.extend(attempt.key),
            _ => attempt.ended = ended,
        }
        None
    }
}

pub(super) fn marker(writer: usize) -> Blob {
    format!("m{}/{writer}", writer % ZONES).as_str().into()
}

fn mutations(number: usize, attempt: &Attempt, zones: usize) -> Vec<Mutation> {
    let (kind, place) = (number / zones % 3, if zones == 1 { number % 5 } else { number % zones });
    let name = |letter: char, number: usize| Blob::from(&*format!("{letter}{number}"));
    let value = Blob::from(&*number.to_string());
    let puts =
        attempt.writes.iter().map(|it| Mutation::Put { key: name('r', *it), value: value.clone() });
    let other = match kind {
        0 => Mutation::PutExpiring { key: name('t', place), value: value.clone(), ttl_ms: 700 },
        1 => Mutation::PutExpiring { key: name('u', place), value: value.clone(), ttl_ms: 1 << 30 },
        _ => Mutation::Delete { key: name('u', place) },
    };
    let count = Mutation::Add { key: format!("count{}", number % zones).as_str().into(), delta: 1 };
    puts.chain([other, count, Mutation::Put { key: marker(number), value: "".into() }]).collect()
}

impl Copy {
    fn follow(&mut self, cluster: &mut Cluster, shard: u32) {
        let is_there = |(host, start): (usize, u64)| {
            cluster.hosts[host].process.is_some() && cluster.hosts[host].starts == start
        };
        self.watcher.take_if(|(at, _)| !is_there(*at));
        if self.watcher.is_none() {
            // As the server does, it asks only a leader that is not behind the others.
            let term =
                |host: &super::Host| host.process.as_ref().map(|it| it.node.lock().status().term);
            let Some(leader) = cluster.leader_of(shard) else { return };
            if cluster
                .hosts
                .iter()
                .any(|it| it.shard() == shard && term(it) > term(&cluster.hosts[leader]))
            {
                return;
            }
            let (cursor, initial) = (self.cursor.clone(), self.cursor.is_none());
            let watch =
                Watch { start: "m".into(), end: "n".into(), cursor, initial, keys_only: false };
            let (at, engine) =
                ((leader, cluster.hosts[leader].starts), &cluster.process(leader).parts.engine);
            self.since_cursor.clear();
            match engine.watch(&engine.common.accounts.open(), &watch) {
                Ok(watcher) => self.watcher = Some((at, watcher)),
                Err(error) => self.note(&error),
            }
        }
        while let Some((_, watcher)) = &mut self.watcher
            && let Poll::Ready(next) = watcher.poll_next(&mut Context::from_waker(Waker::noop()))
        {
            let changes = match next {
                Ok(changes) => changes,
                Err(error) => return self.note(&error),
            };
            self.since_cursor.extend(
                changes.changes.iter().map(|it| text(&it.key)[3..].parse::<usize>().unwrap()),
            );
            if changes.cursor.is_some() {
                let is_initial = std::mem::replace(&mut self.cursor, changes.cursor).is_none();
                let known = self
                    .since_cursor
                    .drain(..)
                    .filter(|it| !self.markers.insert(*it) && !is_initial);
                self.repeated.extend(known);
            }
        }
    }

    fn note(&mut self, error: &crate::Error) {
        self.watcher = None;
        if error.kind() == ErrorKind::OutOfRange {
            assert!(error.to_string().contains("watch-history"), "{error}");
            self.cursor = None;
        }
    }
}
