//! The home of a transaction: which of its calls need other shards, and how each goes on.

use std::collections::BTreeSet;
use std::time::Duration;

use super::Turn;
use super::ending::Ending;
use super::jobs::{Job, Worked};
use super::parts::Parts;
use super::scans::Backup;
use crate::api::{Error, Isolation, Mutation, Request, Response};
use crate::base::sync::Arc;
use crate::base::{Blob, Moment};
use crate::shard::{
    Answer, Ask, Extent, FIRST_SHARD, Letter, LinkId, Map, PartId, ShardId, extents,
    idempotency_key, keeper, range_moved, shard_lost,
};
use crate::txn::{Cx, Protocol, Step, Stop, key_differs, key_used};

pub(in crate::runtime) struct Home {
    pub(super) parts: Parts,
    /// Its idempotency key, if another shard keeps that.
    pub(super) key: Option<Blob>,
    /// Its first call only asks whether its key is used. If not, this is the answer.
    pub(in crate::runtime) if_unused: Option<Result<Response, Error>>,
    /// For a reader of a snapshot, a map from no later than that.
    pub(super) map: Option<Arc<Map>>,
    pub(super) job: Job,
    /// The map by which its last read or write was cut into pieces.
    pub(super) cut_by: Option<Arc<Map>>,
    pub(super) backup: Option<Backup>,
    pub(super) ending: Option<Ending>,
    /// Another shard has run all of the transaction, and has given the reply.
    pub(in crate::runtime) has_relayed: bool,
}

impl Home {
    /// Whether a call must go through a home. Otherwise its keys have been located here.
    pub(in crate::runtime) fn is_needed_for<P: Protocol>(
        cx: &mut Cx<P>,
        request: &Request,
    ) -> Step<bool, P> {
        let Some(sharding) = cx.sharding() else { return Ok(false) };
        let (shard, view) = (sharding.placement.shard, &cx.local.view);
        let is_first_of_many = view.routes.version() > 0
            && cx.txn.snapshot.is_none()
            && extents(request).next().is_some()
            && Self::reads_all_shards(cx);
        Ok(match request {
            _ if cx.txn.is_stale => match cx.locate(request)? {
                None => false,
                Some(_) => return Err(stale_elsewhere(shard).into()),
            },
            Request::SetRule(_) | Request::DeleteRule(_) | Request::Move { .. } => true,
            // One that began before that has a snapshot from when all keys were here.
            Request::Backup | Request::BackupWithKeys => view.is_divided && !cx.txn.is_backing_up(),
            _ if idempotency_key(request).is_some_and(|key| keeper(key) != shard) => true,
            _ => is_first_of_many || cx.locate(request)?.is_some(),
        })
    }

    /// Whether it takes its snapshot on all shards at once, so that this never has to move.
    pub(super) fn reads_all_shards<P: Protocol>(cx: &Cx<P>) -> bool {
        let handle = &cx.txn.handle;
        handle.read_only
            && cx.reads_snapshot()
            && (handle.isolation == Isolation::Snapshot || handle.age.losses > 0)
    }

    pub(in crate::runtime) fn new<P: Protocol>(cx: &mut Cx<P>, attempt: u32) -> Self {
        let (id, home) = (cx.txn.handle.id, cx.shard().placement.shard);
        cx.span();
        let parts =
            Parts::new(PartId { worker: id.worker as u32, serial: id.serial, attempt }, home);
        let (key, if_unused, map, cut_by, backup, ending) = Default::default();
        Self {
            parts,
            key,
            if_unused,
            map,
            job: Job::None,
            cut_by,
            backup,
            ending,
            has_relayed: false,
        }
    }

    /// Runs a call from where it last stopped, and for an autocommit call its commit too. `next` is the
    /// call after it, if that has arrived.
    pub(in crate::runtime) fn run<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
        request: &Request,
        next: Option<&Request>,
    ) -> Step<Response, P> {
        if matches!(request, Request::Abort) {
            return Ok(Response::Aborted);
        }
        turn.cx.check_not_doomed()?;
        if let Some(outcome) = self.parts.outcome.clone() {
            let duplicate = as_answer_to(request, outcome?);
            // The commit that follows a read or a write asks again.
            let is_asked = request.is_commit() || idempotency_key(request).is_some();
            return if is_asked { Ok(duplicate) } else { Err(key_used().into()) };
        }
        if let Some(leaver) = self.parts.leaver {
            self.parts.close(&mut turn.cx.local.letters, Some(leaver));
            let has_ended = turn.cx.end(turn.state);
            return Err(if has_ended { Stop::Sleep(Duration::MAX) } else { Stop::Yield });
        }
        if self.ending.is_none() {
            let result = match self.work(turn, request, next)? {
                Worked::Answer(response) if !turn.cx.txn.is_autocommit => return Ok(response),
                Worked::Answer(response) | Worked::Commit(response) => Ok(response),
                Worked::Refused(refusal) => Err(refusal),
                Worked::SentWhole => return self.end(turn, request),
            };
            self.begin_ending(turn, result);
        }
        self.end(turn, request)
    }

    fn work<P: Protocol>(
        &mut self,
        turn: &mut Turn<P>,
        request: &Request,
        next: Option<&Request>,
    ) -> Step<Worked, P> {
        if matches!(self.job, Job::None) {
            if let Some(shard) = self.prepare_call(&mut turn.cx, request)? {
                self.send_whole(&mut turn.cx, shard, request);
                return Ok(Worked::SentWhole);
            }
            self.job = Job::Starting;
        }
        if let Some(answer) = self.if_unused.clone() {
            self.parts.gather(turn)?;
            (self.if_unused, self.job) = (None, Job::None);
            return Ok(Worked::Answer(answer?));
        }
        let worked = self.work_on_job(turn, request, next)?;
        self.job = Job::None;
        Ok(worked)
    }

    /// Has the call's idempotency key looked up. Returns a shard instead if that can run all of an
    /// autocommit call.
    fn prepare_call<P: Protocol>(
        &mut self,
        cx: &mut Cx<P>,
        request: &Request,
    ) -> Step<Option<ShardId>, P> {
        let (placement, home) = (&cx.shard().placement, self.parts.home);
        let key = idempotency_key(request);
        match request {
            Request::Reject(error) => return Err(error.clone().into()),
            Request::Begin(_) if self.if_unused.is_none() => return Ok(None),
            Request::SetRule(_) | Request::DeleteRule(_) => check_first(home, "rules change")?,
            Request::Move { .. } => check_first(home, "ranges move")?,
            Request::Backup | Request::BackupWithKeys => check_first(home, "backups are taken")?,
            _ => {}
        }
        if cx.txn.is_autocommit && !cx.txn.only_reads {
            cx.note_one_call_read(request);
        }
        let mut shards = owners(request, &cx.local.view.routes);
        shards.extend(key.map(|key| keeper(key)));
        if let Some(&other) = shards.iter().find(|it| **it != home && !cx.local.view.is_divided) {
            placement
                .is_member(other)
                .then(|| placement.divide())
                .ok_or_else(|| shard_lost(other))?;
        }
        // It began before the cluster was divided, or it would have been given a stronger level.
        if cx.txn.handle.isolation == Isolation::Snapshot && !cx.txn.handle.read_only {
            return Err(range_moved().into());
        }
        let is_whole = cx.txn.is_autocommit && extents(request).next().is_some();
        if is_whole && shards.len() == 1 && !shards.contains(&home) {
            return Ok(shards.pop_first());
        }
        if let Some(key) = key.filter(|key| self.key.as_ref() != Some(*key)) {
            let shard = keeper(key);
            if self.key.is_some() || shard != home && cx.txn.receipt.is_some() {
                return Err(key_differs().into());
            }
            self.key = (shard != home).then(|| key.clone());
            self.parts.ask(cx, shard, Ask::Check(key.clone()));
        }
        Ok(None)
    }

    /// Returns the error that the transaction can be aborted with at once, if there is one.
    pub(in crate::runtime) fn receive(&mut self, link: LinkId, answer: Answer) -> Option<Error> {
        self.parts.receive(link, answer);
        self.parts.outcome.clone().and_then(Result::err)
    }

    pub(in crate::runtime) fn id(&self) -> PartId {
        self.parts.id
    }

    /// The link of its part on this shard, if that is open.
    pub(in crate::runtime) fn link_to(&mut self, shard: ShardId) -> Option<LinkId> {
        self.parts.find(shard).filter(|part| part.is_open).map(|part| part.link)
    }

    /// For how long it has been waiting for other shards.
    pub(in crate::runtime) fn waited(&self, now: Moment) -> Duration {
        self.parts.waits_since.map_or(Duration::ZERO, |since| now.since(since))
    }

    pub(in crate::runtime) fn close(&mut self, letters: &mut Vec<Letter>) {
        self.parts.close(letters, None);
    }
}

/// The shards that have the request's keys.
pub(super) fn owners(request: &Request, map: &Map) -> BTreeSet<ShardId> {
    let mut shards = BTreeSet::new();
    for extent in extents(request) {
        match extent {
            Extent::Key(key) => _ = shards.insert(map.owner(key)),
            Extent::Range(range) => shards.extend(map.pieces(&range).map(|(_, owner)| owner)),
        }
    }
    shards
}

pub(super) fn only_checks(request: &Request) -> bool {
    match request {
        Request::Write(mutations) => mutations.iter().all(Mutation::is_check),
        _ => matches!(request, Request::Read(_) | Request::Scan(_)),
    }
}

/// A surrogate says "duplicate" in one way only.
pub(super) fn as_answer_to(request: &Request, response: Response) -> Response {
    let (Response::Duplicate { first_wrote } | Response::DuplicateWrite { first_wrote }) = response
    else {
        return response;
    };
    match request {
        Request::Begin(_) => Response::DuplicateBegin { first_wrote },
        Request::WriteOnce { .. } => Response::DuplicateWrite { first_wrote },
        _ => Response::Duplicate { first_wrote },
    }
}

fn check_first(home: ShardId, what: &str) -> Result<(), Error> {
    let elsewhere = || Error::precondition(format!("{what} on the leader of shard 0"));
    (home == FIRST_SHARD).then_some(()).ok_or_else(elsewhere)
}

fn stale_elsewhere(shard: ShardId) -> Error {
    Error::precondition(format!(
        "a stale read on a follower reaches only the keys of its own shard, which is {shard}"
    ))
}
