//! The commit path, the same for every protocol.
//!
//! ```text
//! prepare ─▶ stage keys ─▶ timestamp ─▶ validate ─▶ log ─▶ add versions ─▶ finish ─▶ unstage
//! └ may wait on clients ┘              └ waits only on earlier commits
//! ```
//!
//! No lock covers this path as a whole: commits that share no key meet only at the timestamp
//! counter and at the log's append.
//!
//! # Invariants
//!
//! 1. A key is staged by one transaction at a time, from before its timestamp is taken until its
//!    version is there. A reader waits for a staged key, so a snapshot never sees half a commit.
//! 2. Keys are staged in key order, so two commits never wait for each other to unstage.
//! 3. The log append is the point of no return. Before it the transaction can still abort, and
//!    nothing of it is in the store.

use std::time::Duration;

use super::{Cx, Phase, Protocol, Receipt, Step, Stop, receipts};
use crate::api::Error;
use crate::base::Lsn;
use crate::log::{encode_note, encode_record};
use crate::store::{Timestamp, Version, data_bytes, key_bytes, version_bytes};

/// How often a commit that the log has pushed back tries again.
const BACKLOG_PAUSE: Duration = Duration::from_millis(1);
/// The most space that a worker keeps for encoding records.
const SPARE_BYTES: usize = 64 * 1024;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
    Preparing,
    Staging,
    Validating(Timestamp),
}

impl<P: Protocol> Cx<'_, P> {
    /// After `Ok` the transaction has committed, and the caller must [`Cx::end`] it at once.
    pub(crate) fn commit(&mut self, state: &mut P::State) -> Step<(), P> {
        let (protocol, common) = (&self.core.protocol, &self.core.common);
        let writes = self.txn.written_keys() > 0;
        if !matches!(self.txn.stage, Stage::Validating(_)) {
            self.check_not_doomed()?;
        }

        if self.txn.stage == Stage::Preparing {
            if self.txn.receipt.and_then(|key| common.receipts.find(key, self.local.now)).is_some()
            {
                return Err(receipts::used().into());
            }
            self.txn.receipt.take_if(|_| self.txn.withdrawn.is_some());
            let logs = writes || self.txn.proposal.is_some() || self.txn.receipt.is_some();
            if logs && common.log.as_ref().is_some_and(|log| log.is_backlogged()) {
                return Err(Stop::Sleep(BACKLOG_PAUSE));
            }
            protocol.prepare(self, state)?;
            self.txn.writes.extend(self.txn.deltas.keys().map(|record| (record.clone(), None)));
            self.txn.stage = Stage::Staging;
        }
        let timestamp = match self.txn.stage {
            Stage::Validating(timestamp) => timestamp,
            Stage::Preparing | Stage::Staging => {
                self.stage_keys()?;
                if let Err(error) = self.resolve_writes() {
                    self.withdraw_over(state, error)?;
                    return self.commit(state);
                }
                protocol.staged(self, state);
                let timeline = &common.timeline;
                let take = || if writes { timeline.next() } else { timeline.latest() };
                self.txn.handle.start_commit(take)?
            }
        };
        self.txn.stage = Stage::Validating(timestamp);
        let note = protocol.validate(self, state, timestamp)?;
        if writes {
            let lsn = self.log()?;
            self.install(timestamp, note, lsn);
        } else if self.txn.receipt.is_some() {
            self.txn.rests_on = self.log()?;
        }
        if let Some(table) = self.txn.proposal.take() {
            self.local.logged = true;
            self.txn.rests_on = common.rules.enact(table, common.log.as_deref())?;
        }
        self.txn.handle.set_phase(Phase::Committed);
        Ok(self.txn.withdrawn.clone().unwrap_or(Ok(()))?)
    }

    /// Undoes a commit that has not taken its timestamp.
    pub(super) fn start_over(&mut self) {
        self.unstage();
        self.txn.stage = Stage::Preparing;
    }

    fn unstage(&self) {
        let me = &self.txn.handle;
        if self.txn.stage != Stage::Preparing {
            for record in self.txn.writes.keys() {
                record.with(|key| {
                    if key.committer.take_if(|committer| committer.is(me)).is_some() {
                        record.set_staged(false);
                    }
                });
            }
        }
    }

    /// The wait here has no time limit, which would let a commit fail in spite of its reservation.
    fn stage_keys(&self) -> Step<(), P> {
        let me = &self.txn.handle;
        self.txn.writes.keys().try_for_each(|record| {
            record.with(|key| match key.committer {
                Some(other) if !other.is(me) => Err(Stop::wait_to_stage(other, record.key())),
                _ => {
                    *key.committer = Some(me.clone());
                    record.set_staged(true);
                    Ok(())
                }
            })
        })
    }

    fn log(&mut self) -> Result<Lsn, Error> {
        let (common, buffer) = (&self.core.common, &mut self.local.log_record);
        let writes = self.txn.writes.iter().map(|(record, value)| (record.key(), value.as_deref()));
        let committed = (!self.txn.writes.is_empty()).then(|| self.txn.handle.timestamp());
        let append = |receipt: Option<Receipt>| {
            let Some(log) = &common.log else { return Ok(Lsn::default()) };
            receipt.into_iter().for_each(|receipt| encode_note(buffer, &receipt.to_note()));
            encode_record(buffer, writes);
            let appended = log.append(buffer, committed);
            buffer.clear();
            buffer.shrink_to(SPARE_BYTES);
            appended
        };
        self.local.logged = true;
        match self.txn.receipt {
            Some(key) => common.receipts.issue(
                (key, committed, self.txn.charge.account.owner()),
                self.local.now,
                |receipt| append(Some(receipt)),
            ),
            None => append(None),
        }
    }

    fn install(&mut self, committed: Timestamp, note: Timestamp, lsn: Lsn) {
        let common = &self.core.common;
        if let Some(label) = &self.txn.handle.label {
            common.labels.remember(committed, label);
        }
        let mut new_keys = 0;
        for (record, value) in &self.txn.writes {
            record.set_lsn(lsn);
            let replaced =
                record.versions().push(Version { value: value.clone(), committed, note });
            new_keys += i64::from(value.is_some()) - i64::from(replaced.is_some());
            let (key, value) = (record.key(), value.as_ref());
            self.local.usage.stored += version_bytes(value);
            self.local.usage.data += data_bytes(key, value) - key_bytes(key, replaced);
            self.local.collector.watch(record, committed);
        }
        common.stats[self.local.worker].keys.add(new_keys);
        self.txn.rests_on = lsn;
    }

    /// Releases everything that the transaction holds, and aborts it unless it has committed.
    pub(crate) fn end(&mut self, state: &mut P::State) {
        let committed = self.txn.handle.phase() == Phase::Committed;
        if !committed {
            self.txn.handle.set_phase(Phase::Aborted);
        }
        self.core.protocol.finish(self, state, committed);
        if self.txn.proposal.take().is_some() {
            self.core.common.rules.withdraw();
        }
        self.unstage();
        if let Some(snapshot) = self.txn.snapshot.take() {
            self.local.snapshots.close(&self.core.common.timeline, snapshot);
        }
        self.local.woken.extend(self.txn.handle.take_waiters());
        self.refund();
        if !committed {
            // A doomed transaction stays until its next call, and is no longer charged.
            (*state, self.txn.writes, self.txn.deltas, self.txn.backup) = Default::default();
        }
    }
}
