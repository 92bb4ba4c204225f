//! What a shard's log says about epochs and about the other shards, and the entries that wait for it.
//!
//! A fact never becomes false, so facts can be merged in any order and any number of times, and a
//! checkpoint may hold later ones than its data.
//!
//! A provisional record is committed by Raft like any other, but no follower applies it, or anything
//! after it, until a later entry tells how its epoch has ended. If that is *void*, the record is then
//! replaced by an empty one, so that the others keep their numbers.

use std::collections::VecDeque;

use prost::Message;

use super::wire::Listed;
use crate::base::sync::Arc;
use crate::log::{decode_record, end_record};
use crate::replica::journal::Journal;
use crate::replica::stored::{Entry, Members};
use crate::shard::{Epoch, ShardId};

/// An entry has only those that are new.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Facts {
    /// The last epoch in which this shard has a record.
    #[prost(uint64, tag = "1")]
    pub newest: u64,
    /// Its epochs up to this one have committed, unless they are void.
    #[prost(uint64, tag = "2")]
    pub decided: u64,
    #[prost(message, repeated, tag = "3")]
    pub voids: Vec<Void>,
    /// Only shard 0 has these two, with one of each for a shard.
    #[prost(message, repeated, tag = "4")]
    pub rulings: Vec<Ruling>,
    #[prost(message, repeated, tag = "5")]
    pub charters: Vec<Charter>,
}

/// The epochs in `(after, through]` were rolled back.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Void {
    #[prost(uint64, tag = "1")]
    pub after: u64,
    #[prost(uint64, tag = "2")]
    pub through: u64,
    /// No later entry has a record of theirs.
    #[prost(uint64, tag = "3")]
    pub index: u64,
}

/// A shard reports one epoch at a time, and after a roll-back only new ones. So these two numbers tell
/// it all that it can still want to know.
#[derive(Clone, Copy, PartialEq, Message)]
pub(crate) struct Ruling {
    #[prost(uint32, tag = "1")]
    pub shard: u32,
    /// Its last epoch that is decided, and its last that has committed.
    #[prost(uint64, tag = "2")]
    pub decided: u64,
    #[prost(uint64, tag = "3")]
    pub committed: u64,
}

/// Shard 0's word on which Raft group is a shard.
#[derive(Clone, PartialEq, Message)]
pub(crate) struct Charter {
    #[prost(uint32, tag = "1")]
    pub shard: u32,
    /// The higher one counts.
    #[prost(uint64, tag = "2")]
    pub revision: u64,
    /// The id of the group, or 0 once the shard has been removed.
    #[prost(fixed64, tag = "3")]
    pub group: u64,
    /// The id of the node that is to found it, or 0 once it has.
    #[prost(fixed64, tag = "4")]
    pub founder: u64,
    /// Its epochs start after this one, which an earlier shard of its number may have had.
    #[prost(uint64, tag = "5")]
    pub epoch: u64,
    #[prost(message, repeated, tag = "6")]
    pub nodes: Vec<Listed>,
}

impl Charter {
    pub(crate) fn is_member(&self) -> bool {
        self.group != 0 && self.founder == 0
    }
}

impl Facts {
    pub(crate) fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub(crate) fn is_in_doubt(&self) -> bool {
        self.newest > self.decided
    }

    pub(crate) fn ruling(&self, shard: ShardId) -> Ruling {
        let found = self.rulings.iter().find(|ruling| ruling.shard == shard);
        found.copied().unwrap_or(Ruling { shard, ..Ruling::default() })
    }

    pub(crate) fn charter(&self, shard: ShardId) -> Option<&Charter> {
        self.charters.iter().find(|charter| charter.shard == shard)
    }

    pub(crate) fn add_ruling(&mut self, new: Ruling) {
        match self.rulings.iter_mut().find(|ruling| ruling.shard == new.shard) {
            Some(old) => {
                (old.decided, old.committed) =
                    (old.decided.max(new.decided), old.committed.max(new.committed));
            }
            None => self.rulings.push(new),
        }
    }

    pub(crate) fn add_charter(&mut self, new: &Charter) {
        if self.charter(new.shard).is_none_or(|old| old.revision < new.revision) {
            self.charters.retain(|charter| charter.shard != new.shard);
            self.charters.push(new.clone());
        }
    }

    pub(crate) fn merge(&mut self, other: &Self) {
        (self.newest, self.decided) =
            (self.newest.max(other.newest), self.decided.max(other.decided));
        for void in &other.voids {
            if !self.voids.contains(void) {
                self.voids.push(*void);
            }
        }
        other.rulings.iter().for_each(|ruling| self.add_ruling(*ruling));
        other.charters.iter().for_each(|charter| self.add_charter(charter));
    }

    /// Empties the entry's records that are void.
    pub(crate) fn purge(&self, entry: &mut Entry) {
        let is_void =
            |epoch: &Epoch| self.voids.iter().any(|it| (it.after + 1..=it.through).contains(epoch));
        if !entry.epochs.iter().any(is_void) {
            return;
        }
        let (mut kept, mut rest) = (Vec::new(), &entry.records[..]);
        for epoch in &entry.epochs {
            let record = rest;
            if decode_record(&mut rest, |_| true).is_none() {
                // Whoever applies it says that it is malformed.
                return;
            }
            match is_void(epoch) {
                true => end_record(&mut kept),
                false => kept.extend(&record[..record.len() - rest.len()]),
            }
        }
        entry.records = kept.into();
    }
}

/// The committed entries that are not settled yet, each with the members after it.
#[derive(Default)]
pub(crate) struct Backlog(VecDeque<(Entry, Arc<Members>)>);

impl Backlog {
    pub(crate) fn push(&mut self, journal: &Journal, entry: Entry, members: Arc<Members>) {
        if let Some(newest) = entry.epochs.iter().max() {
            let mut facts = journal.facts.lock();
            facts.newest = facts.newest.max(*newest);
        }
        entry.facts.iter().for_each(|new| journal.facts.lock().merge(new));
        self.0.push_back((entry, members));
    }

    /// The first, if all its epochs are decided.
    pub(crate) fn pop(&mut self, journal: &Journal) -> Option<(Entry, Arc<Members>)> {
        let (entry, _) = self.0.front_mut()?;
        if let Some(&newest) = entry.epochs.iter().max() {
            let facts = journal.facts.lock();
            (newest <= facts.decided).then(|| facts.purge(entry))?;
        }
        self.0.pop_front()
    }

    pub(crate) fn last_members(&self) -> Option<Arc<Members>> {
        self.0.back().map(|(_, members)| members.clone())
    }
}
