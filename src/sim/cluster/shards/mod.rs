//! Simulated clusters of several shards, each a Raft group with its own disks.

mod calls;
mod chaos;
mod costs;

use prost::Message;

use super::Cluster;
use super::host::Host;
use crate::replica::wire::{Body, Packet};
use crate::replica::{CommitMode, ShardConfig};
use crate::shard::{self, Letter, LinkId};
use crate::sim::Outcome;
use crate::{Call, Config, ErrorKind, Request, Response, Tag};

/// Freezes a node at the moment when a packet of some kind passes.
pub(super) struct Trap {
    /// The name of an ask, an answer or a note.
    step: &'static str,
    /// Whether it is the sender that is frozen, and whether the packet is lost.
    takes_sender: bool,
    takes_packet: bool,
    victim: Option<usize>,
}

impl Trap {
    /// Drops the packet, and freezes its receiver.
    fn holding(step: &'static str) -> Self {
        Self { step, takes_sender: false, takes_packet: true, victim: None }
    }

    /// Returns whether the packet is lost.
    pub(super) fn spring(
        &mut self,
        hosts: &mut [Host],
        (from, to): (usize, usize),
        packet: &[u8],
    ) -> bool {
        if self.victim.is_some() || !steps_in(packet).iter().any(|step| step == self.step) {
            return false;
        }
        let victim = *self.victim.insert(if self.takes_sender { from } else { to });
        hosts[victim].paused_until = u64::MAX;
        self.takes_packet
    }
}

fn steps_in(packet: &[u8]) -> Vec<String> {
    let name =
        |shown: String| shown.split(|it: char| !it.is_alphabetic()).next().unwrap().to_owned();
    let of_letter =
        |bytes: &bytes::Bytes| match Letter::decode(LinkId::default(), bytes, &[]).unwrap().body {
            shard::Body::Ask(ask) => name(format!("{ask:?}")),
            shard::Body::Answer(answer) => name(format!("{answer:?}")),
            shard::Body::Lost => unreachable!(),
        };
    match Packet::decode(packet).unwrap().body {
        Some(Body::Parcel(parcel)) => parcel.letters.iter().map(of_letter).collect(),
        Some(Body::Note(note)) => vec![format!("{:?}", note.kind())],
        _ => Vec::new(),
    }
}

impl Cluster {
    /// A healthy cluster with so many nodes in each shard. Shard 0 owns all keys.
    fn sharded(
        sizes: &[usize],
        config: &Config,
        (commit, epoch): (CommitMode, Option<std::time::Duration>),
        seed: u64,
    ) -> Self {
        let mut cluster = Self::unfounded(0, config, seed, None);
        for (size, shard) in sizes.iter().zip(0..) {
            for _ in 0..*size {
                let mut host = Host::new(cluster.hosts.len(), config.clone());
                host.identity.sharding = ShardConfig { shard, commit, epoch };
                host.identity.join = (0..sizes[0]).map(|it| it.to_string()).collect();
                cluster.hosts.push(host);
                cluster.start(cluster.hosts.len() - 1).unwrap();
            }
        }
        cluster.init(0).unwrap();
        cluster.until(Self::are_shards_healthy);
        cluster
    }

    /// One node for each shard, whose number is the shard's.
    fn of_shards(shards: usize, protocol: &str, commit: CommitMode) -> Self {
        let config = Config { protocol: protocol.into(), ..super::config() };
        Self::sharded(&vec![1; shards], &config, (commit, None), 0)
    }

    pub(super) fn leader_of(&self, shard: u32) -> Option<usize> {
        self.hosts.iter().position(|host| host.shard() == shard && host.leads())
    }

    fn shards(&self) -> std::ops::Range<u32> {
        0..self.hosts.iter().map(Host::shard).max().unwrap() + 1
    }

    /// All nodes are healthy, and each leader knows of all the others.
    fn are_shards_healthy(&mut self) -> bool {
        let leaders = self.shards().map(|shard| self.leader_of(shard)).collect::<Option<Vec<_>>>();
        let knows_all = |host: &usize| {
            let node = self.hosts[*host].process.as_ref().unwrap().node.lock();
            let is_known =
                |(shard, leader): (u32, &usize)| node.leader_of(shard) == Some(leader.to_string());
            (0..).zip(leaders.iter().flatten()).filter(|it| it.1 != host).all(is_known)
        };
        self.hosts.iter().all(|host| host.standing().is_healthy)
            && leaders.as_ref().is_some_and(|leaders| leaders.iter().all(knows_all))
    }

    fn submit(&mut self, host: usize, txn: u64, request: Request) -> Tag {
        self.process(host).sim.submit(txn, request)
    }

    #[track_caller]
    fn ask(&mut self, host: usize, txn: u64, request: Request) -> Outcome {
        let tag = self.submit(host, txn, request);
        self.answer(host, tag)
    }

    /// Returns how many keys it has moved.
    #[track_caller]
    fn move_range(&mut self, start: &str, end: &str, to: u32) -> u64 {
        let (leader, mut moved) = (self.leader_of(0).unwrap(), 0);
        loop {
            let step = Request::Move { start: start.into(), end: end.into(), to };
            match self.ask(leader, Call::AUTOCOMMIT, step) {
                Ok(Response::Count { count, more: true }) => moved += count,
                Ok(Response::Count { count, more: false }) => return moved + count,
                Err(error) if error.kind() == ErrorKind::Aborted => {}
                other => panic!("{other:?}"),
            }
        }
    }

    /// Waits until every running node has the newest map.
    fn spread_map(&mut self) {
        self.until(|cluster| {
            let running = cluster.hosts.iter().filter_map(|host| host.process.as_ref());
            let versions = Vec::from_iter(running.map(|it| it.node.lock().map().version()));
            versions.iter().min() == versions.iter().max()
        });
    }
}
