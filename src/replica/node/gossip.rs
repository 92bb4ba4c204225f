//! Finding the other shards, and telling what is known of them. See the
//! [directory](crate::replica::across::directory).

use std::collections::BTreeSet;

use super::{Life, Node};
use crate::base::Blob;
use crate::base::sync::{Arc, Relaxed};
use crate::log::Log;
use crate::replica::across::links::Sender;
use crate::replica::across::wire::{Bulletin, Gossip, Listed};
use crate::replica::outside::{Lane, NodeStatus, Role, ShardStatus, Traffic};
use crate::replica::wire::{self, Body, Packet};
use crate::shard::{FIRST_SHARD, MOST_SHARDS, Map, ShardId};

/// A node with nobody above it gossips with so many others at a time.
const ROUND_NODES: usize = 8;
const ROLES: [Role; 4] = [Role::Unreachable, Role::Leader, Role::Follower, Role::Learner];

impl Node {
    pub(super) fn shard(&self) -> ShardId {
        self.parts.node.sharding.shard
    }

    /// Whether there are other shards, or have been.
    pub(super) fn is_divided(&self) -> bool {
        self.shard() != FIRST_SHARD || !self.directory.charters.charters.is_empty()
    }

    /// The id of the whole cluster, which is that of shard 0's group.
    pub(super) fn database(&self) -> u64 {
        if self.shard() == FIRST_SHARD { self.cluster } else { self.database }
    }

    pub(super) fn sender(&self) -> Sender {
        Sender { shard: self.shard(), group: self.cluster, database: self.database() }
    }

    /// Takes a packet that may come from another shard. Returns whether the node may have work to do.
    pub(super) fn take_across(&mut self, packet: &Packet, body: Body) -> bool {
        let from = Sender { shard: packet.shard, group: packet.cluster, database: packet.database };
        if packet.version != wire::VERSION || from.shard >= MOST_SHARDS {
            return false;
        }
        if let Body::Gossip(gossip) = body {
            self.take_gossip(packet, gossip);
            return true;
        }
        let is_known =
            self.shard() != FIRST_SHARD || self.directory.charters.charter(from.shard).is_some();
        if from.database != self.database()
            || from.shard == self.shard()
            || !(self.takes_part() && is_known && self.directory.admits(from.shard, from.group))
        {
            return false;
        }
        match body {
            Body::Parcel(parcel) => self.parts.links.receive(self.sender(), from, parcel),
            Body::Note(note) => {
                // Its sender leads, and may have been quicker than its bulletin.
                let known = self.directory.get(from.shard).map_or(0, |bulletin| bulletin.term);
                if known < note.term {
                    let old = self.directory.get(from.shard).cloned().unwrap_or_default();
                    let (shard, group, term, leader) =
                        (from.shard, from.group, note.term, note.address.clone());
                    self.take_bulletin(Bulletin { shard, group, term, serial: 0, leader, ..old });
                }
                self.take_note(from.shard, note);
                return true;
            }
            _ => {}
        }
        false
    }

    fn bulletin(&self) -> Bulletin {
        let listed = |node: NodeStatus| Listed {
            role: ROLES.iter().position(|role| *role == node.role).unwrap_or(0) as u32,
            name: node.name,
            address: node.address,
            commits: node.commits,
        };
        let size = self.parts.size.lock().clone();
        Bulletin {
            shard: self.shard(),
            group: self.cluster,
            term: self.raft.raft.term,
            serial: self.ticks + 1,
            leader: self.parts.node.address.clone(),
            nodes: self.own_nodes().map(listed).collect(),
            keys: size.keys,
            data_bytes: size.data_bytes,
            middle_key: size.middle_key.map(|key| key.to_vec()).unwrap_or_default(),
        }
    }

    /// With `tells_all` it has all that the node knows, and otherwise only its own shard.
    fn send_gossip(&mut self, addresses: BTreeSet<String>, tells_all: bool, is_answer: bool) {
        if self.is_in_office() {
            self.directory.take(self.bulletin(), self.ticks);
        }
        let is_told = |shard: ShardId| tells_all || shard == self.shard();
        let is_unfounded = self.own_charter().is_none_or(|charter| !charter.is_member());
        let map = tells_all.then(|| self.map()).filter(|map| map.version() > 0);
        let gossip = Gossip {
            name: self.parts.node.name.clone(),
            address: self.parts.node.address.clone(),
            settings: self.settings(),
            is_answer,
            wants_charter: self.cluster == 0 && !self.has_own_data && is_unfounded,
            bulletins: self.directory.all().filter(|it| is_told(it.shard)).cloned().collect(),
            charters: self
                .directory
                .charters
                .charters
                .iter()
                .filter(|_| tells_all)
                .cloned()
                .collect(),
            map: map.map(|map| map.encode()).unwrap_or_default(),
        };
        for address in addresses.iter().filter(|address| **address != self.parts.node.address) {
            self.send_to(address, 0, Lane::Control, Body::Gossip(gossip.clone()));
            self.traffic.upkeep_packets += 1;
        }
    }

    pub(super) fn gossip(&mut self) {
        if !self.is_divided() {
            return;
        }
        let (own, now) = (self.shard(), self.ticks);
        let above = match self.raft.raft.leader_id {
            _ if self.is_leader() || self.cluster == 0 => {
                self.directory.fresh(FIRST_SHARD, now).map(|bulletin| &*bulletin.leader)
            }
            leader => self.address_of(leader).filter(|_| self.can_reach(leader)),
        };
        if let Some(above) = above.filter(|_| own != FIRST_SHARD || !self.is_leader()) {
            return self.send_gossip([above.to_owned()].into(), false, false);
        }
        // The leader of shard 0 looks only for those that do not come to it.
        let is_sought = |shard| {
            !self.is_leader() || own != FIRST_SHARD || self.directory.fresh(shard, now).is_none()
        };
        let known = self.directory.nodes().filter(|(shard, _)| is_sought(*shard)).map(|it| it.1);
        let joined = self.parts.node.join.iter().filter(|_| is_sought(FIRST_SHARD));
        let all = BTreeSet::from_iter(known.chain(joined.map(String::as_str)));
        let next =
            all.iter().cycle().skip(self.directory.turn % all.len().max(1)).take(ROUND_NODES);
        let next = next.map(|address| (*address).to_owned()).collect();
        self.directory.turn += ROUND_NODES;
        self.send_gossip(next, true, false);
    }

    /// Tells the other leaders at once that this node leads.
    pub(super) fn proclaim(&mut self) {
        let leaders = self.directory.all().map(|bulletin| bulletin.leader.clone()).collect();
        self.send_gossip(leaders, false, false);
    }

    fn take_gossip(&mut self, packet: &Packet, gossip: Gossip) {
        let is_applying =
            self.shard() != FIRST_SHARD && self.cluster == 0 && self.life == Life::Running;
        if is_applying && self.database == 0 {
            self.database = packet.database;
        }
        if self.database() == 0 {
            return;
        }
        let objection = match packet.database {
            other if packet.cluster != 0 && other != self.database() => Some(format!(
                "belongs to another cluster ({other:016x}, not {:016x})",
                self.database()
            )),
            _ => self.differing_setting(&gossip.settings),
        };
        if let Some(why) = &objection {
            let why = format!("the node {:?} at {:?} {why}", gossip.name, gossip.address);
            self.peers.refuse(&gossip.address, why, self.ticks);
        } else if [0, self.database()].contains(&packet.database) {
            self.learn_from(packet, &gossip);
        }
        if !gossip.is_answer {
            self.send_gossip([gossip.address].into(), objection.is_none(), true);
        }
    }

    fn learn_from(&mut self, packet: &Packet, gossip: &Gossip) {
        gossip.charters.iter().for_each(|charter| self.directory.charters.add_charter(charter));
        gossip.bulletins.iter().for_each(|bulletin| self.take_bulletin(bulletin.clone()));
        Map::decode(&gossip.map)
            .into_iter()
            .for_each(|map| self.parts.sharding().placement.hear(map.into()));
        if self.shard() == FIRST_SHARD && packet.shard != FIRST_SHARD && self.is_serving() {
            self.tend_charter(packet, gossip);
        }
    }

    fn take_bulletin(&mut self, bulletin: Bulletin) {
        let (shard, term, leader) = (bulletin.shard, bulletin.term, bulletin.leader.clone());
        if shard < MOST_SHARDS && self.directory.take(bulletin, self.ticks) && shard != self.shard()
        {
            self.parts.links.set_leader(shard, term, &leader);
        }
    }

    /// The newest map that is settled.
    pub(crate) fn map(&self) -> Arc<Map> {
        self.parts.sharding().placement.settled(self.parts.log.settled())
    }

    /// The peer address of another shard's leader, if that has been heard of lately.
    pub(crate) fn leader_of(&self, shard: ShardId) -> Option<String> {
        self.directory.fresh(shard, self.ticks).map(|bulletin| bulletin.leader.clone())
    }

    /// The shards in order, and the nodes of the others.
    pub(super) fn shards(&self) -> (Vec<ShardStatus>, Vec<NodeStatus>) {
        let (map, own) = (self.map(), self.bulletin());
        let chartered = self.directory.charters.charters.iter().filter(|it| it.is_member());
        let mut numbers = map.shards();
        numbers.extend(chartered.map(|it| it.shard).chain([FIRST_SHARD]));
        numbers.extend((!self.is_disowned()).then_some(own.shard));
        let (mut shards, mut nodes) = (Vec::new(), Vec::new());
        for shard in numbers.into_iter().filter(|_| self.cluster != 0) {
            let is_own = shard == own.shard;
            let bulletin = if is_own { Some(&own) } else { self.directory.get(shard) };
            let is_fresh = self.directory.fresh(shard, self.ticks).is_some();
            let chartered = self.directory.charters.charter(shard).map(|charter| &charter.nodes);
            let listed = bulletin.map(|it| &it.nodes).filter(|it| !it.is_empty()).or(chartered);
            nodes.extend(listed.into_iter().flatten().filter(|_| !is_own).map(|node| {
                NodeStatus {
                    name: node.name.clone(),
                    shard,
                    address: node.address.clone(),
                    role: *ROLES
                        .get(node.role as usize)
                        .filter(|_| is_fresh)
                        .unwrap_or(&Role::Unreachable),
                    commits: node.commits,
                }
            }));
            shards.push(ShardStatus {
                shard,
                ranges: map.ranges().filter(|it| it.2 == shard).map(|it| (it.0, it.1)).collect(),
                keys: bulletin.map_or(0, |it| it.keys),
                data_bytes: bulletin.map_or(0, |it| it.data_bytes),
                middle_key: bulletin
                    .map(|it| Blob::new(&it.middle_key))
                    .filter(|key| !key.is_empty()),
            });
        }
        (shards, nodes)
    }

    pub(crate) fn traffic(&self) -> Traffic {
        let crossings = self.parts.sharding().crossings.load(Relaxed);
        let mut traffic = Traffic { crossing_commits: crossings, ..self.traffic };
        self.parts.links.report(&mut traffic);
        traffic
    }
}
