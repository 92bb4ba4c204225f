//! The commit of a transaction that has a home, which takes one of three ways:
//!
//! | the transaction          | commits                                                        |
//! | ------------------------ | -------------------------------------------------------------- |
//! | has used one shard       | there, like any other; it needs no epoch, even away from home  |
//! | has read one snapshot    | on each shard by itself, since there is nothing to agree on    |
//! | is any other             | by a vote of all its parts, on which the home decides          |
//!
//! A part that has voted keeps its keys staged. So two transactions whose parts all vote at once can each
//! hold a key that the other needs, and on hot keys such deadlocks form faster than wounds break them.
//! Where that is likely, the parts vote one after the other, in the order of their shards. That takes
//! more round trips, but like the order of keys on one shard it rules out a cycle.

use std::time::Duration;

use super::Turn;
use super::home::{Home, as_answer_to, only_checks};
use super::jobs::first_refusal;
use super::parts::{as_loss, unfitting};
use crate::api::{Error, ErrorKind, Request, Response};
use crate::base::sync::Relaxed;
use crate::shard::{Answer, Ask, Decision, Guard, ShardId, Vote, merge_sums};
use crate::txn::{Cx, Manner, Protocol, Step};

/// For how long after a wound a worker's transactions vote in order.
const WARINESS: Duration = Duration::from_secs(1);

pub(super) struct Ending {
    stage: Stage,
    /// The answer to its last call, if the commit succeeds.
    result: Result<Response, Error>,
}

#[derive(Clone, Copy)]
enum Stage {
    /// Another shard commits all of it, and may have by now.
    Away {
        writes: bool,
    },
    /// The other shards end their snapshots.
    Finishing,
    Alone,
    Voting,
    Decided(Decision),
}

impl Home {
    /// Whether one other shard has all of the transaction.
    pub(super) fn could_finish_alone<P: Protocol>(&self, turn: &Turn<P>) -> bool {
        let has_own_asks = self.parts.has_own_asks();
        matches!(&self.parts.others[..], [only] if !only.is_voting)
            && !has_own_asks
            && turn.cx.is_untouched()
    }

    pub(super) fn send_whole<P: Protocol>(&mut self, cx: &mut Cx<P>, to: ShardId, call: &Request) {
        self.parts.ask(cx, to, Ask::Finish(call.clone()));
        let stage = Stage::Away { writes: !only_checks(call) };
        self.ending = Some(Ending { stage, result: Ok(Response::Committed) });
    }

    pub(super) fn ask_others_to_vote<P: Protocol>(&mut self, cx: &mut Cx<P>, withdraws: bool) {
        let silent = self.parts.others.iter().filter(|part| !part.is_voting);
        for shard in Vec::from_iter(silent.map(|part| part.link.surrogate)) {
            self.parts.ask(cx, shard, Ask::Validate { withdraws });
        }
    }

    pub(super) fn begin_ending<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
        result: Result<Response, Error>,
    ) {
        let withdraws = withdraws(&result);
        let is_away = matches!(result, Ok(Response::Committed)) && self.could_finish_alone(turn);
        let cx = &mut turn.cx;
        if withdraws {
            cx.withdraw(turn.state, result.clone().map(drop));
        }
        let stage = if is_away || cx.reads_snapshot() || self.parts.others.is_empty() {
            let needed = self.parts.others.iter().filter(|part| part.is_needed);
            for shard in Vec::from_iter(needed.map(|part| part.link.surrogate)) {
                self.parts.ask(cx, shard, Ask::Finish(Request::Commit));
            }
            let has_part = self.parts.others.iter().any(|part| part.is_finishing);
            if is_away && has_part { Stage::Away { writes: true } } else { Stage::Finishing }
        } else {
            if !votes_in_order(cx) {
                self.ask_others_to_vote(cx, withdraws);
                self.parts.ask(cx, self.parts.home, Ask::Validate { withdraws });
            }
            Stage::Voting
        };
        self.ending = Some(Ending { stage, result });
    }

    /// Whether the outcome is out of the home's hands.
    pub(in crate::runtime) fn has_let_go(&self) -> bool {
        let stage = self.ending.as_ref().map(|ending| ending.stage);
        matches!(stage, Some(Stage::Away { writes: true } | Stage::Decided(_)))
    }

    /// What its client is told if the home cannot go on, for this reason.
    pub(in crate::runtime) fn outcome_after(&self, error: Error) -> Error {
        match self.ending.as_ref().map(|ending| ending.stage) {
            Some(Stage::Away { writes: true }) => Error::unavailable(format!(
                "the outcome of the commit is unknown, since another shard had it when this \
                 happened: {error}"
            )),
            _ => error,
        }
    }

    pub(super) fn end<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
        request: &Request,
    ) -> Step<Response, P> {
        loop {
            let Ending { stage, result } = self.ending.as_ref().expect("the commit has begun");
            let (stage, result) = (*stage, result.clone());
            let next = match stage {
                Stage::Away { writes } => return self.take_reply(turn, request, writes),
                Stage::Finishing => self.finish_others(turn, result.is_err())?,
                Stage::Alone => {
                    turn.cx.span().manner = Manner::Alone;
                    turn.cx.commit(turn.state)?;
                    return Ok(result?);
                }
                Stage::Voting => {
                    self.collect_votes(turn, withdraws(&result))?;
                    Stage::Decided(self.count_votes(turn, request))
                }
                Stage::Decided(decision) => {
                    let decided = turn.cx.decide(turn.state, decision);
                    // Only now, so that no part commits unless the home's has.
                    if turn.cx.txn.has_passed() {
                        self.announce(&mut turn.cx, decision);
                    }
                    return Ok(decided.map(|()| result)??);
                }
            };
            self.ending.iter_mut().for_each(|ending| ending.stage = next);
        }
    }

    fn take_reply<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
        request: &Request,
        writes: bool,
    ) -> Step<Response, P> {
        let Some((shard, Answer::Ended(result, sums))) = self.parts.gather(turn)?.pop() else {
            return Err(unfitting().into());
        };
        (self.ending, self.has_relayed) = (None, true);
        turn.cx.txn.sums.replace(sums);
        Ok(as_answer_to(request, result.map_err(|error| as_loss(shard, error, writes))?))
    }

    /// Each answers once what it has read is durable, and it has shown that it still leads.
    fn finish_others<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
        is_refused: bool,
    ) -> Step<Stage, P> {
        for (shard, answer) in self.parts.gather(turn)? {
            match answer {
                // A part that was refused commits its reads, and says so again.
                Answer::Ended(Err(error), _) if !(is_refused && is_confirmed(&error)) => {
                    return Err(as_loss(shard, error, false).into());
                }
                Answer::Ended(Ok(duplicate @ Response::Duplicate { .. }), _) => {
                    self.ending.iter_mut().for_each(|it| it.result = Ok(duplicate.clone()));
                }
                _ => {}
            }
        }
        Ok(Stage::Alone)
    }

    /// Waits for the parts that have been asked to vote, and then asks any others, one at a time.
    fn collect_votes<P: Protocol>(&mut self, turn: &mut Turn<P>, withdraws: bool) -> Step<(), P> {
        let parts = &mut self.parts;
        loop {
            parts.gather(turn)?;
            parts.wait_while(turn, |part| part.is_voting && part.vote.is_none())?;
            let others = parts.others.iter().filter(|part| !part.is_voting);
            let home = parts.own_vote.is_none().then_some(parts.home);
            let Some(next) = others.map(|part| part.link.surrogate).chain(home).min() else {
                return Ok(());
            };
            parts.ask(&mut turn.cx, next, Ask::Validate { withdraws });
        }
    }

    fn count_votes<P: Protocol>(&mut self, turn: &mut Turn<P>, request: &Request) -> Decision {
        let (cx, parts) = (&mut turn.cx, &mut self.parts);
        cx.span().links = parts.others.iter().map(|part| part.link).collect();
        let others = parts.others.iter_mut().map(|part| (part.link.surrogate, part.vote.take()));
        let votes = others.chain([(parts.home, parts.own_vote.take())]);
        let votes = Vec::<(_, Vote)>::from_iter(votes.filter_map(|it| Some((it.0, it.1?))));

        let refusal = first_refusal(votes.iter().filter_map(|(_, vote)| vote.refusal.clone()));
        let is_told = self.ending.as_ref().is_some_and(|ending| ending.result.is_err());
        if let Some(refusal) = refusal.filter(|_| !is_told) {
            cx.withdraw(turn.state, Err(refusal));
        }
        let withdraws = cx.txn.withdrawn.is_some();
        let decision = votes.iter().fold(Decision::default(), |so_far, (_, vote)| Decision {
            time: so_far.time.max(vote.time),
            epoch: so_far.epoch.max(vote.epoch),
            wrote: so_far.wrote || vote.wrote && !withdraws,
            withdraws,
        });
        if let Some(map) = self.cut_by.as_ref().filter(|_| cx.txn.is_autocommit) {
            let sums = votes.into_iter().map(|(shard, vote)| (shard, vote.sums)).collect();
            cx.txn.sums.replace(merge_sums(request, map, sums).unwrap_or_default());
        }
        decision
    }

    fn announce<P: Protocol>(&mut self, cx: &mut Cx<P>, decision: Decision) {
        cx.shard().crossings.fetch_add(1, Relaxed);
        for shard in Vec::from_iter(self.parts.others.iter().map(|part| part.link.surrogate)) {
            self.parts.ask(cx, shard, Ask::Commit(decision));
        }
    }
}

/// Whether the transaction is a retry, or there has been a deadlock across shards just now.
pub(super) fn votes_in_order<P: Protocol>(cx: &mut Cx<P>) -> bool {
    let is_recent = |wound| cx.local.now.since(wound) < WARINESS;
    P::WRITERS_MEET_AT_COMMIT
        && (cx.txn.handle.age.losses > 0 || cx.local.last_wound.is_some_and(is_recent))
        && cx.shard().has(Guard::VotesInOrder)
}

/// Whether a transaction that ends so commits only its reads.
fn withdraws(result: &Result<Response, Error>) -> bool {
    matches!(result, Err(_) | Ok(Response::Aborted))
}

/// Whether the error is one that a transaction gives after its reads have committed.
fn is_confirmed(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::FailedPrecondition | ErrorKind::ResourceExhausted)
}
