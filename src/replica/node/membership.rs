//! Letting nodes in and out. The leader makes one change at a time, each through the log:
//!
//! ```text
//! greets, and is empty ─▶ [its name's old owner is removed] ─▶ learner ─▶ caught up ─▶ voter
//! ```

use std::sync::atomic::Ordering::SeqCst;

use prost::Message as _;
use raft::ProgressState;

use super::Node;
use super::peers::{Peer, SILENCE_TICKS};
use crate::api::Error;
use crate::base::Quoted;
use crate::base::sync::Arc;
use crate::replica::members::majority;
use crate::replica::stored::{Change, Entry, Member};
use crate::replica::wire::Verdict;

pub(super) const MOST_MEMBERS: usize = 9;
/// A learner votes once its store is about this far behind, at most.
const MILESTONE_TICKS: u64 = 10;
/// A name is in use if its owner is heard this long after another node has asked for it.
const RIVALRY_TICKS: u64 = 20;

impl Node {
    /// Applies a committed change.
    pub(super) fn change_members(&mut self, change: &Change) {
        match change {
            Change::Put(Member { name, address, is_voter, .. }) => {
                let role = if *is_voter { "voter" } else { "learner" };
                tracing::info!(name, ?address, role, "a member was added or changed");
            }
            Change::Remove(id) => {
                let name = self.members.find(*id).map(|member| &*member.name);
                tracing::info!(name, "a member was removed");
            }
        }
        Arc::make_mut(&mut self.members).apply(change);
        self.raft
            .apply_conf_change(&change.to_raft())
            .expect("a leader never removes the last voter");
        if self.members.find(self.id()).is_some() && self.verdict == Verdict::ClusterFull {
            self.verdict = Verdict::None;
        }
        if *change == Change::Remove(self.id()) {
            // It goes on voting, since the others may not yet know that this is committed.
            self.verdict = Verdict::Removed;
            let raft = &mut self.raft.raft;
            raft.become_follower(raft.term, raft::INVALID_ID);
        }
    }

    /// Whether the leader may propose a change now.
    fn may_change_members(&self) -> bool {
        self.is_serving() && !self.raft.raft.has_pending_conf()
    }

    fn propose_change(&mut self, change: Change) {
        let (described, entry) =
            (change.to_raft(), Entry { change: Some(change), ..Entry::default() });
        // If it is dropped, the next tick finds the same change due.
        let _ = self.raft.propose_conf_change(entry.encode_to_vec(), described);
    }

    /// The leader's work of each tick.
    pub(super) fn tend_members(&mut self) {
        self.pin_log();
        if !self.is_leader() {
            self.milestones = [u64::MAX; 2];
            return;
        }
        if self.ticks.is_multiple_of(MILESTONE_TICKS) {
            self.milestones = [self.milestones[1], self.raft.raft.raft_log.committed];
        }
        if let Some(change) = self.may_change_members().then(|| self.next_change()).flatten() {
            self.propose_change(change);
        }
    }

    fn next_change(&self) -> Option<Change> {
        let milestone = self.milestones[0].min(self.raft.raft.raft_log.committed);
        let update = |member: &Member| {
            let peer = self.peers.reachable(member.id, self.ticks);
            let has_caught_up = peer.is_some_and(|peer| peer.greeting.applied.index >= milestone);
            let address = self.address_of(member.id)?.into();
            let due =
                Member { is_voter: member.is_voter || has_caught_up, address, ..member.clone() };
            (due != *member).then_some(Change::Put(due))
        };
        let mut applicants =
            self.peers.all_reachable(self.ticks).filter(|(id, it)| self.is_applicant(*id, it));
        self.members
            .present
            .iter()
            .find_map(update)
            .or_else(|| applicants.find_map(|(id, it)| self.admit(id, it)))
    }

    fn is_applicant(&self, id: u64, peer: &Peer) -> bool {
        self.members.find(id).is_none()
            && !self.members.departed.contains(&id)
            && !peer.greeting.has_own_data
            && [0, self.cluster].contains(&peer.cluster)
    }

    fn admit(&self, id: u64, applicant: &Peer) -> Option<Change> {
        let (name, address) = (applicant.greeting.name.clone(), applicant.greeting.address.clone());
        let Some(owner) = self.members.named(&name) else {
            let member = Member { id, name, address, is_voter: false };
            return (self.members.present.len() < MOST_MEMBERS).then_some(Change::Put(member));
        };
        // The newcomer must outlast the owner, since a late greeting may be from one before it.
        let heard =
            self.peers.get(owner.id).map_or(0, |peer| peer.heard).max(applicant.first_heard);
        let is_gone = owner.id != self.id() && applicant.heard >= heard + SILENCE_TICKS;
        (is_gone && self.check_removal(owner.id).is_ok()).then_some(Change::Remove(owner.id))
    }

    /// What the leader has against a node that wants to join.
    pub(super) fn judge_applicant(&mut self, id: u64) -> Verdict {
        let applicant =
            self.peers.get(id).filter(|it| self.is_serving() && self.is_applicant(id, it));
        let Some(Peer { greeting, first_heard, .. }) = applicant else { return Verdict::None };
        let heard = |id| {
            if id == self.id() { Some(self.ticks) } else { self.peers.get(id).map(|it| it.heard) }
        };
        let (verdict, why) = match self.members.named(&greeting.name) {
            Some(owner) if heard(owner.id) >= Some(first_heard + RIVALRY_TICKS) => {
                (Verdict::NameTaken, "has the name of a member that is running")
            }
            None if self.members.present.len() >= MOST_MEMBERS => {
                (Verdict::ClusterFull, "cannot join, since the cluster is full")
            }
            _ => return Verdict::None,
        };
        let (address, name) = (greeting.address.clone(), &greeting.name);
        let why = format!("the node {name:?} at {address:?} {why}");
        self.peers.refuse(&address, why, self.ticks);
        verdict
    }

    /// Keeps the entries that a follower which is catching up has yet to be sent.
    pub(super) fn pin_log(&self) {
        let followers = self.raft.raft.prs().iter().filter(|_| self.is_leader());
        let alive = followers.filter(|(id, _)| self.peers.reachable(**id, self.ticks).is_some());
        let needs = alive.map(|(_, progress)| match progress.state {
            ProgressState::Snapshot => progress.pending_snapshot,
            ProgressState::Probe => progress.next_idx.saturating_sub(1),
            ProgressState::Replicate => progress.matched,
        });
        self.parts.journal.pinned.store(needs.min().unwrap_or(u64::MAX), SeqCst);
    }

    pub(crate) fn member_named(&self, name: &str) -> Result<u64, Error> {
        if !self.is_serving() {
            return Err(Error::leader_changed());
        }
        self.members.named(name).map(|member| member.id).ok_or_else(|| {
            let names = Vec::from_iter(self.members.present.iter().map(|it| &*it.name)).join(", ");
            let why =
                format!("no node is named {}; the nodes are {names}", Quoted(name.as_bytes()));
            Error::new(crate::api::ErrorKind::NotFound, why)
        })
    }

    fn check_removal(&self, id: u64) -> Result<(), Error> {
        let left = self.members.voters().filter(|voter| voter.id != id);
        let (voters, reachable) =
            (left.clone().count(), left.filter(|it| self.can_reach(it.id)).count());
        match voters {
            0 => Err(Error::precondition("the cluster's last voter cannot be removed")),
            _ if reachable < majority(voters) => Err(Error::precondition(format!(
                "only {reachable} of the {voters} voters that would be left can be reached, which is \
                 no majority; remove those that are down first"
            ))),
            _ => Ok(()),
        }
    }

    /// Until the journal says that a removal is committed, a restart would need the removed vote.
    pub(crate) fn has_saved_removal_of(&self, id: u64) -> bool {
        self.members.find(id).is_none() && self.synced_commit >= self.changed_at
    }

    /// Takes the next step towards removing a member, and returns whether it is gone.
    pub(crate) fn pursue_removal(&mut self, id: u64) -> Result<bool, Error> {
        if self.members.find(id).is_none() {
            return Ok(self.has_saved_removal_of(id));
        }
        if id != self.id() && !self.is_leader() {
            return Err(Error::unavailable(
                "the leader has changed, so the removal may not happen",
            ));
        }
        if id == self.id() && !self.is_serving() {
            return Err(Error::leader_changed());
        }
        if self.may_change_members() {
            self.check_removal(id)?;
            if id == self.id() {
                let no_heir = || Error::precondition("no other voter is ready to take the lead");
                let heir = self.best_heir().ok_or_else(no_heir)?;
                self.hand_over(Some(heir));
            } else {
                self.propose_change(Change::Remove(id));
            }
            self.advance();
        }
        Ok(false)
    }
}
