//! A home's account of its parts: what it has asked them, and what they have answered.

use std::collections::VecDeque;
use std::time::Duration;

use super::Turn;
use crate::api::{Error, ErrorKind, LEADER_CHANGED, Response};
use crate::base::Moment;
use crate::shard::{
    Answer, Ask, Body, Letter, LinkId, Opening, PartId, Rank, ShardId, Vote, shard_lost,
};
use crate::txn::{Cx, Protocol, Step, Stop};

pub(super) struct Parts {
    pub id: PartId,
    pub home: ShardId,
    /// Those on other shards.
    pub others: Vec<Part>,
    /// What the home has yet to serve itself, and its own vote.
    own_asks: VecDeque<Ask>,
    pub own_vote: Option<Vote>,
    answers: Vec<(ShardId, Answer)>,
    /// A part has ended the whole transaction, as a duplicate or with an error.
    pub outcome: Option<Result<Response, Error>>,
    /// The shard whose part has said that it is [leaving](Answer::Leaving), and owes that outcome.
    pub leaver: Option<ShardId>,
    /// Since when it has been waiting for answers.
    pub waits_since: Option<Moment>,
}

pub(super) struct Part {
    /// Its number is known from the first answer on.
    pub link: LinkId,
    /// The answers that are still to come, apart from its vote.
    awaited: usize,
    pub is_open: bool,
    /// It has done more than keep a snapshot, so the transaction ends with it.
    pub is_needed: bool,
    pub is_pinned: bool,
    pub is_finishing: bool,
    pub is_voting: bool,
    pub vote: Option<Vote>,
}

impl Parts {
    pub(super) fn new(id: PartId, home: ShardId) -> Self {
        let (others, own_asks, own_vote, answers, outcome, leaver, waits_since) =
            Default::default();
        Self { id, home, others, own_asks, own_vote, answers, outcome, leaver, waits_since }
    }

    pub(super) fn find(&mut self, shard: ShardId) -> Option<&mut Part> {
        self.others.iter_mut().find(|part| part.link.surrogate == shard)
    }

    pub(super) fn has_own_asks(&self) -> bool {
        !self.own_asks.is_empty()
    }

    pub(super) fn ask<P: Protocol>(&mut self, cx: &mut Cx<P>, shard: ShardId, ask: Ask) {
        if shard == self.home {
            return self.own_asks.push_back(ask);
        }
        if self.find(shard).is_none() {
            let is_alone = cx.txn.is_autocommit && matches!(ask, Ask::Finish(_));
            self.open(cx, shard, is_alone);
        }
        let (id, part) = (self.id, self.find(shard).expect("it has just been opened"));
        part.is_needed |= !matches!(ask, Ask::Pin | Ask::ReadAt(_));
        if !part.is_open {
            if part.is_needed {
                self.outcome.get_or_insert(Err(shard_lost(shard)));
            }
            return;
        }
        part.is_pinned |= matches!(ask, Ask::Pin);
        part.is_finishing = matches!(ask, Ask::Finish(_));
        match ask {
            Ask::Validate { .. } => part.is_voting = true,
            Ask::Commit(_) => part.is_open = false,
            _ => part.awaited += 1,
        }
        cx.local.letters.push(Letter { link: part.link, part: id, body: Body::Ask(ask) });
    }

    fn open<P: Protocol>(&mut self, cx: &mut Cx<P>, shard: ShardId, is_alone: bool) {
        let (handle, home) = (&cx.txn.handle, self.home);
        let (losses, born) =
            (handle.age.losses, cx.core.common.clock.started() + handle.age.born.uptime());
        // As the other shards will have it.
        let born = Duration::from_micros(born.as_micros() as u64);
        let link = LinkId { home, surrogate: home, number: 0 };
        handle.rank.get_or_init(|| Rank { losses, born, link, part: self.id }.into());
        let opening = Opening {
            isolation: handle.isolation,
            label: handle.label.clone(),
            only_reads: cx.txn.only_reads,
            is_bystander: cx.txn.is_bystander,
            is_one_call: cx.txn.is_autocommit,
            is_alone,
            losses,
            born,
            owner: cx.txn.charge.account.owner(),
        };
        let link = LinkId { surrogate: shard, ..link };
        cx.local.letters.push(Letter { link, part: self.id, body: Body::Ask(Ask::Open(opening)) });
        let (awaited, is_needed, is_pinned, is_finishing, is_voting, vote) = Default::default();
        let is_open = true;
        let part =
            Part { link, awaited, is_open, is_needed, is_pinned, is_finishing, is_voting, vote };
        self.others.push(part);
    }

    /// Serves its own asks, and returns all answers but the votes once it has them.
    pub(super) fn gather<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
    ) -> Step<Vec<(ShardId, Answer)>, P> {
        while let Some(ask) = self.own_asks.front() {
            let votes = || self.others.iter().any(|part| part.is_voting);
            let hurry = |cx: &mut Cx<P>, stop| if votes() { cx.hurry(stop) } else { stop };
            match turn.serve(ask).map_err(|stop| hurry(&mut turn.cx, stop))? {
                Answer::Verified(vote) => self.own_vote = Some(vote),
                answer => self.answers.push((self.home, answer)),
            }
            self.own_asks.pop_front();
        }
        self.wait_while(turn, |part| part.awaited > 0)?;
        self.answers.retain(|(_, answer)| !matches!(answer, Answer::Fine));
        Ok(std::mem::take(&mut self.answers))
    }

    pub(super) fn wait_while<P: Protocol>(
        &mut self,
        turn: &Turn<P>,
        is_awaited: impl Fn(&Part) -> bool,
    ) -> Step<(), P> {
        if let Some(Err(error)) = &self.outcome {
            return Err(error.clone().into());
        }
        if self.others.iter().any(is_awaited) {
            self.waits_since.get_or_insert(turn.cx.local.now);
            return Err(Stop::Sleep(Duration::MAX));
        }
        self.waits_since = None;
        Ok(())
    }

    pub(super) fn receive(&mut self, link: LinkId, answer: Answer) {
        let shard = link.surrogate;
        let Some(part) = self.find(shard).filter(|part| part.is_open) else { return };
        part.link = link;
        match answer {
            Answer::Verified(vote) => part.vote = Some(vote),
            Answer::Leaving if part.is_finishing || !part.is_needed => {}
            Answer::Leaving => _ = self.leaver.get_or_insert(shard),
            Answer::Ended(result, _) if !part.is_finishing => {
                (part.is_open, part.awaited) = (false, 0);
                let result = result.map_err(|error| as_loss(shard, error, false));
                if part.is_needed {
                    self.outcome.get_or_insert(result);
                }
            }
            Answer::Ended(..) => {
                (part.is_open, part.awaited) = (false, 0);
                self.answers.push((shard, answer));
            }
            answer => {
                part.awaited = part.awaited.saturating_sub(1);
                self.answers.push((shard, answer));
            }
        }
    }

    /// Aborts the parts that are still open.
    pub(super) fn close(&mut self, letters: &mut Vec<Letter>, spared: Option<ShardId>) {
        let is_meant = |part: &&mut Part| part.is_open && Some(part.link.surrogate) != spared;
        for part in self.others.iter_mut().filter(is_meant) {
            part.is_open = false;
            letters.push(Letter { link: part.link, part: self.id, body: Body::Ask(Ask::Abort) });
        }
    }
}

/// The trouble of another shard's leader is no reason for a client to leave its own. Only if the part
/// `may_have_committed` does an unknown outcome stay one.
pub(super) fn as_loss(shard: ShardId, error: Error, may_have_committed: bool) -> Error {
    let is_lost = error.kind() == ErrorKind::Unavailable && !may_have_committed
        || error.conflict().is_some_and(|conflict| conflict.rule == LEADER_CHANGED);
    if is_lost { shard_lost(shard) } else { error }
}

/// For an answer that does not fit its ask, which only a faulty peer gives.
pub(super) fn unfitting() -> Error {
    Error::unavailable("another shard has given an answer that does not fit the call")
}
