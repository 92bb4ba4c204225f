//! What a node has heard of the other shards. Nothing rests on it but where packets are sent.
//!
//! Each leader writes a [`Bulletin`] on its shard. A follower gossips with its leader, and a leader with
//! that of shard 0, so a node sends a fixed number of packets however many shards there are. One that has
//! nobody above it goes round all the nodes that it knows.

use std::collections::BTreeMap;

use super::facts::Facts;
use super::wire::Bulletin;
use crate::shard::ShardId;

/// A shard whose bulletin is older than this counts as unreachable.
const FRESH_TICKS: u64 = 30;

#[derive(Default)]
pub(in crate::replica) struct Directory {
    /// Each with the tick at which it came.
    bulletins: BTreeMap<ShardId, (Bulletin, u64)>,
    /// Only its charters are used.
    pub charters: Facts,
    /// How many addresses it has gone round.
    pub turn: usize,
}

impl Directory {
    /// Whether a Raft group is that shard, as far as is known.
    pub(in crate::replica) fn admits(&self, shard: ShardId, group: u64) -> bool {
        self.charters.charter(shard).is_none_or(|charter| charter.group == group)
    }

    /// Keeps the bulletin if it is news. Returns whether it names another leader.
    pub(in crate::replica) fn take(&mut self, new: Bulletin, now: u64) -> bool {
        let old = self.get(new.shard).filter(|old| old.group == new.group);
        if !self.admits(new.shard, new.group)
            || old.is_some_and(|old| (old.term, old.serial) >= (new.term, new.serial))
        {
            return false;
        }
        let is_other = old.is_none_or(|old| old.term < new.term);
        self.bulletins.insert(new.shard, (new, now));
        is_other
    }

    pub(in crate::replica) fn get(&self, shard: ShardId) -> Option<&Bulletin> {
        let (bulletin, _) = self.bulletins.get(&shard)?;
        self.admits(shard, bulletin.group).then_some(bulletin)
    }

    pub(in crate::replica) fn fresh(&self, shard: ShardId, now: u64) -> Option<&Bulletin> {
        self.get(shard).filter(|_| now - self.bulletins[&shard].1 < FRESH_TICKS)
    }

    pub(in crate::replica) fn all(&self) -> impl Iterator<Item = &Bulletin> {
        self.bulletins.keys().filter_map(|shard| self.get(*shard))
    }

    /// Every node that it knows of, as its shard and its address. Some come twice.
    pub(in crate::replica) fn nodes(&self) -> impl Iterator<Item = (ShardId, &str)> {
        let charters = self.charters.charters.iter().map(|it| (it.shard, &it.nodes));
        let lists = self.all().map(|it| (it.shard, &it.nodes)).chain(charters);
        lists.flat_map(|(shard, nodes)| nodes.iter().map(move |node| (shard, &*node.address)))
    }
}
