//! What the node says of itself and of the cluster.

use super::membership::MOST_MEMBERS;
use super::peers::SILENCE_TICKS;
use super::{Life, Node};
use crate::replica::across::facts::Charter;
use crate::replica::members::majority;
use crate::replica::outside::{ClusterStatus, NodeStatus, Role, Route, Standing};
use crate::replica::stored::Member;
use crate::replica::wire::Verdict;
use crate::shard::FIRST_SHARD;

impl Node {
    pub(super) fn can_reach(&self, id: u64) -> bool {
        id == self.id() || self.peers.reachable(id, self.ticks).is_some()
    }

    fn route(&self) -> Route {
        let leader = self.raft.raft.leader_id;
        let is_in = self.takes_part() && self.verdict == Verdict::None && leader != self.id();
        // One that has restarted leads no longer, although Raft takes an election to find that out.
        let is_in = is_in && self.peers.get(leader).is_some_and(|it| it.in_step.is_some());
        match self.address_of(leader) {
            _ if self.is_disowned() => Route::Nowhere,
            _ if self.is_serving() => Route::Here,
            Some(address) if is_in => Route::There(address.into()),
            _ => Route::Nowhere,
        }
    }

    pub(crate) fn standing(&self) -> &Standing {
        &self.announced
    }

    /// Tells the server if its standing has changed.
    pub(super) fn announce(&mut self) {
        if !self.has_caught_up {
            let applied = self.parts.log.applied().position.index;
            let leader = self.peers.get(self.raft.raft.leader_id).filter(|it| it.echo == self.run);
            self.has_caught_up = self.is_serving()
                || applied > 0 && leader.is_some_and(|it| applied >= it.greeting.applied.index);
        }
        let route = self.route();
        let is_healthy = route != Route::Nowhere
            && self.has_caught_up
            && self.doubt.is_none()
            && self.own_charter().is_none_or(Charter::is_member)
            && self.life == Life::Running
            && self.members.find(self.id()).is_some_and(|own| own.is_voter);
        let standing = Standing { route, is_healthy };
        if standing == self.announced {
            return;
        }
        let (term, leader) = (self.raft.raft.term, self.members.find(self.raft.raft.leader_id));
        match &standing.route {
            same if *same == self.announced.route => {}
            Route::Here => tracing::info!(term, "this node leads"),
            Route::There(_) => {
                tracing::info!(term, leader = leader.map(|it| &*it.name), "following")
            }
            Route::Nowhere => tracing::info!(term, "this node has no leader"),
        }
        self.parts.network.announce(&standing);
        self.announced = standing;
    }

    /// Why calls have nowhere to go, and whether that is likely to last.
    pub(super) fn outage(&self) -> Option<(String, bool)> {
        let name = &self.parts.node.name;
        let knows_cluster = self.peers.all_reachable(self.ticks).any(|(_, it)| it.cluster != 0);
        let lasting = match self.verdict {
            _ if self.route() != Route::Nowhere => return None,
            _ if self.life == Life::Over => self
                .parts
                .log
                .breakdown()
                .map_or("the node is shutting down".into(), |it| it.to_string()),
            _ if self.is_disowned() => format!(
                "shard {} has been removed from the cluster, or was founded by another node; empty \
                 this node's folder to let it join again",
                self.shard()
            ),
            Verdict::Removed => {
                "this node has been removed from the cluster; empty its folder to let it join again"
                    .into()
            }
            Verdict::NameTaken => {
                format!(
                    "the cluster refuses this node, since another that is running has the name {name:?}"
                )
            }
            Verdict::ClusterFull => {
                format!("the cluster refuses this node, since it has {MOST_MEMBERS} nodes already")
            }
            Verdict::Forgetful => {
                "the node's folder is older than what it has told the others".into()
            }
            Verdict::None if self.cluster == 0 && self.shard() != FIRST_SHARD => {
                return Some(self.want_of_shard());
            }
            Verdict::None if self.has_own_data && knows_cluster => {
                "this node has data of its own, and only an empty node can join the cluster".into()
            }
            Verdict::None if self.life == Life::Founding || self.cluster == 0 && knows_cluster => {
                let why = "this node is waiting to be let into its cluster, which needs a majority for that";
                return Some((why.into(), false));
            }
            Verdict::None if self.cluster == 0 => {
                let why = "this node is in no cluster yet; to join one, check the addresses in --join, \
                           and to found a new one, run `sennitdb cluster init`";
                return Some((why.into(), self.ticks > SILENCE_TICKS));
            }
            Verdict::None => return Some(self.want_of_leader()),
        };
        Some((lasting, true))
    }

    fn want_of_leader(&self) -> (String, bool) {
        let (voters, needed) =
            (self.members.voters().count(), majority(self.members.voters().count()));
        let missing = self.members.voters().filter(|voter| !self.can_reach(voter.id));
        let missing = Vec::from_iter(missing.map(|voter| &*voter.name));
        let names = missing.join(", ");
        if voters > 0 && voters - missing.len() < needed {
            let why = format!(
                "the cluster has no majority: it needs {needed} of its {voters} voters, and the node {:?} \
                 cannot reach {names}",
                self.parts.node.name
            );
            (why, self.ticks > SILENCE_TICKS)
        } else if self.parts.journal.facts.lock().is_in_doubt()
            && self.shard() != FIRST_SHARD
            && self.leader_of(FIRST_SHARD).is_none()
        {
            let why = format!(
                "shard {} has commits in doubt, and cannot reach shard 0 to learn their outcome",
                self.shard()
            );
            (why, self.ticks > SILENCE_TICKS)
        } else if self.is_unheard() {
            let address = &self.parts.node.address;
            let why = format!(
                "the other nodes have a leader, but do not hear this node or do not reach it at \
                 {address:?}; check the network and --peer-advertise"
            );
            (why, false)
        } else if self.doubt.is_some() && !missing.is_empty() {
            let why = format!(
                "the cluster has no leader: this node found the end of its log torn, and must hear from \
                 {names} before it can vote"
            );
            (why, false)
        } else {
            ("the cluster has no leader, and is choosing one".into(), false)
        }
    }

    fn is_unheard(&self) -> bool {
        let peers = || self.peers.all_reachable(self.ticks).map(|(_, peer)| peer);
        self.ticks > SILENCE_TICKS
            && peers().any(|peer| !peer.greeting.leader.is_empty())
            && peers().all(|peer| peer.echo != self.run)
    }

    fn describe(&self, member: &Member) -> NodeStatus {
        let is_lately = |tick: u64| self.ticks - tick < SILENCE_TICKS;
        let answers = self.peers.get(member.id).and_then(|it| it.in_step).is_some_and(is_lately);
        let role = match member.is_voter {
            _ if self.is_leader() && member.id != self.id() && !answers => Role::Unreachable,
            _ if !self.can_reach(member.id) => Role::Unreachable,
            _ if member.id == self.id() && self.life == Life::Over => Role::Unreachable,
            _ if member.id == self.raft.raft.leader_id => Role::Leader,
            true => Role::Follower,
            false => Role::Learner,
        };
        let applied = match self.peers.get(member.id) {
            _ if member.id == self.id() => self.parts.log.applied().position,
            peer => peer.map(|peer| peer.greeting.applied).unwrap_or_default(),
        };
        let address = self.address_of(member.id).unwrap_or_default().into();
        NodeStatus {
            name: member.name.clone(),
            shard: self.shard(),
            address,
            role,
            commits: applied.lsn,
        }
    }

    pub(super) fn own_nodes(&self) -> impl Iterator<Item = NodeStatus> {
        self.members.present.iter().map(|member| self.describe(member))
    }

    pub(crate) fn status(&self) -> ClusterStatus {
        let (outage, is_lasting) = self.outage().unzip();
        let (shards, mut nodes) = self.shards();
        nodes.extend(self.own_nodes());
        nodes.sort_by_key(|node| node.shard);
        ClusterStatus {
            cluster: if self.cluster == 0 { 0 } else { self.database() },
            shard: self.shard(),
            shards,
            node: self.parts.node.name.clone(),
            term: self.raft.raft.term,
            nodes,
            outage,
            is_lasting: is_lasting == Some(true),
            refusals: self.peers.refusals().cloned().collect(),
        }
    }
}
