//! The two calls whose home is always shard 0: a change of rules, and a step of a move.

use std::collections::BTreeSet;

use super::Turn;
use super::home::Home;
use super::jobs::{Job, Worked};
use super::parts::unfitting;
use crate::api::{Error, Request, Response};
use crate::base::KeyRange;
use crate::base::sync::Arc;
use crate::shard::{Answer, Ask, Handover, Map, ShardId};
use crate::txn::{Protocol, Step};

const MOST_RANGES: usize = 4096;

impl Home {
    /// The home goes first. While it has the proposal, no other change and no step of a move starts.
    pub(super) fn change_rules<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
        request: &Request,
    ) -> Step<Option<Worked>, P> {
        let home = self.parts.home;
        if matches!(self.job, Job::Starting) {
            self.parts.ask(&mut turn.cx, home, Ask::Run(request.clone()));
            self.job = Job::Proposing;
        }
        self.parts.gather(turn)?;
        if matches!(self.job, Job::Checking) {
            return Ok(Some(Worked::Answer(Response::Written)));
        }
        for shard in turn.cx.shard().placement.own().shards().into_iter().filter(|it| *it != home) {
            self.parts.ask(&mut turn.cx, shard, Ask::Run(request.clone()));
        }
        self.job = Job::Checking;
        Ok(None)
    }

    pub(super) fn take_step<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
        range: KeyRange,
        to: ShardId,
    ) -> Step<Option<Worked>, P> {
        if !turn.cx.txn.is_autocommit {
            return Err(Error::invalid("ranges cannot be moved inside a transaction").into());
        }
        let answer = self.parts.gather(turn)?.pop().map(|(_, answer)| answer);
        let cx = &mut turn.cx;
        let first_left = |map: &Map, range| map.pieces(range).find(|(_, owner)| *owner != to);
        self.job = match (&self.job, answer) {
            (Job::Starting, _) => {
                let (rules, map) = (cx.begin_step(to)?, cx.shard().placement.own());
                let Some((piece, from)) = first_left(&map, &range) else {
                    return Ok(Some(Worked::Answer(Response::Count { count: 0, more: false })));
                };
                if map.with(&piece, to).len() > MOST_RANGES.max(map.len()) {
                    let why = format!("the limit of {MOST_RANGES} ranges is reached");
                    return Err(Error::exhausted(why).into());
                }
                self.parts.ask(cx, from, Ask::Give(piece));
                Job::Giving { rest: range, from, rules }
            }
            (Job::Giving { rest, from, rules }, Some(Answer::Given(slice, rows))) => {
                let count = rows.len();
                self.parts.ask(cx, to, Ask::Take(slice.clone(), rows, rules.clone()));
                Job::Taking { rest: rest.clone(), from: *from, slice, rows: count }
            }
            (Job::Taking { rest, from, slice, rows }, Some(Answer::Taken(cursor))) => {
                let map = Arc::new(cx.shard().placement.own().with(slice, to));
                let more = first_left(&map, rest).is_some();
                let step = Handover { slice: slice.clone(), from: *from, to, map, cursor };
                for shard in BTreeSet::from([self.parts.home, *from, to]) {
                    self.parts.ask(cx, shard, Ask::Record(step.clone().into()));
                }
                let response = Response::Count { count: *rows as u64, more };
                self.ask_others_to_vote(cx, false);
                Job::Recording(response)
            }
            (Job::Recording(response), _) => return Ok(Some(Worked::Answer(response.clone()))),
            _ => return Err(unfitting().into()),
        };
        Ok(None)
    }
}
