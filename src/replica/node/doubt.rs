//! A torn tail, which may not be what it seems.
//!
//! A bad last frame is nearly always a write that a power cut has interrupted, and that was never
//! acknowledged. But it could be damage to a frame that was, and then the node has helped to commit
//! an entry that it no longer has. If it voted for a candidate without that entry, the entry would
//! be lost.
//!
//! So it votes only once it has heard from enough of the others that one of them must have the
//! entry, and then only for a log that is as long as theirs. The word of the node that it was
//! following is enough too. The doubt is over when its own log is that long.

use super::{Life, Node};
use crate::replica::members::majority;
use crate::replica::parts::Guard;

/// The term and the index of a log's last entry. Raft compares logs in that order.
type Length = (u64, u64);

pub(in crate::replica) struct Doubt {
    /// The last term that the journal knows of.
    term: u64,
    /// Known once enough nodes have been heard.
    least: Option<Length>,
}

impl Doubt {
    pub(super) fn new(term: u64) -> Self {
        Self { term, least: None }
    }
}

impl Node {
    pub(super) fn weigh_doubt(&mut self) {
        let Some(doubt) = &self.doubt else { return };
        let others = self.members.voters().filter(|voter| voter.id != self.id());
        let needed = (others.clone().count() + 2 - majority(others.clone().count() + 1))
            .min(others.clone().count());
        // A greeting that does not know of this run may be older than the lost frame.
        let heard = others.filter_map(|it| self.peers.get(it.id)).filter(|it| it.echo == self.run);
        let mut reports = Vec::from_iter(heard.map(|peer| &peer.greeting));
        reports.sort_by_key(|it| (it.last.term, it.last.index));
        let leaders = reports.iter().find(|it| it.led_term >= doubt.term.max(1));
        let least = match (needed.checked_sub(1), leaders) {
            (None, _) => (0, 0),
            (Some(place), leaders) => match reports.get(place).or(leaders) {
                Some(report) => (report.last.term, report.last.index),
                None => return,
            },
        };
        let raft = &mut self.raft.raft;
        if doubt.least.is_none() {
            // The frame may have held a vote, so none is given in a term that had begun by then.
            let term = reports.iter().map(|it| it.term).max().unwrap_or(0);
            if term > raft.term {
                raft.become_follower(term, raft::INVALID_ID);
            }
            if raft.vote == raft::INVALID_ID {
                raft.vote = raft.id;
            }
        }
        let own = (raft.raft_log.last_term(), raft.raft_log.last_index());
        self.doubt = (own < least).then_some(Doubt { term: doubt.term, least: Some(least) });
    }

    pub(super) fn may_vote_for(&self, log: Length) -> bool {
        let doubt = self.doubt.as_ref().filter(|_| self.parts.has(Guard::Doubt));
        doubt.is_none_or(|doubt| doubt.least.is_some_and(|least| log >= least))
    }

    pub(super) fn may_stand(&self) -> bool {
        let log = &self.raft.raft.raft_log;
        self.life == Life::Running && self.may_vote_for((log.last_term(), log.last_index()))
    }
}
