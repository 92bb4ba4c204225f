//! The leader's account of the epochs in which its shard has provisional records.
//!
//! Each part of a transaction votes with its shard's current epoch, and all log their records in the
//! highest. An epoch is *complete* on a shard once a later one is current and every vote for it, or for
//! an earlier one, is decided. The shard can then report it.
//!
//! The thesis puts every commit into an epoch. Here a commit on one shard is provisional only if it
//! has read or overwritten something provisional. It then joins the newest epoch with records, even if
//! that has been reported, because no other shard needs it.

use std::collections::BTreeMap;

use super::LinkId;
use crate::base::Lsn;

/// They count from 1, and 0 marks what is not provisional.
pub(crate) type Epoch = u64;

/// Stands for a vote that is not decided yet.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticket(u64);

/// How many transactions have committed a part at this end of each link. A surrogate commits only
/// after its home, so if both ends have the same number, they have the same transactions.
pub(crate) type Tally = BTreeMap<LinkId, u64>;

#[derive(Default)]
pub(crate) struct Ledger {
    /// The last epoch that takes no further vote.
    closed: Epoch,
    /// The last one with a record.
    newest: Epoch,
    issued: Ticket,
    votes: BTreeMap<Ticket, Epoch>,
    /// Those with records and no ruling, each with its last record that other shards rely on.
    undecided: BTreeMap<Epoch, (Lsn, Tally)>,
}

impl Ledger {
    /// For a new leader, whose log has no epoch after `newest` and none that is undecided.
    pub(crate) fn restart_at(&mut self, newest: Epoch) {
        (self.closed, self.newest) = (self.closed.max(newest), newest);
        self.undecided.clear();
    }

    pub(crate) fn current(&self) -> Epoch {
        self.closed + 1
    }

    /// Keeps the current epoch, and all later ones, from being complete until the ticket is returned.
    pub(crate) fn vote(&mut self) -> (Ticket, Epoch) {
        self.issued.0 += 1;
        self.votes.insert(self.issued, self.current());
        (self.issued, self.current())
    }

    pub(crate) fn end_vote(&mut self, ticket: Ticket) {
        self.votes.remove(&ticket);
    }

    pub(crate) fn last_ticket(&self) -> Ticket {
        self.issued
    }

    pub(crate) fn has_votes_up_to(&self, ticket: Ticket) -> bool {
        self.votes.first_key_value().is_some_and(|(first, _)| *first <= ticket)
    }

    /// The epoch of a commit on this shard alone that builds on a provisional one.
    pub(crate) fn for_dependents(&self) -> Epoch {
        self.undecided.last_key_value().map_or(0, |(epoch, _)| *epoch)
    }

    /// Notes a record that must be durable before the epoch is reported.
    pub(crate) fn enter(&mut self, epoch: Epoch, lsn: Lsn, links: impl Iterator<Item = LinkId>) {
        (self.closed, self.newest) = (self.closed.max(epoch - 1), self.newest.max(epoch));
        let (last, tally) = self.undecided.entry(epoch).or_default();
        *last = lsn;
        links.for_each(|link| *tally.entry(link).or_default() += 1);
    }

    pub(crate) fn close(&mut self, epoch: Epoch) {
        self.closed = self.closed.max(epoch);
    }

    pub(crate) fn first_undecided(&self) -> Option<Epoch> {
        self.undecided.first_key_value().map(|(epoch, _)| *epoch)
    }

    fn is_complete(&self, epoch: Epoch) -> bool {
        epoch <= self.closed && self.votes.values().next().is_none_or(|first| *first > epoch)
    }

    /// The first undecided epoch, if it is complete and the log is durable far enough.
    pub(crate) fn prepared(&self, durable: Lsn) -> Option<(Epoch, &Tally)> {
        let (epoch, (last, tally)) = self.undecided.first_key_value()?;
        (self.is_complete(*epoch) && *last <= durable).then_some((*epoch, tally))
    }

    /// Whether the shard has nothing to report for the epoch, and never will.
    pub(crate) fn is_absent_from(&self, epoch: Epoch) -> bool {
        self.is_complete(epoch) && !self.undecided.contains_key(&epoch)
    }

    pub(crate) fn commit(&mut self, epoch: Epoch) {
        self.undecided.remove(&epoch);
    }

    #[cfg(all(test, not(feature = "race-tests")))]
    pub(crate) fn is_empty(&self) -> bool {
        self.votes.is_empty() && self.undecided.is_empty()
    }
}
