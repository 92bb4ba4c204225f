//! Doing what a home asks of one part.

use std::collections::VecDeque;

use super::Turn;
use crate::api::{Request, Response};
use crate::base::{Blob, Lsn};
use crate::shard::{Answer, Ask, Body, Letter, LinkId, PartId, range_moved};
use crate::txn::{Cx, Manner, Progress, Protocol, Step, Stop};
use crate::watch::cursor;

/// The part of a transaction whose home is on another shard.
pub(in crate::runtime) struct Surrogate {
    pub link: LinkId,
    pub part: PartId,
    /// The first is the one being served.
    pub asks: VecDeque<Ask>,
}

/// Why a surrogate has stopped serving.
pub(in crate::runtime) enum Served {
    All,
    Committed,
    /// It is to run this as an ordinary call.
    Finishing(Request),
}

impl Surrogate {
    pub(in crate::runtime) fn letter(&self, answer: Answer) -> Letter {
        Letter { link: self.link, part: self.part, body: Body::Answer(answer) }
    }

    pub(in crate::runtime) fn serve<P: Protocol>(&mut self, turn: &mut Turn<P>) -> Step<Served, P> {
        while let Some(ask) = self.asks.front() {
            match ask {
                Ask::Commit(decision) => {
                    turn.cx.span().links = vec![self.link];
                    let decided = turn.cx.decide(turn.state, *decision);
                    // The refusal of a part that has withdrawn is its home's to tell.
                    let has_passed = turn.cx.txn.has_passed();
                    return if has_passed { Ok(()) } else { decided }.map(|()| Served::Committed);
                }
                Ask::Finish(request) => {
                    turn.cx.txn.span.iter_mut().for_each(|span| span.manner = Manner::Alone);
                    let request = request.clone();
                    self.asks.clear();
                    return Ok(Served::Finishing(request));
                }
                _ => {
                    let votes = || self.asks.iter().any(|ask| matches!(ask, Ask::Validate { .. }));
                    let hurry = |cx: &mut Cx<P>, stop| if votes() { cx.hurry(stop) } else { stop };
                    let answer = turn.serve(ask).map_err(|stop| hurry(&mut turn.cx, stop))?;
                    turn.cx.local.letters.push(self.letter(answer));
                    self.asks.pop_front();
                }
            }
        }
        Ok(Served::All)
    }
}

impl<P: Protocol> Turn<'_, P> {
    /// Serves an ask that has an answer, from where it last stopped.
    pub(super) fn serve(&mut self, ask: &Ask) -> Step<Answer, P> {
        self.cx.check_not_doomed()?;
        let step = self.answer(ask);
        if !matches!(step, Err(Stop::Fail(_))) && !self.cx.txn.votes() {
            self.cx.charge(self.state)?;
        }
        step.inspect(|_| *self.progress = Progress::default())
    }

    fn answer(&mut self, ask: &Ask) -> Step<Answer, P> {
        let Self { cx, state, progress } = self;
        Ok(match ask {
            Ask::Run(request) => return self.run(request),
            Ask::Check(key) => cx.use_key(key).map(|()| Answer::Fine)?,
            Ask::Pin => Answer::Pinned(cx.snapshot()),
            Ask::ReadAt(time) => cx.read_at(state, *time, progress).map(|()| Answer::Fine)?,
            Ask::Give(range) => cx.give(range, progress).map(|it| Answer::Given(it.0, it.1))?,
            Ask::Take(slice, rows, rules) => {
                cx.take((slice, rows), rules, progress)?;
                Answer::Taken(self.cursor())
            }
            Ask::Record(step) => {
                cx.record_step(step);
                Answer::Fine
            }
            Ask::Validate { withdraws } => Answer::Verified(cx.vote(state, *withdraws)?),
            Ask::Open(_) | Ask::Commit(_) | Ask::Finish(_) | Ask::Abort => Answer::Fine,
        })
    }

    fn run(&mut self, request: &Request) -> Step<Answer, P> {
        let Self { cx, state, progress } = self;
        if !progress.is_located {
            match cx.locate(request)? {
                Some(map) if cx.reads_snapshot() => return Ok(Answer::Elsewhere(map)),
                Some(_) => return Err(range_moved().into()),
                None => progress.is_located = true,
            }
        }
        let response = cx.run(state, request, progress)?;
        if let (Response::Aborted, Some(Err(refusal))) = (&response, &cx.txn.withdrawn) {
            return Ok(Answer::Refused(refusal.clone()));
        }
        cx.check_response(request, &response)?;
        Ok(Answer::Done(response))
    }

    /// From where a watch finds the step that is being taken.
    fn cursor(&self) -> Blob {
        let common = &self.cx.core.common;
        let after = common.log.as_ref().map_or(Lsn::default(), |log| log.settled());
        cursor::encode(&common.feed.identity(), after)
    }
}
