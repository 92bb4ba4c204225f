//! The commit path, the same for every protocol.
//!
//! ```text
//! prepare ─▶ stage keys ─▶ timestamp ─▶ validate ─▶ log ─▶ add versions ─▶ finish ─▶ unstage
//! └ may wait on clients ┘              └ waits only on earlier commits   └ see `end` ───────┘
//! ```
//!
//! No lock covers this path as a whole: commits that share no key meet only at the timestamp
//! counter and at the log's append. Each [`Stage`] yields like a scan does, and resumes where it
//! was, so a large commit holds up only those who want its keys.
//!
//! # Invariants
//!
//! 1. A key is staged by one transaction at a time, from before its timestamp is taken until its
//!    version is there. A reader waits for a staged key, so a snapshot never sees half a commit.
//! 2. Keys are staged in key order, so two commits never wait for each other to unstage.
//! 3. The log append is the point of no return. Before it the transaction can still abort, and
//!    nothing of it is in the store.
//! 4. No key stays staged while its commit waits for a client.

use std::time::Duration;

use super::{Cx, Protocol, Rec, Receipt, Step, Stop, receipts};
use crate::api::Error;
use crate::base::sync::{Arc, Relaxed};
use crate::base::{Blob, Cursor, Lsn, SmallMap};
use crate::log::{encode_delete, encode_handover, encode_note, encode_put, end_record};
use crate::rules::{self, Table};
use crate::store::{Record, Timestamp};

/// How often a commit that the log has pushed back tries again.
const BACKLOG_PAUSE: Duration = Duration::from_millis(1);
/// A commit of more than this may take several turns to reach the log.
const LARGE_BYTES: usize = if cfg!(test) { 1024 } else { 64 * 1024 };
/// No further large commit starts while this much is on its way to the log.
const UNDER_WAY_BYTES: usize = if cfg!(test) { 4096 } else { 32 << 20 };
/// The most space that a worker keeps for encoding records.
const SPARE_BYTES: usize = 64 * 1024;
/// An upper bound on what the encoding adds to a key and its value, and to a record.
const FRAMING_BYTES: usize = 32;

/// What a transaction does next on its way out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Open,
    Preparing,
    Queueing,
    Staging,
    /// The protocol has refused it a key, so it unstages the others and prepares again.
    SteppingBack,
    Resolving,
    Announcing,
    Timing,
    Validating(Timestamp),
    /// It waits for the decision of its home. See [`super::span`].
    Voted,
    Logging(Verdict),
    /// It has committed, and only [`Cx::end`] is left.
    Installing(Verdict),
    Finishing,
    Releasing,
    Ended,
}

/// What a commit that has passed its validation puts on its versions.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Verdict {
    pub committed: Timestamp,
    pub note: Timestamp,
}

/// Where a pass over `keys` goes on.
fn resume<M, V>(next: &mut Option<Record<M>>, keys: &SmallMap<Record<M>, V>) -> Cursor {
    next.take().map_or_else(Cursor::default, |next| keys.seek(next.key()))
}

impl<P: Protocol> Cx<'_, P> {
    /// Unless it is to be tried again, the caller must then [`Cx::end`] the transaction.
    pub(crate) fn commit(&mut self, state: &mut P::State) -> Step<(), P> {
        let (protocol, is_mover) = (&self.core.protocol, self.txn.is_mover());
        self.check_not_doomed()?;
        loop {
            self.txn.stage = match self.txn.stage {
                Stage::Open => self.gather().map(|()| Stage::Preparing)?,
                Stage::Preparing if is_mover => Stage::Queueing,
                Stage::Preparing => protocol.prepare(self, state).map(|()| Stage::Queueing)?,
                Stage::Queueing => self.queue().map(|()| Stage::Staging)?,
                Stage::Staging => self.stage_keys(state)?,
                Stage::SteppingBack => self.step_back().map(|()| Stage::Preparing)?,
                Stage::Resolving if is_mover => Stage::Timing,
                Stage::Resolving => match self.resolve_writes() {
                    Err(Stop::Fail(error)) => {
                        self.withdraw_over(state, error).map(|()| Stage::Open)?
                    }
                    resolved => resolved.map(|()| Stage::Announcing)?,
                },
                Stage::Announcing => {
                    self.each_write(|cx, record, value| {
                        protocol.staged(cx, state, record, value.as_ref());
                        Ok(())
                    })?;
                    Stage::Timing
                }
                Stage::Timing => Stage::Validating(self.take_timestamp(state)?),
                Stage::Validating(_) if self.txn.votes() && is_mover => Stage::Voted,
                Stage::Validating(committed) => {
                    let note = protocol.validate(self, state, committed)?;
                    let verdict = Verdict { committed, note };
                    if self.txn.votes() { Stage::Voted } else { Stage::Logging(verdict) }
                }
                Stage::Voted => return Ok(()),
                Stage::Logging(verdict) => self.log().map(|()| Stage::Installing(verdict))?,
                Stage::Installing(_) | Stage::Finishing | Stage::Releasing | Stage::Ended => {
                    return Ok(self.txn.withdrawn.clone().unwrap_or(Ok(()))?);
                }
            };
        }
    }

    /// Visits the written keys in order. If it stops, the next call goes on with the key that it
    /// stopped at, so it must be the last thing in its stage or hook that can stop. The
    /// transaction's `writes` are empty during the visits.
    pub(crate) fn each_write(
        &mut self,
        mut visit: impl FnMut(&mut Self, &Rec<P>, &mut Option<Blob>) -> Step<(), P>,
    ) -> Step<(), P> {
        let mut writes = std::mem::take(&mut self.txn.writes);
        let mut cursor = resume(&mut self.txn.next_write, &writes);
        let mut visited = Ok(());
        while let Some((record, value)) = writes.next(&mut cursor) {
            if let Err(stop) = self.spend_little().and_then(|()| visit(self, record, value)) {
                (self.txn.next_write, visited) = (Some(record.clone()), Err(stop));
                break;
            }
        }
        self.txn.writes = writes;
        visited
    }

    /// Sees whether the commit may start, and lists the keys of its deferred adds among its writes.
    fn gather(&mut self) -> Step<(), P> {
        let (common, txn) = (&self.core.common, &mut *self.txn);
        if txn.receipt.and_then(|key| common.receipts.find(key, self.local.now)).is_some() {
            return Err(receipts::used().into());
        }
        txn.receipt.take_if(|_| txn.withdrawn.is_some());
        let logs = txn.written_keys() > 0 || txn.proposal.is_some() || txn.receipt.is_some();
        if logs && common.log.as_ref().is_some_and(|log| log.is_backlogged()) {
            return Err(Stop::Sleep(BACKLOG_PAUSE));
        }
        let mut cursor = resume(&mut txn.next_write, &txn.deltas);
        while let Some((record, _)) = txn.deltas.next(&mut cursor) {
            if !self.local.spend_little() {
                txn.next_write = Some(record.clone());
                return Err(Stop::Yield);
            }
            txn.writes.insert(record.clone(), None);
        }
        Ok(())
    }

    /// Large commits take turns. Side by side, each would keep an encoded copy of its writes, and
    /// none would see the others in the log's backlog.
    fn queue(&mut self) -> Step<(), P> {
        let (common, bytes) = (&self.core.common, self.txn.write_bytes);
        if bytes <= LARGE_BYTES || self.txn.writes.is_empty() {
            return Ok(());
        }
        // Those ahead of a part may have voted, and wait for parts that are behind its own votes.
        let most = if self.txn.votes() { usize::MAX } else { UNDER_WAY_BYTES };
        let join = |under_way| (under_way < most).then_some(under_way + bytes);
        if common.log.as_ref().is_some_and(|log| log.is_backlogged())
            || common.memory.committing_bytes.fetch_update(Relaxed, Relaxed, join).is_err()
        {
            return Err(Stop::Sleep(BACKLOG_PAUSE));
        }
        self.txn.queued_bytes = bytes;
        Ok(())
    }

    pub(super) fn leave_queue(&mut self) {
        if self.txn.queued_bytes > 0 {
            let bytes = std::mem::take(&mut self.txn.queued_bytes);
            self.core.common.memory.committing_bytes.fetch_sub(bytes, Relaxed);
        }
    }

    /// The wait here has no time limit, which would let a commit fail in spite of its reservation.
    fn stage_keys(&mut self, state: &mut P::State) -> Step<Stage, P> {
        self.txn.has_staged = true;
        let mut is_refused = false;
        let staged = self.each_write(|cx, record, _| {
            record.with(|key| {
                if let Some(other) = key.committer {
                    return Err(Stop::wait_for_commit(other, record.key()).endless());
                }
                *key.committer = Some(cx.txn.handle.clone());
                record.set_staged(true);
                if let (lsn, true) = record.logged() {
                    cx.txn.rest_on_doubtful(lsn);
                }
                is_refused = !cx.txn.is_mover()
                    && !cx.core.protocol.may_stage(cx, state, record.key(), key.marks);
                if is_refused { Err(Stop::Yield) } else { Ok(()) }
            })
        });
        if is_refused {
            self.txn.next_write = None;
            return Ok(Stage::SteppingBack);
        }
        staged.map(|()| Stage::Resolving)
    }

    fn step_back(&mut self) -> Step<(), P> {
        self.leave_queue();
        self.each_write(|cx, record, _| {
            cx.unstage(record);
            Ok(())
        })?;
        self.announce_step_back();
        Ok(())
    }

    /// Wakes those who wait for the keys that it has just unstaged, since it may wait in turn.
    pub(super) fn announce_step_back(&mut self) {
        self.local.woken.extend(self.txn.handle.step_back().iter().map(|waiter| waiter.id));
    }

    fn take_timestamp(&mut self, state: &mut P::State) -> Step<Timestamp, P> {
        if self.sharding().is_some() && self.local.view.is_divided && !self.txn.is_mover() {
            self.core.protocol.await_voters(self, state)?;
        }
        let (timeline, votes) = (&self.core.common.timeline, self.txn.votes());
        let advances = votes || !self.txn.writes.is_empty();
        let take = || if advances { timeline.next() } else { timeline.latest() };
        let timestamp = self.txn.handle.start_commit(take)?;
        // In this order, so that a step of a move whose fence this misses waits for the vote.
        if votes {
            self.prepare_vote()?;
        }
        Ok(self.check_placement().map(|()| timestamp)?)
    }

    /// All that a commit changes is in one record, so that no failure can come between its parts.
    fn log(&mut self) -> Step<(), P> {
        let (common, txn) = (&self.core.common, &*self.txn);
        // A step of a move has the proposal only to keep others out, unless its shard lacks the rules.
        let is_new = |table: &Arc<Table>| {
            !txn.is_mover() || table.encode() != common.rules.get().current.encode()
        };
        let has_rules = txn.proposal.as_ref().is_some_and(is_new);
        // A part that wrote nothing has a record too, which shows that its shard still has its leader.
        if txn.writes.is_empty() && txn.receipt.is_none() && !has_rules && !txn.votes() {
            self.txn.epoch = common.epoch_over(txn.doubts);
            return Ok(());
        }
        let mut record = self.encode_writes()?;
        let appended = match self.txn.proposal.take_if(|_| has_rules) {
            None => self.append_with_map(record.as_mut()),
            Some(table) => {
                record.iter_mut().for_each(|it| encode_put(it, rules::KEY, &table.encode(), None));
                let append = || self.append_with_map(record.as_mut());
                common.rules.enact(table, common.log.as_deref(), append)
            }
        };
        if let Some(mut record) = record {
            record.clear();
            record.shrink_to(SPARE_BYTES);
            self.local.log_record = record;
        }
        self.txn.rests_on = appended?;
        Ok(())
    }

    /// A step of a move puts its map in force as it appends.
    fn append_with_map(&mut self, record: Option<&mut Vec<u8>>) -> Result<Lsn, Error> {
        match self.txn.span.as_mut().and_then(|span| span.handover.take()) {
            Some(step) if P::SPANS_SHARDS => {
                let (placement, time) = (&self.shard().placement, self.txn.handle.timestamp());
                placement.enact(&step, time, || self.append(record))
            }
            _ => self.append(record),
        }
    }

    /// With no log, a record is made only once there has been a watch. A commit that finds none has
    /// its keys staged by then, so the watch cannot see the data without it.
    fn encode_writes(&mut self) -> Step<Option<Vec<u8>>, P> {
        if self.core.common.log.is_none() && !self.core.common.feed.is_followed() {
            return Ok(None);
        }
        let mut encoded = self.txn.half_encoded.take().unwrap_or_else(|| {
            let mut spare = std::mem::take(&mut self.local.log_record);
            spare.reserve(self.txn.write_bytes + (self.txn.writes.len() + 1) * FRAMING_BYTES);
            let step = self.txn.span.as_ref().and_then(|span| span.handover.as_ref());
            step.into_iter().for_each(|step| encode_handover(&mut spare, step));
            spare
        });
        let visited = self.each_write(|cx, record, value| {
            match value {
                Some(value) => encode_put(&mut encoded, record.key(), value, value.expires()),
                // To delete a key that is absent is no change.
                None if record.versions().newest_bytes().is_none() => {}
                None => encode_delete(&mut encoded, record.key(), cx.txn.is_expiry),
            }
            cx.local.spend_on_bytes(value.as_ref().map_or(0, |value| value.len()));
            Ok(())
        });
        match visited {
            Ok(()) => Ok(Some(encoded)),
            Err(stop) => {
                self.txn.half_encoded = Some(encoded);
                Err(stop)
            }
        }
    }

    /// Completes the record, with the receipt if there is one, and appends it.
    fn append(&mut self, record: Option<&mut Vec<u8>>) -> Result<Lsn, Error> {
        let common = &self.core.common;
        let committed = (!self.txn.writes.is_empty()).then(|| self.txn.handle.timestamp());
        let decision = self.txn.span.as_ref().and_then(|span| span.decision);
        let wrote = decision.map_or(committed, |it| it.wrote.then_some(it.time));
        let (key, owner, now) = (self.txn.receipt, self.txn.charge.account.owner(), self.local.now);
        self.local.logged = true;
        let append = |receipt: Option<Receipt>| {
            let Some(record) = record else { return Ok(Lsn::default()) };
            receipt.into_iter().for_each(|receipt| encode_note(record, &receipt.to_note()));
            end_record(record);
            match &common.log {
                Some(log) => self.append_in_epoch(|epoch| log.append_in(record, committed, epoch)),
                None => Ok(common.feed.append(record)),
            }
        };
        match key {
            Some(key) => {
                common.receipts.issue((key, wrote, owner), (now, decision.is_some()), |receipt| {
                    append(Some(receipt))
                })
            }
            None => append(None),
        }
    }
}
