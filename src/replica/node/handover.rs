//! Handing the lead over on purpose, so that no commit is left in doubt.
//!
//! The leader first *drains*: it aborts the open transactions, takes no new ones, and answers all
//! that have committed. Only then does it tell its heir to stand for election.

use super::tenure::Phase;
use super::{Life, Node};
use crate::api::Error;
use crate::base::Quoted;
use crate::log::Duty;

/// An heir must have been heard from this lately.
const FRESH_TICKS: u64 = 10;
/// A leader that drains waits no longer than this for the rulings on its epochs.
const RULING_TICKS: u64 = 50;

impl Node {
    /// How far a voter that could take over has got, if it could.
    fn fitness(&self, id: u64) -> Option<u64> {
        let peer = self.peers.get(id).filter(|peer| self.ticks - peer.heard <= FRESH_TICKS)?;
        let matched = self.raft.raft.prs().get(id)?.matched;
        let is_voter = self.members.find(id)?.is_voter;
        (is_voter && peer.greeting.applied.index > 0).then_some(matched)
    }

    pub(super) fn best_heir(&self) -> Option<u64> {
        let is_healthy = |id| self.peers.get(id).is_some_and(|peer| peer.greeting.is_healthy);
        let fit = self
            .members
            .voters()
            .filter_map(|it| Some((is_healthy(it.id), self.fitness(it.id)?, it.id)));
        fit.max().map(|(.., id)| id)
    }

    /// Without an heir, it only drains.
    pub(super) fn hand_over(&mut self, heir: Option<u64>) {
        if let Some(tenure) = &mut self.tenure {
            self.parts.log.set_duty(Duty::Changing);
            tenure.phase = Phase::Draining(self.parts.depose(), heir, self.ticks);
        }
    }

    pub(super) fn pursue_handover(&mut self) {
        let Some(tenure) = &self.tenure else { return };
        // In this order: once the barrier is passed, the workers hand in nothing that matters.
        if let Phase::Draining(barrier, heir, since) = &tenure.phase
            && barrier.is_passed()
            && !tenure.has_rounds()
            && !self.parts.log.has_groups()
            && self.parts.engine.hub.held.is_empty()
            && (tenure.epochs.are_void
                || self.ticks - since >= RULING_TICKS
                || self.parts.sharding().ledger.lock().first_undecided().is_none())
        {
            let heir = *heir;
            self.close_tenure();
            heir.into_iter().for_each(|heir| self.raft.transfer_leader(heir));
        }
    }

    /// Starts a hand-over, and returns the heir's id.
    pub(crate) fn hand_over_to(&mut self, name: &str) -> Result<u64, Error> {
        let heir = self.member_named(name)?;
        if heir != self.id() {
            if self.fitness(heir).is_none() {
                let why =
                    if self.can_reach(heir) { "is still catching up" } else { "cannot be reached" };
                return Err(Error::precondition(format!(
                    "the node {} {why}",
                    Quoted(name.as_bytes())
                )));
            }
            self.hand_over(Some(heir));
            self.advance();
        }
        Ok(heir)
    }

    /// Fails if some other node has ended up in the lead.
    pub(crate) fn has_handed_over_to(&mut self, heir: u64) -> Result<bool, Error> {
        let leader = self.raft.raft.leader_id;
        if leader == raft::INVALID_ID || self.is_leader() && !self.is_serving() {
            return Ok(false);
        }
        let name = self.members.find(leader).map_or("", |member| &member.name);
        let other = || Error::unavailable(format!("the hand-over has failed, and {name:?} leads"));
        (leader == heir).then_some(true).ok_or_else(other)
    }

    pub(crate) fn leave(&mut self) {
        if self.life == Life::Running {
            self.life = Life::Leaving;
            match (self.best_heir(), &self.tenure) {
                (Some(heir), None) if self.is_leader() => self.raft.transfer_leader(heir),
                (heir, _) => self.hand_over(heir),
            }
            self.was_leading = self.is_leader();
            self.advance();
        }
    }

    /// Whether it can stop. An heir may need this node's vote, so it stays until that one leads.
    pub(crate) fn has_left(&self) -> bool {
        let raft = &self.raft.raft;
        self.tenure.is_none()
            && match self.is_leader() {
                _ if self.life == Life::Over => true,
                true => raft.lead_transferee.is_none(),
                false => !self.was_leading || raft.leader_id != raft::INVALID_ID,
            }
    }
}
