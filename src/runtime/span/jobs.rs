//! What each kind of call asks of the shards, and how their answers become its own.

use std::collections::BTreeSet;

use super::Turn;
use super::home::Home;
use super::parts::unfitting;
use super::snapshot::Pinning;
use crate::api::{Entry, Error, Request, Response, Scan, size};
use crate::base::sync::Arc;
use crate::base::{Blob, KeyRange};
use crate::rules::Table;
use crate::shard::{
    Answer, Ask, Handover, Map, ShardId, idempotency_key, keeper, merge, range_moved, split,
};
use crate::txn::{Protocol, Step};

/// A page goes on into the next range only while it is smaller than this, so that it still fits a
/// client's 4 MiB.
const PAGE_GOES_ON_BYTES: usize = 512 << 10;
const ROW_OVERHEAD_BYTES: usize = 16;
const MOST_RANGES: usize = 4096;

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

pub(super) struct Scanning {
    scan: Scan,
    rest: Option<KeyRange>,
    /// The piece that a shard is scanning.
    asked: Option<KeyRange>,
    entries: Vec<Entry>,
    rows: usize,
    bytes: usize,
}

/// What is left of a backup of several shards.
pub(super) struct Backup {
    /// The rules that it holds, until they are known to be those of its snapshot.
    unconfirmed: Option<Arc<Table>>,
    /// The key at which its rows go on.
    next: Option<Blob>,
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
    fn start<P: Protocol>(&mut self, turn: &mut Turn<P>, request: &Request) -> Step<Arc<Map>, P> {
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
    fn responses<P: Protocol>(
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

    /// Scans one range of the map after the other.
    fn scan<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
        request: &Request,
        scan: &Scan,
    ) -> Step<Option<Worked>, P> {
        let Job::Scanning(job) = &mut self.job else {
            self.start(turn, request)?;
            let rest = Some(KeyRange::new(&scan.start, &scan.end)).filter(|it| !it.is_empty());
            let (scan, entries) = (scan.clone(), Vec::new());
            let job = Scanning { scan, rest, asked: None, entries, rows: 0, bytes: 0 };
            self.job = Job::Scanning(job.into());
            return Ok(None);
        };
        if let (None, Some(rest)) = (&job.asked, &job.rest) {
            turn.cx.shard();
            let mut pieces = self.map.as_ref().unwrap_or(&turn.cx.local.view.routes).pieces(rest);
            let (piece, shard) = if scan.reverse { pieces.by_ref().last() } else { pieces.next() }
                .expect("what is left of the range is not empty");
            drop(pieces);
            let (start, end) = (piece.start.clone(), piece.end_key().cloned().unwrap_or_default());
            let limit = scan.limit.saturating_sub(job.rows);
            let ask = Ask::Run(Request::Scan(Scan { start, end, limit, ..job.scan.clone() }));
            job.asked = Some(piece);
            self.parts.ask(&mut turn.cx, shard, ask);
        }
        let response = match self.responses(turn)? {
            Ok(mut responses) => responses.pop().map(|(_, response)| response),
            Err(worked) => return Ok(worked),
        };
        let Job::Scanning(job) = &mut self.job else { return Ok(None) };
        Ok(job.add(response).map(Worked::Answer))
    }

    /// A backup is a scan of all keys, and then the receipts that shard 0 keeps.
    fn back_up<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
        request: &Request,
    ) -> Step<Option<Worked>, P> {
        if self.backup.is_none() {
            let rules =
                turn.cx.start_backup_of_shards(matches!(request, Request::BackupWithKeys))?;
            // It never takes part in conflicts, whichever level it has.
            turn.cx.txn.is_bystander = true;
            self.backup = Some(Backup { unconfirmed: Some(rules), next: Some(Blob::default()) });
        }
        let Some(start) = self.backup.as_ref().and_then(|backup| backup.next.clone()) else {
            // The rules and receipts of the snapshot are here once those who had voted are done.
            turn.cx.await_votes()?;
            return Ok(Some(Worked::Answer(turn.cx.run(turn.state, request, turn.progress)?)));
        };
        let scan = Scan { start, ..Scan::default() };
        if !matches!(self.job, Job::Scanning(_)) {
            return self.scan(turn, request, &scan);
        }
        if self.backup.as_ref().is_some_and(|backup| backup.unconfirmed.is_some()) {
            self.parts.gather(turn)?;
            turn.cx.await_votes()?;
            let rules = self.backup.as_mut().and_then(|backup| backup.unconfirmed.take());
            if !rules.is_some_and(|rules| Arc::ptr_eq(&rules, &turn.cx.rules().current)) {
                let why = "a rule was changed while the backup began";
                return Err(Error::aborted_without_key("rule-change", why).into());
            }
        }
        Ok(match self.scan(turn, &Request::Scan(scan.clone()), &scan)? {
            Some(Worked::Answer(Response::Page { entries, more })) => {
                let last = entries.last().filter(|_| more).map(|last| KeyRange::only(&last.key));
                let next = last.and_then(|last| last.end_key().cloned());
                self.backup = Some(Backup { unconfirmed: None, next });
                Some(Worked::Answer(turn.cx.add_to_backup(&entries)))
            }
            other => other,
        })
    }

    /// The home goes first. While it has the proposal, no other change and no step of a move starts.
    fn change_rules<P: Protocol>(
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

    fn take_step<P: Protocol>(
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

impl Scanning {
    /// Takes the response for the piece that was asked for. Returns the scan's own once it is complete.
    fn add(&mut self, response: Option<Response>) -> Option<Response> {
        let mut more = false;
        match response {
            Some(Response::Page { mut entries, more: is_cut }) => {
                let weigh = |row: &Entry| row.key.len() + row.value.len() + ROW_OVERHEAD_BYTES;
                self.bytes += entries.iter().map(weigh).sum::<usize>();
                (self.rows, more) = (self.rows + entries.len(), is_cut);
                self.entries.append(&mut entries);
            }
            Some(Response::Count { count, more: is_cut }) => {
                (self.rows, more) = (self.rows + count as usize, is_cut);
            }
            _ => {}
        }
        let covered = self.rest.take().zip(self.asked.take());
        self.rest = covered.and_then(|(rest, piece)| rest.after(&piece, self.scan.reverse));
        let is_full =
            self.scan.limit > 0 && self.rows >= self.scan.limit || self.bytes >= PAGE_GOES_ON_BYTES;
        if !more && !is_full && self.rest.is_some() {
            return None;
        }
        let more = more || self.rest.is_some();
        Some(match self.scan.count_only {
            true => Response::Count { count: self.rows as u64, more },
            false => Response::Page { entries: std::mem::take(&mut self.entries), more },
        })
    }
}

/// The one that a single server would have met first, since that goes by the order of the keys.
pub(super) fn first_refusal(refusals: impl IntoIterator<Item = Error>) -> Option<Error> {
    refusals.into_iter().min_by_key(|error| error.refusal().map(|refusal| refusal.key.clone()))
}
