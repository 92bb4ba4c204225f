//! The node's part in `init`, which makes it the first member of a cluster.

use super::peers::SILENCE_TICKS;
use super::{Life, Node, start_raft};
use crate::api::Error;
use crate::base::sync::Arc;
use crate::replica::across::facts::Facts;
use crate::replica::log::Applied;
use crate::replica::outside::NodeConfig;
use crate::replica::stored::{Member, Members, Position, State, Summary};
use crate::shard::FIRST_SHARD;

/// By then, the members of a cluster that knows this node's address have greeted it.
const GREETED_TICKS: u64 = 8;

impl Node {
    /// Whether the node has been running for long enough to have found a cluster that exists.
    pub(in crate::replica) fn has_looked_around(&self) -> bool {
        let NodeConfig { address: own, join, .. } = &self.parts.node;
        let is_heard = |address: &String| {
            address == own
                || self
                    .peers
                    .all_reachable(self.ticks)
                    .any(|(_, it)| it.greeting.address == *address)
        };
        self.ticks > if join.iter().all(is_heard) { GREETED_TICKS } else { SILENCE_TICKS }
    }

    /// Returns what the node will start from, if it may found a cluster. The summary still lacks the
    /// log's identity.
    pub(in crate::replica) fn begin_founding(&mut self) -> Result<(State, Summary), Error> {
        self.parts.log.breakdown().map_or(Ok(()), Err)?;
        if self.life != Life::Running {
            return Err(Error::stopping());
        }
        if self.cluster != 0 {
            return Err(Error::precondition("this node is already part of a cluster"));
        }
        // Shard 0 has already seen to it that there is only one founder of another shard.
        let charter = self.own_charter().filter(|_| self.is_chartered()).cloned();
        for (_, peer) in self.peers.all_reachable(self.ticks).filter(|_| charter.is_none()) {
            let name = &peer.greeting.name;
            if peer.cluster != 0 {
                return Err(Error::precondition(format!(
                    "the node {name:?} is already part of a cluster"
                )));
            }
            if peer.greeting.has_own_data && !self.has_own_data {
                let why =
                    format!("this node is empty and the node {name:?} has data; send init there");
                return Err(Error::precondition(why));
            }
        }
        self.life = Life::Founding;
        let cluster = charter.as_ref().map_or_else(|| self.dice.roll(), |charter| charter.group);
        let (id, node, shard, database) =
            (self.id(), &self.parts.node, self.shard(), self.database);
        let first =
            Member { id, name: node.name.clone(), address: node.address.clone(), is_voter: true };
        // The data stands for an entry that no log has, so every later member is sent a checkpoint.
        let position = Position { index: 1, term: 1, ..self.parts.log.applied().position };
        let members = Members { present: vec![first], departed: Vec::new() };
        let state = State { cluster, id, term: 1, commit: 1, shard, database, ..State::default() };
        let facts =
            charter.map(|it| Facts { newest: it.epoch, decided: it.epoch, ..Facts::default() });
        Ok((state, Summary { cluster, position, members, identity: Vec::new(), facts }))
    }

    pub(in crate::replica) fn give_up_founding(&mut self) {
        if self.life == Life::Founding {
            self.life = Life::Running;
        }
    }

    /// The checkpoint with this summary and size is in place.
    pub(in crate::replica) fn end_founding(&mut self, state: State, summary: Summary, bytes: u64) {
        self.give_up_founding();
        let (position, members) = (summary.position, Arc::new(summary.members.clone()));
        *self.parts.journal.facts.lock() = summary.facts.clone().unwrap_or_default();
        let mut index = self.parts.journal.index.lock();
        index.restart_at(position);
        index.checkpoint = Some((summary.into(), bytes));
        drop(index);
        self.parts.log.set_applied(Applied { position, members: members.clone() });
        self.raft = start_raft(&self.parts, state, &members);
        (self.cluster, self.members, self.has_own_data) = (state.cluster, members, false);
        match self.shard() {
            FIRST_SHARD => {
                tracing::info!(cluster = format!("{:016x}", self.cluster), "founded a cluster")
            }
            shard => tracing::info!(shard, "founded a shard"),
        }
        self.advance();
    }
}
