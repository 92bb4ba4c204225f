//! Letting shards in and out.
//!
//! ```text
//! an empty node of shard 2 asks ─▶ shard 0 logs a charter that names it ─▶ it founds a Raft group
//!                               ─▶ shard 0 hears from that, and logs it as a member ─▶ ranges may move there
//! ```
//!
//! The shard's other nodes then join that group as any node joins a cluster.

use super::peers::SILENCE_TICKS;
use super::{Life, Node};
use crate::api::{Error, ErrorKind};
use crate::log::Log;
use crate::replica::across::facts::Charter;
use crate::replica::across::wire::{Gossip, Listed};
use crate::replica::wire::{self, Packet};
use crate::shard::{FIRST_SHARD, ShardId};

/// A charter whose founder has not been heard from for this long goes to another node.
const FOUNDING_TICKS: u64 = 200;

impl Node {
    pub(super) fn own_charter(&self) -> Option<&Charter> {
        self.directory.charters.charter(self.shard())
    }

    /// Whether this node is to found its shard now.
    pub(crate) fn is_chartered(&self) -> bool {
        self.cluster == 0
            && self.life == Life::Running
            && self.own_charter().is_some_and(|charter| charter.founder == self.id())
    }

    /// Whether shard 0 does not count this node's group as its shard.
    pub(super) fn is_disowned(&self) -> bool {
        self.cluster != 0 && !self.directory.admits(self.shard(), self.cluster)
    }

    /// On shard 0, takes over the charters that are committed.
    pub(super) fn load_charters(&mut self) {
        let charters = self.parts.journal.facts.lock().charters.clone();
        charters.iter().for_each(|charter| self.directory.charters.add_charter(charter));
        let is_leaving = |it: &Charter| self.leaving.contains(&(it.shard, it.group));
        let members = charters.iter().filter(|it| it.is_member() && !is_leaving(it));
        self.parts.sharding().placement.set_members(members.map(|it| it.shard).collect());
    }

    /// On the leader of shard 0, for the shard of a node that has just been heard from.
    pub(super) fn tend_charter(&mut self, packet: &Packet, gossip: &Gossip) {
        let (shard, now) = (packet.shard, self.ticks);
        let old = self.parts.journal.facts.lock().charter(shard).cloned().unwrap_or_default();
        let bulletin =
            gossip.bulletins.iter().find(|it| (it.shard, it.group) == (shard, old.group));
        if let Some(bulletin) = bulletin.filter(|it| it.leader == gossip.address) {
            self.office.coordinator.iter_mut().for_each(|coordinator| coordinator.hear(shard));
            let plain = |node: &Listed| Listed { role: 0, commits: 0, ..node.clone() };
            let newest = self.directory.get(shard).unwrap_or(bulletin);
            let new = Charter {
                founder: 0,
                nodes: newest.nodes.iter().map(plain).collect(),
                ..old.clone()
            };
            if new != old && !self.leaving.contains(&(shard, old.group)) {
                self.propose_charter(new);
            }
        } else if gossip.wants_charter && !old.is_member() {
            let given = *self.office.chartered.entry(shard).or_insert(now);
            let is_free =
                old.group == 0 || old.founder != packet.from && now - given >= FOUNDING_TICKS;
            let is_older = |id| {
                self.peers
                    .get(id)
                    .is_some_and(|it| it.greeting.newest_version < wire::SHARDS_VERSION)
            };
            if let Some(older) = self.members.present.iter().find(|member| is_older(member.id)) {
                let why =
                    format!("shard {shard} must wait until the node {:?} is upgraded", older.name);
                self.peers.refuse(&gossip.address, why, now);
            } else if is_free {
                let (group, epoch) = (self.dice.roll(), self.parts.journal.ruling(shard).decided);
                self.office.chartered.insert(shard, now);
                self.propose_charter(Charter {
                    shard,
                    group,
                    founder: packet.from,
                    epoch,
                    nodes: Vec::new(),
                    ..old
                });
            }
        }
    }

    /// Of several that follow the same revision, the first in the log counts.
    pub(super) fn propose_charter(&mut self, charter: Charter) {
        self.take_office();
        self.office.news.add_charter(&Charter { revision: charter.revision + 1, ..charter });
        self.parts.log.request_flush();
    }

    /// Takes the next step towards removing a shard that owns nothing, and returns whether it is gone.
    pub(crate) fn pursue_shard_removal(&mut self, shard: ShardId) -> Result<bool, Error> {
        if self.shard() != FIRST_SHARD || shard == FIRST_SHARD {
            return Err(Error::precondition(
                "shard 0 removes other shards, and cannot be removed itself",
            ));
        }
        if !self.is_serving() {
            return Err(Error::leader_changed());
        }
        let old = self.parts.journal.facts.lock().charter(shard).cloned();
        let old = old
            .ok_or_else(|| Error::new(ErrorKind::NotFound, format!("there is no shard {shard}")))?;
        if old.group != 0 {
            self.parts.sharding().placement.retire(shard, self.parts.log.settled())?;
            self.leaving.insert((shard, old.group));
            self.propose_charter(Charter { group: 0, founder: 0, nodes: Vec::new(), ..old });
            return Ok(false);
        }
        self.leaving.retain(|(leaving, _)| *leaving != shard);
        Ok(true)
    }

    /// Why a node of a later shard is in no Raft group yet, and whether that is likely to last.
    pub(super) fn want_of_shard(&self) -> (String, bool) {
        let (shard, is_late) = (self.shard(), self.ticks > SILENCE_TICKS);
        if self.has_own_data {
            (
                "this node has data of its own, and only an empty node can join the cluster".into(),
                true,
            )
        } else if self.own_charter().is_some_and(Charter::is_member) {
            let why = format!(
                "this node is waiting to be let into shard {shard}, which needs a majority for that"
            );
            (why, false)
        } else if self.directory.get(FIRST_SHARD).is_some() {
            (format!("this node is waiting for shard 0 to let it found shard {shard}"), false)
        } else {
            let why = "this node is in no cluster yet; check the addresses in --join, and that `sennitdb \
                       cluster init` has been sent to a node of shard 0";
            (why.into(), is_late)
        }
    }
}
