//! How far a call on several shards has come, and what a read or a write asks of them.

use super::Turn;
use super::ending::votes_in_order;
use super::home::Home;
use super::parts::unfitting;
use super::scans::Scanning;
use super::snapshot::Pinning;
use crate::api::{Error, Request, Response, size};
use crate::base::sync::Arc;
use crate::base::{Blob, KeyRange};
use crate::shard::{Answer, Ask, Map, ShardId, idempotency_key, keeper, merge, range_moved, split};
use crate::txn::{Protocol, Step};

type Responses = Vec<(ShardId, Response)>;

/// How far the current call has come.
pub(super) enum Job {
    None,
    Starting,
    Pinning(Pinning),
    /// The shards are running their pieces of a read or a write, as this map has cut it.
    Running(Arc<Map>),
    Scanning(Box<Scanning>),
    /// The home checks a change of rules, and then the other shards do.
    Proposing,
    Checking,
    /// A step of a move: the source gives its rows, the target takes them, and all note the new map.
    Giving {
        rest: KeyRange,
        from: ShardId,
        rules: Blob,
    },
    Taking {
        rest: KeyRange,
        from: ShardId,
        slice: KeyRange,
        rows: usize,
    },
    Recording(Response),
}

pub(super) enum Worked {
    Answer(Response),
    /// The transaction is to commit, or to commit only its reads if the response is `Aborted`.
    Commit(Response),
    Refused(Error),
    /// Another shard runs the whole transaction.
    SentWhole,
}

impl Home {
    pub(super) fn work_on_job<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
        request: &Request,
        next: Option<&Request>,
    ) -> Step<Worked, P> {
        loop {
            let worked = match request {
                Request::Read(_) | Request::Write(_) | Request::WriteOnce { .. } => {
                    self.run_pieces(turn, request, next)?
                }
                Request::Scan(scan) => self.scan(turn, request, scan)?,
                Request::Backup | Request::BackupWithKeys => self.back_up(turn, request)?,
                Request::SetRule(_) | Request::DeleteRule(_) => self.change_rules(turn, request)?,
                Request::Move { start, end, to } => {
                    self.take_step(turn, KeyRange::new(start, end), *to)?
                }
                Request::Commit | Request::CommitOnce(_) => {
                    Some(Worked::Commit(Response::Committed))
                }
                Request::Validate => Some(Worked::Commit(Response::Aborted)),
                _ => Some(Worked::Answer(turn.cx.run(turn.state, request, turn.progress)?)),
            };
            if let Some(worked) = worked {
                return Ok(worked);
            }
        }
    }

    /// The map for a call that is starting, once its snapshot is agreed, if it has one.
    pub(super) fn start<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
        request: &Request,
    ) -> Step<Arc<Map>, P> {
        if !turn.cx.reads_snapshot() {
            turn.cx.shard();
            return Ok(turn.cx.local.view.routes.clone());
        }
        if matches!(self.job, Job::Starting) {
            self.job = Job::Pinning(self.pin(&mut turn.cx, request));
        }
        if let Job::Pinning(pinning) = &self.job {
            self.agree_on_snapshot(turn, &pinning.clone())?;
        }
        Ok(self.map.clone().unwrap_or_default())
    }

    /// Sorts the answers out. Without a result, the call starts over under a newer map.
    pub(super) fn responses<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
    ) -> Step<Result<Responses, Option<Worked>>, P> {
        let (mut responses, mut refusals, mut newer) = (Vec::new(), Vec::new(), Vec::new());
        for (shard, answer) in self.parts.gather(turn)? {
            match answer {
                Answer::Done(response) => responses.push((shard, response)),
                Answer::Refused(refusal) => refusals.push(refusal),
                Answer::Elsewhere(map) => newer.push(map),
                _ => return Err(unfitting().into()),
            }
        }
        if let Some(refusal) = first_refusal(refusals) {
            return Ok(Err(Some(Worked::Refused(refusal))));
        }
        let Some(map) = newer.into_iter().max_by_key(|map| map.version()) else {
            return Ok(Ok(responses));
        };
        self.map.take_if(|old| old.version() < map.version()).ok_or_else(range_moved)?;
        (self.map, self.job) = (Some(map), Job::Starting);
        Ok(Err(None))
    }

    fn run_pieces<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
        request: &Request,
        next: Option<&Request>,
    ) -> Step<Option<Worked>, P> {
        let Job::Running(map) = &self.job else {
            let map = self.start(turn, request)?;
            let pieces = split(request, &map);
            pieces.into_iter().for_each(|it| self.parts.ask(&mut turn.cx, it.0, Ask::Run(it.1)));
            // If the commit is here already, the other shards can vote in the same round trip.
            let commits = |next: &Request| {
                next.is_commit()
                    && idempotency_key(next).is_none_or(|it| keeper(it) == self.parts.home)
            };
            // A part that keeps the key might answer "duplicate", which only the commit can pass on.
            let is_last =
                turn.cx.txn.is_autocommit || self.key.is_none() && next.is_some_and(commits);
            if is_last
                && !turn.cx.reads_snapshot()
                && !votes_in_order(&mut turn.cx)
                && (turn.cx.txn.is_autocommit || !self.could_finish_alone(turn))
            {
                self.ask_others_to_vote(&mut turn.cx, false);
            }
            self.job = Job::Running(map);
            return Ok(None);
        };
        let map = map.clone();
        let response = match self.responses(turn)? {
            Ok(responses) => merge(request, &map, responses).ok_or_else(unfitting)?,
            Err(worked) => return Ok(worked),
        };
        let limit = turn.cx.core.common.limits.read_bytes;
        if let Response::Values(values) = &response
            && values.iter().flatten().map(|value| value.len()).sum::<usize>() > limit
        {
            let why = format!("the values of one read are over the limit of {}", size(limit));
            return Ok(Some(Worked::Refused(Error::exhausted(why))));
        }
        self.cut_by = Some(map);
        Ok(Some(Worked::Answer(response)))
    }
}

/// The one that a single server would have met first, since that goes by the order of the keys.
pub(super) fn first_refusal(refusals: impl IntoIterator<Item = Error>) -> Option<Error> {
    refusals.into_iter().min_by_key(|error| error.refusal().map(|refusal| refusal.key.clone()))
}
