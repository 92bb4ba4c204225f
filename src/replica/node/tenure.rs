//! A tenure: the time for which this node runs transactions.
//!
//! Each time the workers ask for a flush, their new records and their held replies become a *round*.
//! The replies leave when the round has proof that the node still led after they were made. If the
//! round has records, the commit of its entry is that proof. If not, a read index is, which costs a
//! heartbeat and no write.
//!
//! A commit is in the store before it is settled, and later ones build on it. They are therefore
//! proposed only in the term in which they ran. When that term is over, all that is unsettled is
//! answered "outcome unknown", and rolled back. If the next leader commits it after all, it comes
//! back through the log.

use std::collections::VecDeque;

use raft::ReadState;
use raft::eraftpb::{Message, MessageType};

use super::epochs::Epochs;
use super::{Life, Node};
use crate::api::Error;
use crate::base::sync::Arc;
use crate::base::{Date, Lsn};
use crate::log::{Duty, Identity, Log};
use crate::replica::applier::Job;
use crate::replica::log::{Applied, Group};
use crate::replica::parts::{Barrier, Guard};
use crate::replica::stored::{Entry, Members};
use crate::runtime::held::Held;
use crate::runtime::inbox;

/// While so many rounds are under way, the next one grows instead of starting.
const MOST_ROUNDS: usize = 2;
/// A leader that has finished no round, or no write, for this long steps down.
const STALL_TICKS: u64 = 100;

pub(super) struct Tenure {
    term: u64,
    pub phase: Phase,
    /// What it has proposed, with the index of each entry.
    unsettled: VecDeque<(u64, Group)>,
    rounds: VecDeque<Round>,
    /// The numbers of the last read index that was asked for, and of the last that was confirmed.
    reads: [u64; 2],
    /// A flush was asked for while too many rounds were under way.
    is_owing: bool,
    /// The tick at which a round was last finished, or none was under way.
    moved: u64,
    pub epochs: Epochs,
}

pub(super) enum Phase {
    /// Clients are let in once the keys that were overdue at this date are gone.
    Expiring(Date),
    Serving,
    /// Since that tick it takes no new transaction. It will hand over to this node, if it names one.
    Draining(Barrier, Option<u64>, u64),
}

/// It is finished when that entry is committed, and that read index is confirmed.
struct Round {
    index: u64,
    read: u64,
    replies: Vec<Held>,
}

impl Tenure {
    pub(super) fn has_rounds(&self) -> bool {
        !self.rounds.is_empty()
    }
}

/// Unique, since no node leads twice in one term across a restart. Within a run the count goes on.
fn read_id(term: u64, read: u64) -> Vec<u8> {
    [term.to_le_bytes(), read.to_le_bytes()].concat()
}

impl Node {
    pub(super) fn is_serving(&self) -> bool {
        self.tenure.as_ref().is_some_and(|tenure| matches!(tenure.phase, Phase::Serving))
    }

    /// Begins a tenure once the store holds the whole log, which ends in an entry of this term.
    pub(super) fn open_tenure(&mut self) {
        let (raft, parts) = (&self.raft.raft, &*self.parts);
        if self.tenure.is_none() && self.is_leader() && self.takes_part() {
            self.led_term = raft.term;
            let applied = parts.log.applied().position;
            let is_ready = applied.index == raft.raft_log.last_index() && self.upheavals == 0;
            if !is_ready || raft.lead_transferee.is_some() || self.life != Life::Running {
                return;
            }
            let checkpoint = parts.journal.index.lock().checkpoint.clone();
            let identity = checkpoint.and_then(|(summary, _)| Identity::decode(&summary.identity));
            let identity =
                identity.expect("a node with entries has a checkpoint, which was checked");
            parts.engine.common.feed.resume(identity, Lsn(applied.lsn));
            // Workers may have handed in replies of the last tenure since that ended.
            self.fail_held_replies();
            parts.sharding().ledger.lock().restart_at(parts.journal.facts.lock().newest);
            parts.links.open(self.sender(), raft.term);
            parts.log.set_duty(Duty::Leading);
            // The worker that expires keys sleeps while the node follows.
            parts.engine.hub.broadcast(|| inbox::Message::Wake(0));
            self.tenure = Some(Tenure {
                term: raft.term,
                phase: Phase::Expiring(parts.engine.common.clock.date()),
                unsettled: VecDeque::new(),
                rounds: VecDeque::new(),
                reads: [self.last_read; 2],
                is_owing: false,
                moved: self.ticks,
                epochs: Epochs::default(),
            });
        }
        if let Some(Tenure { phase, .. }) = &mut self.tenure
            && let Phase::Expiring(date) = phase
            // If the clock has been set back since, the keys are not overdue any more.
            && let date = parts.engine.common.clock.date().min(*date)
            && parts.engine.core.earliest_expiry().is_none_or(|due| !due.has_passed_by(date))
        {
            *phase = Phase::Serving;
        }
    }

    /// Ends the tenure if the node does not lead in its term any more.
    pub(super) fn fence(&mut self) {
        let is_over = |tenure: &Tenure| tenure.term != self.raft.raft.term || !self.is_leader();
        let is_deposed =
            self.tenure.as_ref().is_some_and(is_over) && self.parts.has(Guard::TermFence);
        if is_deposed || !self.takes_part() {
            self.close_tenure();
        }
    }

    pub(super) fn close_tenure(&mut self) {
        let Some(Tenure { unsettled, rounds, reads, epochs, .. }) = self.tenure.take() else {
            return;
        };
        let parts = self.parts.clone();
        parts.log.begin_upheaval();
        self.upheavals += 1;
        self.last_read = reads[0];
        self.office.last_records = unsettled.back().map_or(0, |(index, _)| *index);
        let groups = unsettled.into_iter().map(|(_, group)| group).chain(parts.log.take_groups());
        parts.jobs.push(Job::RollBack(parts.depose(), groups.collect()), 0);
        self.end_epochs(epochs);
        rounds.into_iter().for_each(|mut round| self.deliver_in_doubt(&mut round.replies));
        self.fail_held_replies();
        parts.links.close();
    }

    fn fail_held_replies(&self) {
        let mut replies = Vec::new();
        self.parts.engine.hub.held.take(&mut replies);
        self.deliver_in_doubt(&mut replies);
    }

    pub(super) fn deliver_in_doubt(&self, replies: &mut Vec<Held>) {
        let why = "this node lost the lead before a majority had confirmed the answer, so the outcome \
                   of a commit is unknown";
        let (engine, unknown) = (&self.parts.engine, |_| Some(Error::unavailable(why)));
        engine.hub.held.deliver(replies, engine.common.clock.now(), unknown);
    }

    /// Starts a round with what the workers have handed in. Returns the number of its replies.
    pub(crate) fn propose(&mut self) -> usize {
        let (parts, mut replies) = (self.parts.clone(), Vec::new());
        let is_leader = self.is_leader();
        let Some(tenure) = &mut self.tenure else {
            self.fail_held_replies();
            return 0;
        };
        tenure.is_owing = tenure.rounds.len() >= MOST_ROUNDS || !is_leader;
        if tenure.is_owing {
            return 0;
        }
        // The replies are taken before the records, so the round covers all that they rest on.
        parts.engine.hub.held.take(&mut replies);
        let (groups, count) = (parts.log.take_groups(), replies.len());
        let mut round = Round { index: 0, read: 0, replies };
        let mut is_accepted = true;
        if !groups.is_empty() {
            let entry = |group: &Group| Entry {
                lsn: group.last.0,
                records: group.records.clone(),
                epochs: group.epochs.clone(),
                ..Entry::default()
            };
            let entries = groups.iter().map(|group| entry(group).to_raft()).collect();
            let first = self.raft.raft.raft_log.last_index() + 1;
            round.index = first + groups.len() as u64 - 1;
            tenure.unsettled.extend((first..).zip(groups));
            let proposal =
                Message { msg_type: MessageType::MsgPropose, entries, ..Message::default() };
            is_accepted = self.raft.raft.step(proposal).is_ok();
        } else if round.replies.iter().any(|it| it.rests_on_log) && parts.has(Guard::ReadIndex) {
            tenure.reads[0] += 1;
            round.read = tenure.reads[0];
            self.raft.read_index(read_id(tenure.term, round.read));
        }
        if !tenure.has_rounds() {
            tenure.moved = self.ticks;
        }
        tenure.rounds.push_back(round);
        if !is_accepted {
            self.close_tenure();
        }
        self.propose_news();
        self.finish_rounds(&[]);
        self.advance();
        count
    }

    /// Notes a committed entry of the tenure, whose records the store already has.
    pub(super) fn settle(&mut self, entry: &Entry, members: Arc<Members>) {
        let (Some(tenure), parts) = (&mut self.tenure, &*self.parts) else { return };
        parts.log.set_applied(Applied { position: entry.position(), members });
        if let Some((_, group)) = tenure.unsettled.pop_front_if(|(index, _)| *index <= entry.index)
        {
            parts.log.note_settled(&group);
            parts.engine.common.feed.publish(&group.records, group.last);
        }
    }

    /// Sends the replies that have their proof. `reads` are the read indexes that Raft has confirmed.
    pub(super) fn finish_rounds(&mut self, reads: &[ReadState]) {
        let (Some(tenure), engine) = (&mut self.tenure, &self.parts.engine) else { return };
        for round in &tenure.rounds {
            if reads.iter().any(|read| read.request_ctx == read_id(tenure.term, round.read)) {
                tenure.reads[1] = round.read;
            }
        }
        let (applied, confirmed) = (self.raft.raft.raft_log.applied, tenure.reads[1]);
        let is_proven = |round: &mut Round| round.index <= applied && round.read <= confirmed;
        while let Some(mut round) = tenure.rounds.pop_front_if(is_proven) {
            if round.replies.iter().any(|reply| reply.epoch > 0) {
                let decided = self.parts.journal.facts.lock().decided;
                tenure.epochs.replies.extend(round.replies.extract_if(.., |it| it.epoch > decided));
            }
            engine.hub.held.deliver(&mut round.replies, engine.common.clock.now(), |_| None);
            tenure.moved = self.ticks;
        }
        if tenure.rounds.len() < MOST_ROUNDS && std::mem::take(&mut tenure.is_owing) {
            self.parts.log.request_flush();
        }
    }

    pub(super) fn tick_tenure(&mut self) {
        // The writer does this too, but it may be stuck in a sync.
        if self.tenure.is_none() {
            self.fail_held_replies();
        }
        let round = self.tenure.as_ref().filter(|it| it.has_rounds()).map(|it| it.moved);
        let oldest = round.into_iter().chain(self.unsaved.front().map(|write| write.since)).min();
        let is_stalled = oldest.is_some_and(|since| self.ticks - since >= STALL_TICKS);
        if is_stalled && self.is_leader() && self.members.voters().count() > 1 {
            tracing::warn!("giving up the lead, since commits have stalled");
            let raft = &mut self.raft.raft;
            raft.become_follower(raft.term, raft::INVALID_ID);
        }
    }
}
